"""The finer space of the error estimate."""

import ast
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, names_in
from fracopt.base.parallel import largest, total, unwarned
from fracopt.base.settings import CELLS, FACETS, FORMULA
from fracopt.drivers.accuracy.anisotropy import halved
from fracopt.drivers.accuracy.interfaces import fit_to_interfaces
from fracopt.drivers.model import Model
from fracopt.fem.diffusion import Diffusion, Harmonic
from fracopt.fem.fields.carried import CarriedField
from fracopt.fem.fields.field import Field
from fracopt.fem.fields.visit import Place, entries
from fracopt.fem.nonlinear.averaging import SpatialDependence
from fracopt.fem.quadrature.hidden import Hidden, measure_formula, measure_source
from fracopt.mesh.capacity import cells_that_fit, cost_of_degree
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import cells_across, find_cells_with_split_facets
from fracopt.mesh.polynomials import lagrange
from fracopt.mesh.refinement.bisection import Bisection, divisible
from fracopt.mesh.refinement.cross_points import closing_in, cross_points
from fracopt.mesh.refinement.descent import Descent
from fracopt.mesh.refinement.grading import graded_edges, grading_power

# A solution may be even or odd about a cell's centre, and one more degree then adds nothing. On
# hexahedra two more would cost more than halving.
_FURTHER_DEGREES = {
    "interval": 2,
    "triangle": 1,
    "quadrilateral": 2,
    "tetrahedron": 1,
    "hexahedron": 0,
}
_MOST_CUTS = 6
_NODES_PER_CUT = 6
# By dimension, how often cells across a jump are bisected.
_BISECTIONS = {1: 4, 2: 4, 3: 3}
# Cells close in on a small feature until linear functions miss this share of what they did.
_HALVINGS_AT_FEATURES, _LEFT_HIDDEN = 10, 0.2


class ReferenceMesh:
    """Every edge is halved, or the degree raised. Cells are cut where that would show too little.

    Attributes:
        raises_degree: By how much, or 0 if the edges are halved.
    """

    def __init__(self, model: Model, coarse: GroupedMesh) -> None:
        self._coarse, self.raises_degree = coarse, _raises_degree(model, coarse)
        self._steps: list[Descent] = [] if self.raises_degree else halved(model, coarse)
        if coarse.cells.simplices:
            self._close_in_on_cross_points(model)
            self._steps += fit_to_interfaces(model, self._finest, bool(self.raises_degree))
            step_count = len(self._steps)
            self._follow_jumps(model)
            if len(self._steps) > step_count:
                self._steps += fit_to_interfaces(model, self._finest)
            self._close_in_on_features(model)
        self.fine = self._finest.of_degree(coarse.cells.degree + self.raises_degree)

    @property
    def _finest(self) -> GroupedMesh:
        return self._steps[-1].fine if self._steps else self._coarse

    def transfer(self, values: Floats) -> Floats:
        for step in self._steps:
            values = step.transfer(values)
        return self.fine.cells.element.interpolated(values)

    def sums_by_parent(self, values: Floats) -> Floats:
        for step in reversed(self._steps):
            values = step.sums_by_parent(values)
        return values

    def surplus(self, node_values: Floats) -> Floats:
        """Return what a function on the fine cells has beyond its coarser interpolant."""
        cells, values = self.fine.cells, node_values
        if cells.degree > 1:
            lower = lagrange(cells.name, cells.degree - max(self.raises_degree, 1)).interpolated(
                values
            )
            return node_values - cells.element.interpolated(lower)
        for step in reversed(self._steps):
            values = step.at_coarse_corners(values)
        return node_values - self.transfer(values)

    def _close_in_on_cross_points(self, model: Model) -> None:
        nodes, corners = self._finest.vertices, cross_points_of(model, self._finest)
        if count := total(nodes.comm, nodes.sum_at(nodes.of_cells[corners]) > 0):
            affordable = max(nodes.global_count, 10_000) / (_NODES_PER_CUT * count)
            self._steps += closing_in(self._finest, corners, int(min(_MOST_CUTS, affordable)))

    def _follow_jumps(self, model: Model) -> None:
        """Halving the cells may leave a region's edge, or a jump, just as misplaced as it was."""
        regions, affordable = model.cell_regions(), max(self._finest.cells.global_count / 4, 10_000)
        for _ in range(_BISECTIONS[self._finest.cells.dimension]):
            fine = self._finest
            given = Harmonic(model.resolved_on(fine).coefficients.diffusion)
            marked = Diffusion(fine, given, "diffusion", model.s).jumps
            for region in regions:
                marked |= cells_across(fine, region, model.s)
            for region in (value for value, place in entries(model) if place.role == FACETS):
                marked |= find_cells_with_split_facets(fine, region, model.s)
            if not 0 < total(fine.comm, marked) <= affordable:
                return
            edges = graded_edges(fine, grading_power(model.s, fine.cells.degree))
            self._steps.append(Bisection(fine, marked & divisible(fine.cells), edges))

    def _close_in_on_features(self, model: Model) -> None:
        """A feature that is much smaller than the cells looks alike on both meshes."""
        count = self._finest.cells.global_count
        max_cells = count + max(count / 4, 10_000)
        if not model.time:
            self._close_in(model, partial(_measure_hidden_source, model), max_cells)
        for value, place in entries(model):
            is_formula = isinstance(value, str | CarriedField) and place.role not in (CELLS, FACETS)
            if is_formula and place.key not in ("source", "initial", "guess", "diffusion"):
                with suppress(InputError):  # it is defined only where it is used
                    self._close_in(
                        model, partial(_measure_hidden_formula, model, value, place), max_cells
                    )

    def _close_in(
        self, model: Model, measure: Callable[[GroupedMesh], Hidden], max_cells: float
    ) -> None:
        comm, hidden = self._finest.comm, measure(self._finest)
        goal = _LEFT_HIDDEN * total(comm, hidden.squares)
        for _ in range(_HALVINGS_AT_FEATURES * self._finest.cells.dimension * hidden.is_small):
            fine = self._finest
            marked = (hidden.squares > largest(comm, hidden.squares) / 20) & divisible(fine.cells)
            room = max_cells - fine.cells.global_count
            if total(comm, hidden.squares) <= goal or not 0 < total(comm, marked) <= room / 4:
                return
            edges = graded_edges(fine, grading_power(model.s, fine.cells.degree))
            self._steps.append(Bisection(fine, marked, edges))
            hidden = measure(self._finest)


def reference_cost(model: Model, domain: GroupedMesh) -> float:
    """Return how many cells of degree 1 the reference costs, for each cell."""
    cells, raises = domain.cells, _raises_degree(model, domain)
    return cost_of_degree(cells.name, cells.degree + raises) * (1 if raises else 2**cells.dimension)


def cells_with_room_for_reference(model: Model, domain: GroupedMesh) -> float:
    return cells_that_fit(domain.comm, domain.cells.name) / reference_cost(model, domain)


def _raises_degree(model: Model, domain: GroupedMesh) -> int:
    """That is far cheaper. But a control in time is constant on each cell, at any degree."""
    is_halved = domain.cells.degree == 1 or (model.time and model.control)
    return 0 if is_halved else _FURTHER_DEGREES[domain.cells.name]


def _measure_hidden_source(model: Model, domain: GroupedMesh) -> Hidden:
    with unwarned():
        return measure_source(domain.vertices, source_on(model, domain.of_degree(1)))


def _measure_hidden_formula(model: Model, value: Any, place: Place, domain: GroupedMesh) -> Hidden:
    """For one of the model's `entries`, at the last time. Boundary data counts only there."""
    domain = domain.of_degree(1)
    selected, vertices = domain.cells.owned, domain.vertices
    if isinstance(value, CarriedField):
        value = value.on(domain)
    elif place.role == FORMULA:
        formula = Formula(value, place.key, names_in(value))
        value = ast.unparse(SpatialDependence(formula).formula.tree)
    if "boundary" in place.path:
        facet_counts = vertices.sum_at(vertices.of_facets(domain.boundary))
        selected = selected[vertices.on_cells(facet_counts).any(axis=1)]
    with unwarned():
        field = Field(domain, value, place.key, model.s, timed=True)
        return measure_formula(field.at(model.time.end if model.time else 0.0), selected)


def source_on(model: Model, domain: GroupedMesh) -> Field:
    return Field(domain, model.resolved_on(domain).source, "source", model.s)


def cross_points_of(model: Model, domain: GroupedMesh) -> Mask:
    if domain.cells.name == "triangle":
        given = model.resolved_on(domain).coefficients.diffusion
        diffusion = Diffusion(domain, given, "diffusion", model.s)
        # The samples of an unresolved barrier look like a checkerboard.
        if diffusion.constant is None and not diffusion.has_unresolved_barrier:
            return cross_points(domain, diffusion.largest_on_cells())
    return np.zeros(domain.vertices.of_cells.shape, bool)
