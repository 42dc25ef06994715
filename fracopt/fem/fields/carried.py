"""Transfers fields that contain DOLFINx Functions from their own mesh to its refinements."""

from typing import Any

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.fem.fields.field import Field
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.nodes import Function
from fracopt.mesh.polynomials import HIGHEST_DEGREE


class CarriedField:
    """A UFL expression whose Functions are put into the domain's cargo, cell by cell."""

    def __init__(self, domain: GroupedMesh, given: Any, name: str, non_negative: bool) -> None:
        for quantity in ufl.algorithms.extract_type(given, ufl.classes.GeometricQuantity):
            if not isinstance(quantity, ufl.SpatialCoordinate):
                raise InputError(
                    f"{name} uses {type(quantity).__name__}, which would be another field on "
                    "another mesh. Interpolate it into a Function first."
                )
        self._given, self._mesh = given, domain.mesh
        self._functions: dict[Function, tuple[str, int]] = {}
        for function in ufl.algorithms.extract_coefficients(given):
            element = function.ufl_element()
            is_quadrature = getattr(element, "is_quadrature", False)
            degree = 2 if is_quadrature else element.embedded_superdegree
            if element.is_mixed or degree is None or degree > HIGHEST_DEGREE:
                raise InputError(
                    f"{name} has a Function in a mixed space, or of a degree above "
                    f"{HIGHEST_DEGREE}, which cannot be carried to another mesh. Interpolate it "
                    "into a Lagrange space first."
                )
            key = f"{name} {len(domain.cargo)}"
            domain.cargo[key] = _tabulated(domain, function, degree, name, non_negative)
            self._functions[function] = (key, degree)

    def on(self, domain: GroupedMesh) -> Any:
        mesh = domain.mesh
        if mesh is self._mesh:
            return self._given
        substitutes = {ufl.SpatialCoordinate(self._mesh): ufl.SpatialCoordinate(mesh)}
        for constant in ufl.algorithms.analysis.extract_constants(self._given):
            substitutes[constant] = dolfinx.fem.Constant(mesh, constant.value)
        for function, (key, degree) in self._functions.items():
            element = _element(domain, degree, function.ufl_shape)
            substitutes[function] = copy = Function(dolfinx.fem.functionspace(mesh, element))
            values = domain.cargo[key]
            copy.x.array.reshape(-1, values.shape[2])[copy.function_space.dofmap.list] = values
        return ufl.replace(self._given, substitutes)


def _element(domain: GroupedMesh, degree: int, shape: tuple[int, ...] = ()) -> Any:
    spacing = basix.LagrangeVariant.gll_warped
    return basix.ufl.element(
        "Lagrange", domain.cells.name, degree, spacing, discontinuous=True, shape=shape or None
    )


def _tabulated(
    domain: GroupedMesh, function: Function, degree: int, name: str, non_negative: bool
) -> Floats:
    """Return the values as (cells, points, components)."""
    points, shape = _element(domain, degree).basix_element.points, function.ufl_shape
    components = [function[index] for index in np.ndindex(shape)] if shape else [function]
    fields = (Field(domain, each, name, np.nan, non_negative) for each in components)
    return np.stack([field.values(domain.cells.owned, points) for field in fields], axis=2)
