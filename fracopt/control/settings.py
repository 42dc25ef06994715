"""What a user can set about a control problem."""

import math
from dataclasses import dataclass
from typing import Any

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.settings import (
    CELLS,
    REQUIRED,
    TIMED,
    Role,
    Settings,
    at_least,
    holding,
    one_of,
    setting,
    within,
)
from fracopt.control.optimizers.monitor import STOPPING_RULES
from fracopt.control.optimizers.run import OPTIMIZERS
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.spaces.kinds import SPACES
from fracopt.fem.fields.field import FieldLike
from fracopt.mesh.groups.regions import Region

_TARGET, _BOUND = Role(timed=True, needed_in="observe"), Role(timed=True, needed_in="region")


def _positive_or_auto(name: str, value: object) -> float | str:
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_auto else checks.positive(name, value)


def _shapes(name: str, value: object) -> list[Any] | None:
    if value is not None and not checks.as_list(value):
        raise InputError(f"{name} is empty. List at least one field, or take it out.")
    return None if value is None else checks.as_list(value)


@dataclass(frozen=True, kw_only=True)
class ControlSettings(Settings):
    target: FieldLike = holding(
        _TARGET,
        None,
        meaning="A field: the state to come close to. It is required unless there are sensors, "
        "bounds on the state, or a `final_weight`.",
    )
    mu: Any = setting(
        REQUIRED,
        _positive_or_auto,
        'The cost of the control, greater than 0. With sensors, `"auto"` chooses it so that their '
        "misfit is as large as their noise.",
    )
    lower: FieldLike = holding(
        _BOUND, None, meaning="A field that bounds the control from below. Left out, nothing does."
    )
    upper: FieldLike = holding(
        _BOUND, None, meaning="A field that bounds the control from above. Left out, nothing does."
    )
    discretization: str = setting(
        "p0",
        one_of(SPACES),
        "`p0`: the control is constant on each cell. `variational`: it is not discretised, but "
        "follows from the adjoint at every point.",
    )
    sparsity: float = setting(
        0.0,
        checks.non_negative,
        "The weight of the control's L1 norm, 0 or more. The control is exactly 0 where the "
        "adjoint is smaller than this in size.",
    )
    region: Region | None = holding(
        CELLS,
        None,
        meaning="The region where the control acts. It is 0 elsewhere. Left out, it acts "
        "everywhere.",
    )
    observe: Region | None = holding(
        CELLS,
        None,
        meaning="The region where the distance from the target counts. Left out, it counts "
        "everywhere.",
    )
    final_target: FieldLike = holding(
        _TARGET, 0.0, meaning="In time, a field: the state to reach at the end."
    )
    final_weight: float = setting(
        0.0, checks.non_negative, "In time, the weight of missing `final_target`, 0 or more."
    )
    actuators: list[FieldLike] | None = holding(
        Role("fields", needed_in="region"),
        None,
        _shapes,
        meaning="A list of fields. The control is then their sum, each times an amplitude. The "
        "costs and the bounds are the amplitudes', and `lower` and `upper` may be lists.",
    )
    state_lower: FieldLike = holding(
        TIMED, None, meaning="A field that bounds the state from below, at the nodes."
    )
    state_upper: FieldLike = holding(
        TIMED, None, meaning="A field that bounds the state from above, at the nodes."
    )

    @property
    def has_cell_values(self) -> bool:
        """Whether the control is a field that is constant on each cell."""
        return self.actuators is None and not self.is_variational

    @property
    def is_variational(self) -> bool:
        return self.actuators is None and not issubclass(SPACES[self.discretization], VectorSpace)

    @property
    def bounds_state(self) -> bool:
        bounds = self.state_lower, self.state_upper
        return any(b is not None and not (checks.is_number(b) and math.isinf(b)) for b in bounds)

    @property
    def has_target(self) -> bool:
        return self.target is not None or self.final_weight > 0

    def refuse_mismatch(self, has_sensors: bool, in_time: bool, prefix: str = "") -> None:
        is_aimed = not (checks.is_number(self.final_target) and self.final_target == 0)
        if not in_time and (self.final_weight or is_aimed):
            raise InputError(f"{prefix}final_target and final_weight belong to a problem in time.")
        if is_aimed and not self.final_weight:
            raise InputError(
                f"{prefix}final_target has no effect while final_weight is 0. Set a positive "
                "final_weight, or remove final_target."
            )
        for name in ("lower", "upper"):
            if isinstance(getattr(self, name), list | tuple) and self.actuators is None:
                raise InputError(f"{prefix}{name} is a list, which needs actuators. Give a field.")
        if not (self.has_target or has_sensors or self.bounds_state):
            final = ", a final_weight" * in_time
            raise InputError(
                f"{prefix}target is missing. A control needs a target{final}, or sensors. "
                "Bounds on the state will do too."
            )
        if not self.has_target and self.observe is not None:
            raise InputError(f"{prefix}observe says where the target counts, and there is none.")
        if self.mu == "auto" and not has_sensors:
            raise InputError(f"{prefix}mu = 'auto' needs sensors, whose sigma says what is noise.")


@dataclass(frozen=True)
class OptimizerSettings(Settings):
    optimizer: str = setting(
        "auto",
        one_of(("auto", *OPTIMIZERS)),
        "`newton` (semismooth), `spg` (spectral projected gradient), the quasi-Newton methods "
        "`bqnls` and `blmvm` (the paper's), or `auto`, which chooses.",
    )
    max_iterations: int = setting(
        1000, at_least(0), "The most iterations of the optimiser, or of a fit."
    )
    stopping: str = setting(
        "relative",
        one_of(STOPPING_RULES),
        "When the optimiser stops: `relative`, at `gradient_tolerance`; or `paper`, by the "
        "paper's absolute test of the gradient.",
    )
    gradient_tolerance: float = setting(
        1e-6,
        within(1e-14, 1.0),
        "The control's relative distance from the discrete optimum at which `relative` stops.",
    )
