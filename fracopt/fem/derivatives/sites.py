"""The places at which a field enters the assembled equation. Each has both directions.

`add` turns the field's slope into a `Change`. `weights` is its transpose: it returns what a
functional gains from the field's value at each point at which the assembly reads it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.fem.derivatives.change import CellMatrices, Change, Sensitivity, on_cells, parts_of
from fracopt.fem.derivatives.inputs import (
    Input,
    Order,
    number_in,
    require_smooth_in,
    slope_of,
    symbols_in,
)
from fracopt.fem.diffusion import compute_metrics
from fracopt.fem.discretization import Discretization
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.mesh.cells import Cells


class Weights(NamedTuple):
    """`values` has a row for each cell, and a column for each reference point."""

    cells: Indices
    reference: Floats
    values: Floats

    def times(self, slope: Field) -> Weights:
        if slope.constant is not None:
            return self._replace(values=slope.constant * self.values)
        return self._replace(values=slope.values(self.cells, self.reference) * self.values)


class Site(Protocol):
    @property
    def name(self) -> str: ...

    def slope(self, wanted: Input, direction: Any) -> FieldLike | None: ...

    def add(self, change: Change, slope: Field) -> None: ...

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        """Include the slope. `degree` is that of the Function that the gradient is for."""


@dataclass(frozen=True)
class FieldSite:
    discretization: Discretization
    field: Field

    @property
    def name(self) -> str:
        return self.field.name

    @property
    def cells(self) -> Cells:
        return self.discretization.cells

    @property
    def is_subdivided(self) -> bool:
        """Whether the assembly integrates the field's features. Its slope must be treated alike."""
        return not any(
            isinstance(symbol, ufl.Coefficient) for symbol in symbols_in(self.field.given)
        )

    def slope(self, wanted: Input, direction: Any) -> FieldLike | None:
        return slope_of(wanted, self.field.given, self.name, direction)

    def require_regular(self) -> None:
        if self.discretization.null_space.count:
            raise InputError(
                f"The operator is singular, and {self.name} would change its eigenvalue 0, at "
                "which the state has no derivative. Take the derivative at a value above 0."
            )


class Source(FieldSite):
    def add(self, change: Change, slope: Field) -> None:
        change.add("load", self.discretization.load(slope))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        cells, nodes = self.cells, self.discretization.nodes
        values = nodes.on_cells(sensitivity.load) @ cells.basis(cells.rule[0]).T
        plain = Weights(cells.owned, cells.rule[0], values * cells.weights(cells.owned, cells.rule))
        if degree > cells.degree:
            yield plain.times(slope)
            return
        # The load follows jumps within cells. So does this, as the state's basis spans the input's.
        adjoint = nodes.function(sensitivity.load, "adjoint")
        for own, leaf in slope.leaves(cells.owned):
            if not isinstance(leaf.given, ufl.core.expr.Expr):
                yield Weights(own, plain.reference, plain.values[own]).times(leaf)
                continue
            product = Field(self.discretization.domain, leaf.given * adjoint, self.name, leaf.s)
            moments = self.discretization.integrator(product, own).moments
            yield Weights(own, cells.element.points, moments)


class Reaction(FieldSite):
    def add(self, change: Change, slope: Field) -> None:
        self.require_regular()
        matrices = self.discretization.mass_matrices(slope, subdivide=self.is_subdivided)
        change.stiffness.append(CellMatrices(*matrices))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        self.require_regular()
        cells, (points, _) = self.cells, self.cells.rule
        products = paired_values(self.discretization, sensitivity, cells.owned, points)
        values = products * cells.weights(cells.owned, cells.rule)
        yield Weights(cells.owned, points, values).times(slope)


def paired_values(
    discretization: Discretization, sensitivity: Sensitivity, cells: Indices, reference: Floats
) -> Floats:
    """Return Σ X·Y at reference points of some cells."""
    (left, right), basis = sensitivity.pairs, discretization.cells.basis(reference)
    products, found = np.einsum("qi,qj->ijq", basis, basis).reshape(-1, len(basis)), []
    for part in parts_of(cells, basis.shape[1] * left.shape[1]):
        local = discretization.nodes.of_cells[part]
        sums = on_cells(left, local) @ on_cells(right, local).swapaxes(1, 2)
        found.append(sums.reshape(len(part), len(products)) @ products)
    return np.concatenate(found)


@dataclass(frozen=True)
class DiffusionTerm(FieldSite):
    """A scalar diffusion on its `own` cells, or one `entry` of a matrix."""

    own: Indices
    entry: tuple[int, int] | None

    def add(self, change: Change, slope: Field) -> None:
        rule, table, found = self.discretization.diffusion.rule, self._gradients, []
        values, size = slope.values(self.own, rule[0]), table.shape[2]
        for part in parts_of(np.arange(len(self.own)), table.size):
            weights = values[part] * self.cells.weights(self.own[part], rule)
            weights = weights.sum(axis=1, keepdims=True) if len(table) == 1 else weights
            fluxes = (weights * self._metrics(self.own[part])).transpose(2, 3, 0, 1) @ table
            found.append(
                table.reshape(-1, size).T @ fluxes.reshape(len(part), table.size // size, size)
            )
        change.stiffness.append(CellMatrices(self.own, np.concatenate(found), True))
        if self.is_subdivided:
            correction = self.discretization.diffusion.compute_correction(
                slope, self.own, self.entry
            )
            change.stiffness.append(CellMatrices(*correction, True))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        rule, table, found = self.discretization.diffusion.rule, self._gradients, []
        (left, right), (points, dimension, size) = sensitivity.pairs, table.shape
        for part in parts_of(self.own, size * max(left.shape[1], points * dimension)):
            # Summed over the pairs first, since there are more of them than nodes in a simple cell.
            local = self.discretization.nodes.of_cells[part]
            sums = on_cells(left, local, True) @ on_cells(right, local, True).swapaxes(1, 2)
            halves = np.tensordot(table, sums, (2, 1))
            products = halves.reshape(points, -1, size) @ table.swapaxes(1, 2)
            products = products.reshape(points, dimension, len(part), dimension)
            summed = (products.transpose(1, 3, 2, 0) * self._metrics(part)).sum(axis=(0, 1))
            found.append(summed * self.cells.weights(part, rule))
        yield Weights(self.own, rule[0], np.concatenate(found)).times(slope)

    @property
    def _gradients(self) -> Floats:
        """The basis' reference gradients, as (points, dimension, nodes). One point may do."""
        cells, points = self.cells, self.discretization.diffusion.rule[0]
        is_constant = cells.affine and cells.degree == 1
        return cells.element.gradients(points[:1] if is_constant else points).swapaxes(0, 1).copy()

    def _metrics(self, cells: Indices) -> Floats:
        """Return what stands between two reference gradients, as (dim, dim, cells, points or 1)."""
        points = self.discretization.diffusion.rule[0]
        return compute_metrics(self.cells.tangents(cells, points), self.entry)


@dataclass(frozen=True)
class NonlinearField:
    """One of the names in the nonlinear term's formula, with what it stands for."""

    discretization: Discretization
    term: NonlinearTerm
    state: Floats
    symbol: str
    given: FieldLike
    name = "nonlinear"

    def slope(self, wanted: Input, direction: Any) -> FieldLike | None:
        if self.symbol == "s":
            is_named = isinstance(wanted, Order) and self.term.formula.uses_s
            slope = number_in(direction) if is_named else None
        else:
            slope = slope_of(wanted, self.given, self.name, direction)
        if slope is not None:
            require_smooth_in(self.term.formula, {self.symbol}, self.name)
        return slope

    def add(self, change: Change, slope: Field) -> None:
        points, given = self.term.points, slope.given
        is_number = self.symbol == "s" or isinstance(self.given, ufl.Constant)
        values = number_in(given) if is_number else points.sample(slope)
        change.add("load", -points.whole_load(values * self._rates))

    def weights(self, sensitivity: Sensitivity, slope: Field, degree: int) -> Iterator[Weights]:
        points = self.term.points
        values = -points.weights * points.read(sensitivity.load) * self._rates
        yield Weights(self.discretization.cells.owned, *points.by_cells(values)).times(slope)

    @property
    def _rates(self) -> Floats:
        return self.term.slopes_in(self.symbol, self.state)
