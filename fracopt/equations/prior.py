"""What a user can set about an unknown source, and how that relates to Matérn's covariance."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NoReturn

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.settings import (
    CELLS,
    FIELDS,
    at_least,
    check_fields,
    holding,
    optional,
    setting,
    within,
)
from fracopt.mesh.groups.regions import Region

_SIZE = optional(within(1e-100, 1e100))
# The logarithm of the largest intensity whose variances and their squares stay finite.
_LARGEST_EXPONENT = 600


@dataclass(frozen=True)
class Column:
    """A covariate that the tables of sensors and probes hold, written `{"column": name}`."""

    name: str

    def __call__(self, x: Any) -> NoReturn:
        """Among a model's fields it is one that is defined at no point of the mesh."""
        raise InputError(f"The column {self.name!r} has values only at the sensors and probes.")


def is_column_table(value: Any) -> bool:
    keys = value if isinstance(value, Mapping) else ()
    return [str(key).strip().lower() for key in keys] == ["column"]


def _parse_covariate(name: str, value: Any) -> Any:
    """Return a `Column` for its table, and a field as it is."""
    if not is_column_table(value):
        return value
    (column,) = value.values()
    if not isinstance(column, str) or not column.strip():
        raise InputError(f"{name}.column must be the name of a column, not {column!r}.")
    return Column(column)


def parse_trend(name: str, value: Any) -> tuple[Any, ...]:
    return tuple(_parse_covariate(name, covariate) for covariate in checks.as_list(value))


def get_columns(trend: Any) -> list[Column]:
    return [covariate for covariate in parse_trend("trend", trend) if isinstance(covariate, Column)]


@dataclass(frozen=True)
class Prior:
    """Adds unknown white noise to the source, which makes the state a Whittle-Matérn field.

    Give `range` and `sd`, or else `mu`.

    Args:
        range: The distance at which the state's correlation has fallen to about 0.13. It is
            √(8ν)/κ with ν = 2s − dimension/2, and sets the operator's reaction to κ².
        sd: The state's standard deviation far from the walls. Both hold where the diffusion is 1.
        mu: The noise has the intensity 1/μ, and the operator holds as it is given.
        trend: Fields with unknown coefficients, which are added to the state. An entry
            `{"column": name}` takes a covariate from the `labels` of the sensors and probes.
        samples: How many draws from the posterior to return.
        seed: Of those draws. On one mesh it gives the same ones, whatever the number of ranks.
        draws: How many draws estimate `state_sd` where it cannot be computed exactly.
        rank: How many probes to rank as places for the next readings. By default 10 are, if
            there are at most 200 probes.
        observe: Where the state's variance counts in that ranking. By default that is everywhere
            but in an outline's margin.
    """

    range: float | None = setting(
        None,
        _SIZE,
        "The distance at which the state's correlation has fallen to about 0.13. It sets the "
        "reaction.",
    )
    sd: float | None = setting(
        None, _SIZE, "The state's standard deviation far from the walls, before any reading."
    )
    _: KW_ONLY
    mu: float | None = setting(
        None,
        _SIZE,
        "Instead of `range` and `sd`: the noise has the intensity 1/mu, and the equation holds as "
        "it is given.",
    )
    trend: Any = holding(
        FIELDS,
        (),
        parse_trend,
        meaning='Fields with unknown coefficients, which are added to the state, as in `["1", '
        '"x"]`. An entry `{ column = "altitude" }` is a column of the sensors and probes.',
    )
    samples: int = setting(0, at_least(0), "How many draws from the posterior to write.")
    seed: int = setting(0, at_least(0), "The seed of those draws.")
    draws: int = setting(
        200, at_least(10), "How many draws estimate `state_sd` where it cannot be computed exactly."
    )
    rank: int | None = setting(
        None,
        optional(at_least(0)),
        "How many probes to rank as places for the next readings. Left out, 10 are, if there are "
        "at most 200 probes.",
    )
    observe: Region | None = holding(
        CELLS,
        None,
        meaning="The region in which the state's variance counts in that ranking. Left out, it is "
        "all of the mesh but its margin.",
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if [*map(bool, (self.range, self.sd))] != [self.mu is None] * 2:
            raise InputError(
                "A prior needs range and sd, or else mu alone. The first two set the reaction and "
                "the noise's intensity 1/mu."
            )


def require_prior(name: str, prior: object) -> Prior | None:
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(f"{name} must be a fracopt.Prior, not {type(prior).__name__}.")
    return prior


def smoothness(s: float, dimension: int) -> float:
    """Return Matérn's ν. The state has a finite variance only if that is above 0."""
    return 2 * s - dimension / 2


def require_finite_variance(s: float, dimension: int) -> None:
    if smoothness(s, dimension) <= 0:
        raise InputError(
            f"With s = {s:g} in {dimension} dimension(s), a prior's state has no finite variance "
            f"and no values at points. Choose s above {dimension / 4:g}."
        )


def added_reaction(prior: Prior | None, s: float, dimension: int) -> float:
    """Return κ², or 0 if there is no range to set it."""
    if prior is None or prior.range is None:
        return 0.0
    require_finite_variance(s, dimension)
    return 8 * smoothness(s, dimension) / prior.range**2


def log_intensity(prior: Prior, s: float, dimension: int) -> float:
    """Return the logarithm of 1/μ, which in itself may overflow in large units."""
    if prior.mu is not None:
        return -math.log(prior.mu)
    nu, reaction = smoothness(s, dimension), added_reaction(prior, s, dimension)
    unit_variance = math.lgamma(nu) - math.lgamma(2 * s) - nu * math.log(reaction)
    unit_variance -= dimension / 2 * math.log(4 * math.pi)
    found = 2 * math.log(checks.positive("sd", prior.sd)) - unit_variance
    if abs(found) > _LARGEST_EXPONENT:
        raise InputError(
            f"With s = {s:g}, this range and sd give the noise an intensity of "
            f"1e{found / math.log(10):.0f}. Use units in which they are nearer to 1."
        )
    return found
