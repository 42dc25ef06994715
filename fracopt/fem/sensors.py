"""Sensor positions, readings and noise levels, independent of any mesh."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from fracopt.base import checks
from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError

# Columns by their names, as in sensors.csv.
Readings = dict[str, list[Any]]
LOG_OF_BASE = {"log": 1.0, "log10": math.log(10)}


@dataclass(frozen=True, eq=False)
class Sensors:
    """Points at which the state is read, with what was measured there.

    Every rank must give the whole arrays.

    Args:
        points: A row of coordinates for each reading.
        values: The readings. Without them the sensors are probes, which only report the state.
            Several columns are replicates, in which NaN marks a missing reading.
        sigma: The standard deviation of the noise: one number, or one for each reading.
            Without it, it is 1 in a control problem, and a fit estimates it.
        radius: If it is above 0, a sensor reads the mean over the mesh within that distance.
        times: For a problem in time, when each reading was taken.
        labels: Further columns of text for sensors.csv, by their names.
        replicates: For each reading, the name of its replicate. Under a `Prior` these are
            independent draws of the field. Otherwise they are all readings of one state.
        transform: "log" or "log10", if the values are such logarithms. Under a `Prior` the probes
            are then given in the original scale too.

    Raises:
        InputError: If the arrays do not fit each other, or are not finite.
    """

    points: Floats
    values: Floats | None = None
    sigma: Any = None
    _: KW_ONLY
    radius: float = 0.0
    times: Floats | None = None
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    replicates: Sequence[str] | None = None
    transform: str | None = None
    _origins: Sequence[str] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        self._stack_columns()
        points = _numbers("points", self.points)
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not len(points) or not 1 <= points.shape[1] <= 3:
            raise InputError(
                "The sensors' points must have a row of one to three coordinates for each, but "
                f"have the shape {points.shape}."
            )
        radius = checks.non_negative("radius", self.radius)
        checked: dict[str, Any] = {"points": points, "radius": radius}
        for name in ("values", "sigma", "times"):
            if (given := getattr(self, name)) is not None:
                numbers = _numbers(name, given)
                if numbers.shape != (len(points),) and (numbers.ndim or name == "values"):
                    raise InputError(
                        f"There are {len(points)} sensors, but their {name} have the shape "
                        f"{numbers.shape}."
                    )
                checked[name] = np.broadcast_to(numbers, len(points))
        checked["labels"] = {str(name): [*map(str, texts)] for name, texts in self.labels.items()}
        if self.replicates is not None:
            checked["replicates"] = [*map(str, self.replicates)]
        if self.transform is not None:
            checked["transform"] = checks.choice("transform", self.transform, LOG_OF_BASE)
        columns = [*checked["labels"].values(), checked.get("replicates", points)]
        if any(len(texts) != len(points) for texts in columns):
            raise InputError(
                "Each column of labels, like the replicates, must have a text for each of the "
                f"{len(points)} sensors."
            )
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.sigma is not None and self.sigma.min() <= 0:
            raise InputError(
                f"sigma must be greater than 0, but is {self.sigma.min():g} for "
                f"{self.__origin__(self.sigma.argmin())}."
            )

    def _stack_columns(self) -> None:
        """Give each reading of a table of values a row of its own."""
        try:
            values, points = np.array(self.values, float), np.asarray(self.points)
        except TypeError, ValueError:
            return
        if values.ndim != 2 or values.shape[:1] != points.shape[:1] or self.replicates is not None:
            return
        columns, rows = np.nonzero(~np.isnan(values.T))
        stacked: dict[str, Any] = {
            "points": points[rows],
            "values": values[rows, columns],
            "replicates": columns + 1,
        }
        for name in ("sigma", "times"):
            if (given := np.asarray(getattr(self, name))).shape in (values.shape, values.shape[:1]):
                stacked[name] = given[(rows, columns)[: given.ndim]]
        stacked["labels"] = {
            name: np.array(texts)[rows] if len(texts) == len(values) else ()
            for name, texts in self.labels.items()
        }
        for name, value in stacked.items():
            object.__setattr__(self, name, value)

    def __origin__(self, index: int) -> str:
        return f"sensor {index}, counting from 0" if self._origins is None else self._origins[index]


def origin(sensors: Sensors, index: Any) -> str:
    """Name a sensor in a message."""
    return sensors.__origin__(int(index))


def replicate_names(sensors: Sensors) -> list[str]:
    return [*dict.fromkeys(sensors.replicates or [""])]


def replicate_numbers(sensors: Sensors) -> Indices:
    """Return each reading's place in `replicate_names`."""
    if sensors.replicates is None:
        return np.zeros(len(sensors.points), int)
    numbers = {name: number for number, name in enumerate(replicate_names(sensors))}
    return np.array([numbers[name] for name in sensors.replicates])


def weights_of(sensors: Sensors) -> Floats:
    return np.ones(len(sensors.points)) if sensors.sigma is None else 1 / sensors.sigma


def require_values(sensors: Sensors, purpose: str) -> Floats:
    if sensors.values is None:
        raise InputError(f"{purpose} needs sensors with values, and these are only probes.")
    return sensors.values


def misfit_of(sensors: Sensors, model: Floats) -> float | None:
    """Return the root mean square of the residuals, in sigmas."""
    if sensors.values is None:
        return None
    return float(np.sqrt(np.mean((weights_of(sensors) * (model - sensors.values)) ** 2)))


def readings_of(
    sensors: Sensors, model: Floats, further: Mapping[str, Floats] | None = None
) -> Readings:
    columns: dict[str, Any] = dict(zip("xyz", sensors.points.T, strict=False))
    columns |= {"t": sensors.times, "value": sensors.values, "sigma": sensors.sigma, "model": model}
    if sensors.values is not None:
        columns["residual"] = model - sensors.values
    columns |= further or {}
    numbers: Readings = {
        name: _listed(column) for name, column in columns.items() if column is not None
    }
    if sensors.replicates is not None:
        numbers = {"replicate": [*sensors.replicates]} | numbers
    taken = {*columns, *numbers, "z", "residual"}
    labels = {name + "_label" * (name in taken): [*texts] for name, texts in sensors.labels.items()}
    return labels | numbers


def _listed(column: Floats) -> list[float]:
    """Equal numbers are one object, which spares a logger's long table much memory."""
    if 2 * len(distinct := np.unique(column)) > len(column):
        return column.tolist()
    return distinct.astype(object)[np.searchsorted(distinct, column)].tolist()


def _numbers(name: str, given: Any) -> Floats:
    """Return a copy that cannot be changed."""
    try:
        numbers = np.array(given, float)
    except TypeError, ValueError:
        raise InputError(f"The sensors' {name} must be an array of numbers.") from None
    if not np.isfinite(numbers).all():
        raise InputError(
            f"The sensors' {name} must be finite. Leave out readings that are missing."
        )
    numbers.flags.writeable = False
    return numbers
