"""What a fit may change, and within which range."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.drivers.model import Model
from fracopt.equations.prior import Prior
from fracopt.equations.settings import HIGHEST_ORDER

# What can be fitted without being a parameter, and its largest value.
ORDERS = {"s": HIGHEST_ORDER, "order": 1}
# What a prior adds to those.
STATISTICAL = ("range", "sd", "mu", "sigma")


def statistical_names(prior: Prior | None) -> list[str]:
    """Return those that this prior has."""
    return [name for name in STATISTICAL if prior and getattr(prior, name, True)]


def with_statistics(model: Model, values: Mapping[str, float]) -> Model:
    """Return it with other values of its `statistical_names`."""
    if not values:
        return model
    assert model.prior and model.sensors
    own: dict[str, Any] = dict(values)
    sigma = own.pop("sigma", None)
    sensors = model.sensors if sigma is None else replace(model.sensors, sigma=sigma)
    coefficients = replace(model.coefficients, prior=replace(model.prior, **own))
    return replace(model, coefficients=coefficients, sensors=sensors)


def checked_range(label: str, name: str, ends: Any) -> tuple[float, float]:
    """A parameter goes without a `name`, since it may have any."""
    if not isinstance(ends, list | tuple | np.ndarray) or len(ends) != 2:
        raise InputError(f"{label} must be a range, such as [0.1, 0.9], not {ends!r}.")
    limits = (1e-6, ORDERS[name]) if name in ORDERS else (-1e300, 1e300)
    limits = (1e-100, 1e100) if name in STATISTICAL else limits
    low, high = (checks.between(f"Each end of {label}", end, *limits) for end in ends)
    if not low < high:
        raise InputError(f"{label} must go from a lower value to a higher one, not {ends!r}.")
    return low, high


@dataclass(frozen=True)
class Unknown:
    """The range only limits it. Its scale is measured, by its effect on the readings."""

    start: float
    low: float
    high: float


def require_starts(unknowns: Mapping[str, Unknown]) -> None:
    for name, each in unknowns.items():
        if not each.low <= each.start <= each.high:
            raise InputError(
                f"{name} starts at {each.start:.10g}, outside its range of {each.low:.10g} to "
                f"{each.high:.10g}."
            )


def listed(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.10g}" for name, value in values.items())


def ends_of(unknowns: Mapping[str, Unknown]) -> Floats:
    """Return a row of lower ends, and one of upper ends."""
    return np.array([(each.low, each.high) for each in unknowns.values()], float).T
