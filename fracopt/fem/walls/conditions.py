"""Boundary conditions. Any boundary without one has the homogeneous Dirichlet condition."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from fracopt.base.checks import as_list, check_boolean
from fracopt.base.errors import InputError
from fracopt.base.settings import FACETS, TIMED, Role, holding
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition
from fracopt.mesh.groups.regions import Region


@dataclass(frozen=True)
class Dirichlet:
    """u = value on a region of the boundary, or on a group of inner facets or of points.

    Args:
        where: A region: a group's name or number, a formula or callable that is true on it, an
            array of a rank's facets, a list of these, or "all".
        value: A field. It may depend on t if the operator has `transient=True`.
    """

    where: Region = holding(FACETS)
    value: FieldLike = holding(TIMED, 0.0)


@dataclass(frozen=True)
class Neumann:
    """An insulated region of the boundary, or one with an `inflow` or a `flux`.

    For s = 1 the two agree. Both may depend on t if the operator has `transient=True`.

    Args:
        where: A region of the boundary, given as for `Dirichlet`.
        flux: A field: K ∇u·n, with the outward normal n. It is imposed through the lifting.
        inflow: A field: a source on the boundary, per unit of area. All of it enters, for every s.
        lifting: Whether to accept a `flux` in time with s < 1, where the mass that enters is not
            its integral.
    """

    where: Region = holding(FACETS)
    flux: FieldLike = holding(TIMED, None)
    _: KW_ONLY
    inflow: FieldLike = holding(TIMED, None)
    lifting: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "lifting", check_boolean("lifting", self.lifting))
        if self.lifting and self.flux is None:
            raise InputError("lifting = true applies to flux, and this Neumann condition has none.")


@dataclass(frozen=True)
class Robin:
    """K ∇u·n + coefficient·(u − value) = 0 on a region of the boundary.

    Args:
        where: A region of the boundary, given as for `Dirichlet`.
        coefficient: A field, 0 or more.
        value: A field: the ambient value, which is 0 if it is left out. It may depend on t if the
            operator has `transient=True`.
    """

    where: Region = holding(FACETS)
    coefficient: FieldLike = holding(Role(non_negative=True))
    value: FieldLike = holding(TIMED, None)


Condition = Dirichlet | Neumann | Robin


def as_conditions(name: str, given: Any) -> tuple[Any, ...]:
    conditions = tuple(as_list(given))
    if not all(isinstance(each, Condition) or is_dolfinx_condition(each) for each in conditions):
        raise InputError(
            f"{name} must be a list of fracopt.Dirichlet, Neumann and Robin, or of DOLFINx's "
            "DirichletBC."
        )
    return conditions
