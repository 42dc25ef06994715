"""The sites on the boundary: Dirichlet values, fluxes, inflows, Robin coefficients and values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.fem.derivatives.change import CellMatrices, Change, Sensitivity
from fracopt.fem.derivatives.inputs import Input, Symbol
from fracopt.fem.derivatives.sites import FieldSite, Weights, paired_values
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition
from fracopt.fem.walls.facets import FacetRule


@dataclass(frozen=True)
class HeldValue(FieldSite):
    """`number` is its place among the Dirichlet parts, of which a later one holds at a node."""

    number: int

    def slope(self, wanted: Input, direction: Any) -> FieldLike | None:
        condition = self.discretization.boundary.held[self.number][2]
        if not is_dolfinx_condition(condition):
            return super().slope(wanted, direction)
        is_its_value = (
            isinstance(wanted, Symbol) and wanted.symbol._cpp_object is condition._cpp_object.value
        )
        return direction if is_its_value else None

    def add(self, change: Change, slope: Field) -> None:
        boundary = self.discretization.boundary
        means = boundary.on_nodes(boundary.held[self.number][0], slope)[1]
        change.add("values", means * (self._shares() > 0))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        boundary, nodes = self.discretization.boundary, self.discretization.nodes
        values = nodes.with_ghosts(sensitivity.values * self._shares())
        for cells, reference, local in boundary.places_of(boundary.held[self.number][0]):
            yield Weights(cells, reference, values[local]).times(slope)

    def _shares(self) -> Floats:
        """Return each reading's share in its node's mean, or 0 where this part does not hold."""
        boundary, nodes = self.discretization.boundary, self.discretization.nodes
        own, *later = (
            nodes.sum_at(np.concatenate([each[2].ravel() for each in boundary.places_of(part)]))
            for part, _, _ in boundary.held[self.number :]
        )
        return np.where((own > 0) & (np.sum(later, axis=0) == 0), 1 / np.maximum(own, 1), 0.0)


@dataclass(frozen=True)
class WallLoad(FieldSite):
    """A flux, an inflow, or a Robin value, whose rules include the coefficient.

    `vector_name` is the attribute of `Change` and `Sensitivity` that the load belongs to.
    """

    rules: list[FacetRule]
    vector_name: str = "wall_load"

    def add(self, change: Change, slope: Field) -> None:
        change.add(self.vector_name, self.discretization.boundary.load_of(slope, self.rules))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        adjoint = self.discretization.nodes.on_cells(getattr(sensitivity, self.vector_name))
        for rule in self.rules:
            values = adjoint[rule.cells] @ rule.basis.T * rule.weights
            yield Weights(rule.cells, rule.reference, values).times(slope)


@dataclass(frozen=True)
class RobinCoefficient(FieldSite):
    rules: list[FacetRule]
    value: Field | None

    def add(self, change: Change, slope: Field) -> None:
        self.require_regular()
        # A coefficient with a Function in it keeps the fixed rule, and so must its slope.
        coefficient = slope if self.is_subdivided else self.field
        rules = [
            replace(
                rule,
                weights=rule.weights * slope.values(rule.cells, rule.reference),
                coefficient=coefficient,
            )
            for rule in self.rules
        ]
        change.stiffness += [CellMatrices(rule.cells, rule.matrices()) for rule in rules]
        if self.value:
            change.add("wall_load", self.discretization.boundary.load_of(self.value, rules))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        self.require_regular()
        discretization = self.discretization
        for rule in self.rules:
            values = paired_values(discretization, sensitivity, rule.cells, rule.reference)
            if self.value:
                adjoint = discretization.nodes.on_cells(sensitivity.wall_load)[rule.cells]
                values += adjoint @ rule.basis.T * self.value.values(rule.cells, rule.reference)
            yield Weights(rule.cells, rule.reference, values * rule.weights).times(slope)
