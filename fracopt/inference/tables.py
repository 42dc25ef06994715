"""The posterior in the columns of sensors.csv and probes.csv, and in the summary."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from fracopt.base.arrays import Floats
from fracopt.equations.prior import Column
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import LOG_OF_BASE, Readings, Sensors, readings_of, replicate_names
from fracopt.inference.kriging import Kriging

# A 95% interval reaches so many standard deviations to each side.
_REACH = float(ndtri(0.975))


def cross_validation(
    sensors: Sensors, kriging: Kriging
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Return its columns and its figures."""
    errors, sd = kriging.left_out()
    columns = {"left_out": sensors.values - errors, "left_out_sd": sd, "standardized": -errors / sd}
    if not (known := ~np.isnan(errors)).any():
        return columns, {"rmse": None, "coverage": None}
    return columns, {
        "rmse": float(np.mean(errors[known] ** 2) ** 0.5),
        "coverage": float(np.mean(np.abs(errors / sd)[known] <= _REACH)),
    }


def trend_figures(
    fields: Sequence[Any], kriging: Kriging, design: Floats
) -> dict[str, dict[str, float]]:
    """`design` is the trend at the sensors."""
    metrics = {}
    for index, field in enumerate(fields):
        metrics[_name(field, index + 1)] = {
            "value": float(kriging.coefficients[index]),
            "standard_error": float(kriging.standard_errors[index]),
        } | ({"map_value": float(design[:, index].mean())} if isinstance(field, Column) else {})
    return metrics


def _name(field: Any, number: int) -> str:
    """A formula, a number or a column is its own name. Other fields are numbered."""
    if isinstance(field, Column):
        return f"column {field.name}"
    if isinstance(field, str):
        return field
    return f"{field:g}" if isinstance(field, int | float) else f"field {number}"


def probe_table(
    probes: Probes, sensors: Sensors, mean: Floats, sd: Floats, ranking: dict[str, Floats]
) -> Readings:
    """`mean` and `sd` have a row for each replicate. The `ranking` is that of the first."""
    mean, sd = (np.where(probes.outside, np.nan, each).ravel() for each in (mean, sd))
    columns = {"sd": sd, "lower": mean - _REACH * sd, "upper": mean + _REACH * sd}
    if sensors.transform:
        columns |= _untransformed(*(LOG_OF_BASE[sensors.transform] * each for each in (mean, sd)))
    for name, values in ranking.items():
        columns[name] = np.pad(values, (0, len(mean) - len(values)), constant_values=np.nan)
    read = probes.sensors
    if len(names := replicate_names(sensors)) > 1:
        read = replace(
            read,
            points=np.tile(read.points, (len(names), 1)),
            times=None if read.times is None else np.tile(read.times, len(names)),
            labels={name: [*texts] * len(names) for name, texts in read.labels.items()},
            replicates=np.repeat(names, len(read.points)).tolist(),
        )
    return readings_of(read, mean, columns)


def _untransformed(mean: Floats, sd: Floats) -> dict[str, Floats]:
    """Return the figures of the log-normal distribution."""
    with np.errstate(over="ignore", invalid="ignore"):
        average = np.exp(mean + sd**2 / 2)
        return {
            "original_median": np.exp(mean),
            "original_mean": average,
            "original_sd": average * np.expm1(sd**2) ** 0.5,
            "original_lower": np.exp(mean - _REACH * sd),
            "original_upper": np.exp(mean + _REACH * sd),
        }
