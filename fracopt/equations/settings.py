"""What a user can set about the state equation."""

from dataclasses import dataclass, replace
from typing import Any

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm
from fracopt.base.settings import PARTS, Role, Settings, holding, one_of, optional, setting, within
from fracopt.equations.prior import Prior, require_prior
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.nonlinear.stated import Nonlinearity, as_nonlinearity
from fracopt.fem.walls.conditions import as_conditions
from fracopt.linalg.inverse import TIGHTEST_TOLERANCE
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import PRECONDITIONERS, require_available
from fracopt.linalg.setup import RULES, InverseSettings
from fracopt.mesh.polynomials import HIGHEST_DEGREE

HIGHEST_ORDER = 50
NO_GUESS = "guess is the start of Newton's method, and this equation is linear. Take it out."


def check_order(name: str, value: object) -> float:
    s = checks.positive(name, value)
    if s > HIGHEST_ORDER:
        raise InputError(f"{name} must be at most {HIGHEST_ORDER}, not {value!r}.")
    return s


def check_degree(name: str, value: object) -> int:
    if (degree := checks.whole(name, value, 1)) > HIGHEST_DEGREE:
        raise InputError(f"{name} must be at most {HIGHEST_DEGREE}, not {value!r}.")
    return degree


def check_degree_or_auto(name: str, value: object) -> int | str:
    is_auto = isinstance(value, str) and value.strip().lower() == "auto"
    return "auto" if is_auto else check_degree(name, value)


@dataclass(frozen=True)
class Coefficients(Settings):
    diffusion: Any = holding(
        Role(non_negative=True),
        1.0,
        meaning="A positive field; a symmetric positive definite matrix of fields, such as `[[2, "
        '"x"], ["x", 1]]`; or a table of either by region.',
    )
    reaction: FieldLike = holding(Role(non_negative=True), 0.0, meaning="A field, 0 or more.")
    boundary: Any = holding(PARTS, (), as_conditions)
    transient: bool = False
    prior: Prior | None = holding(PARTS, None, require_prior)
    mean: float | None = setting(
        None,
        optional(within(-1e100, 1e100)),
        "Solves a singular problem, as with insulated or periodic walls alone, up to its constant. "
        "The state gets this mean, and the source must have the integral 0.",
    )
    nonlinear: Nonlinearity | None = holding(
        PARTS,
        None,
        as_nonlinearity,
        meaning="A formula in u, or a table of them by region, that is added to the left side. It "
        "may use x, y, z, t and the parameters.",
    )
    guess: FieldLike = holding(
        Role(),
        None,
        meaning="A field from which Newton's method starts, if the equation is nonlinear and "
        "stationary. It chooses among several solutions.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.guess is not None and self.nonlinear is None:
            raise InputError(NO_GUESS)
        has_reaction = not checks.is_number(self.reaction) or self.reaction != 0
        if self.prior and self.prior.range and has_reaction:
            raise InputError(
                "The prior's range sets the reaction, so the equation cannot have its own. Take "
                "that out, or give the prior mu in place of range and sd."
            )

    def linear(self) -> Coefficients:
        """Return those that the matrices depend on."""
        return replace(self, nonlinear=None, guess=None)


@dataclass(frozen=True)
class SolverSettings(Settings):
    method: str = setting(
        "auto",
        one_of(("auto", *RULES)),
        "How the fractional power is approximated: by a best `rational` function, or by the "
        "paper's `sinc` quadrature. `auto` is `rational`.",
    )
    preconditioner: str = setting(
        "auto",
        one_of(PRECONDITIONERS),
        "For the linear systems: multigrid by `hypre` or `gamg`, the direct solver `cholesky`, or "
        "`auto`, which chooses.",
    )
    mass: str = setting(
        "lumped",
        one_of(("lumped", "consistent")),
        "The mass matrix: `lumped` or `consistent`. Above degree 1 it is always consistent.",
    )
    tolerance: float = setting(
        1e-8,
        within(TIGHTEST_TOLERANCE, 0.1),
        "The relative L2 error of one fractional solve. With `sinc` it is each linear system's "
        "relative residual, and `sinc_step` sets the quadrature's own error.",
    )
    sinc_step: float | None = setting(
        None,
        optional(within(0.02, 2.0)),
        "The step k of the `sinc` quadrature. Left out, it is the paper's, which falls with the "
        "mesh size.",
    )

    def for_inverse(self, options: Options) -> InverseSettings:
        method = "rational" if self.method == "auto" else self.method
        return InverseSettings(method, self.preconditioner, options, self.sinc_step)

    def refuse_mismatch(self, comm: Comm, prefix: str = "") -> None:
        if self.sinc_step is not None and self.method != "sinc":
            raise InputError(
                f"{prefix}sinc_step belongs to the method 'sinc', not {self.method!r}."
            )
        require_available(comm, f"{prefix}preconditioner", self.preconditioner)
