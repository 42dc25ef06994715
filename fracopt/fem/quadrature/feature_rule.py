"""Quadrature on the cells in which a formula jumps, kinks or varies too fast for the fixed rule."""

import ast
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.formula import Formula
from fracopt.base.parallel import anywhere, shared_errors, total
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.by_formula import FormulaInspector
from fracopt.fem.quadrature.features import Boxes, get_features
from fracopt.fem.quadrature.fitted_cells import FittedCells
from fracopt.fem.quadrature.from_ufl import Restated
from fracopt.fem.quadrature.subdivision import Subrule, Values, generate_subrules
from fracopt.mesh.cells import Cells, chunks

# The subcells that may be divided in one round: in all cells together, and in one cell.
_MAX_SUBCELLS, _MAX_SUBCELLS_PER_CELL = 2**13, 2**11
# The boxes along each axis of the grid that is tested before any cell.
_GRID_SIZE = 12

# Takes a subrule and the fields' values at its points. Returns a row for each row of the subrule.
Integrand = Callable[..., Floats]
_Subdivider = Callable[[Indices], Iterator[Subrule]]
_Part = tuple[Indices, list[Field], _Subdivider]


class Statistics(NamedTuple):
    """Of a field on each of some cells."""

    mean: Floats
    harmonic_mean: Floats
    minimum: Floats
    maximum: Floats


class SubdividedRule:
    """The subrules of the cells or facets with a feature. Its methods are collective.

    Each of the `parts` has some cells, the fields on them, and what generates their subrules.

    Attributes:
        cells: The owned cells with a feature, in ascending order.
        is_empty: Whether no rank has one.
    """

    def __init__(self, mesh_cells: Cells, parts: Sequence[_Part]) -> None:
        self._mesh_cells, self._parts = mesh_cells, parts
        self.cells = np.sort(np.concatenate([mesh_cells.owned[:0], *(part[0] for part in parts)]))
        self.is_empty = not (parts and anywhere(mesh_cells.comm, len(self.cells)))

    def integrate(
        self,
        integrand: Integrand,
        shape: tuple[int, ...],
        rule: tuple[Floats, Floats] | None = None,
    ) -> Floats:
        """Return the sums of `integrand`, of this `shape`, for each of `cells`.

        With a fixed `rule` on the cells, return only what that misses.
        """
        sums = np.zeros((len(self.cells), *shape))
        if self.is_empty:
            return sums
        with shared_errors(self._mesh_cells.comm):
            for cells, fields, generate in self._parts:
                evaluators = [*map(get_evaluator, fields)]
                fixed = Subrule.from_fixed_rule(self._mesh_cells, cells, rule) if rule else ()
                for operation, subrules in ((np.add, generate(cells)), (np.subtract, fixed)):
                    for subrule in subrules:
                        terms = integrand(subrule, *map(subrule.evaluate, evaluators))
                        operation.at(sums, np.searchsorted(self.cells, subrule.cells), terms)
        return sums

    def compute_statistics(self) -> Statistics:
        """For a single field. The harmonic mean is meaningful only if that is positive."""
        minimum, maximum = np.outer([np.inf, -np.inf], np.ones(len(self.cells)))

        def integrand(subrule: Subrule, values: Floats) -> Floats:
            rows = np.searchsorted(self.cells, subrule.cells)
            np.minimum.at(minimum, rows, values.min(axis=1))
            np.maximum.at(maximum, rows, values.max(axis=1))
            powers = np.ones_like(values), values, 1 / np.where(values > 0, values, 1)
            return np.einsum("kpq,pq->pk", powers, subrule.weights)

        with np.errstate(over="ignore"):
            volume, integral, reciprocal = self.integrate(integrand, (3,)).T
        mean = np.clip(integral / volume, minimum, maximum)  # exact for a constant
        return Statistics(mean, volume / reciprocal, minimum, maximum)


def create_cell_rule(
    fields: Sequence[Field], selected: Indices, snap: bool = False
) -> SubdividedRule:
    """Return the rule for the features of `fields` in the `selected` cells. Collective.

    With `snap`, a cell whose corners lie on a curved jump counts as wholly on one side of it. At a
    high contrast, the sliver between the chord and the curve would dominate the cell.
    """
    cells, parts = fields[0].cells, list[_Part]()
    for subset, leaves, formula, s_and_t in find_formulas(fields, selected):
        rough = subset[find_rough_cells(cells, subset, formula, s_and_t)]
        if snap:
            low, high = compute_cell_boxes(cells, rough)
            fitted = FittedCells(cells, rough, get_features(formula), Boxes(low, high, *s_and_t))
            parts.append((fitted.cells_with_slivers, leaves, fitted.generate_subrules))
            rough = rough[~fitted.is_fitted]
        parts.append((rough, leaves, create_subdivider(cells, rough, formula, s_and_t)))
    return SubdividedRule(cells, parts)


def create_subdivider(
    cells: Cells,
    rough: Indices,
    formula: Formula,
    s_and_t: tuple[float, float],
    max_subcells: int = _MAX_SUBCELLS,
) -> _Subdivider:
    """The number of `rough` cells on all ranks limits the subcells of each. Collective."""
    count = max(total(cells.comm, len(rough)), 1)
    limit = round_to_power_of_two(max_subcells / count, _MAX_SUBCELLS_PER_CELL)
    inspector = FormulaInspector(get_features(formula), *s_and_t)
    return lambda selected: generate_subrules(cells, selected, inspector, limit)


def compute_cell_means(field: Field, cells: Indices) -> Floats:
    """Return the mean of `field` on each of the ascending `cells`. Collective."""
    means, rule = field.means(cells), create_cell_rule([field], cells)
    means[np.searchsorted(cells, rule.cells)] = rule.compute_statistics().mean
    return means


def find_hidden_extremes(
    field: Field, cells: Indices, values: Floats
) -> tuple[Indices, Statistics]:
    """Return the rows of `cells` in which `field` has a feature between its nodal `values`."""
    rule = create_cell_rule([field], cells, snap=True)
    rows, statistics = np.searchsorted(cells, rule.cells), rule.compute_statistics()
    is_hidden = exceeds_nodal_range(statistics, values[rows])
    return rows[is_hidden], Statistics(*(column[is_hidden] for column in statistics))


def compute_nodal_minima(field: Field, sign: int, is_free: Mask) -> Floats:
    """Return `sign` times `field` at the nodes of each owned cell. Collective.

    In a cell with a feature between its nodes, those that `is_free` flags get the cell's minimum.
    """
    cells = field.cells.owned
    values = field.require_finite(cells).node_values(cells)
    rows, statistics = find_hidden_extremes(field, cells, values)
    minima = np.minimum(sign * statistics.minimum, sign * statistics.maximum)
    values = sign * values
    values[rows] = np.minimum(values[rows], np.where(is_free[rows], minima[:, None], np.inf))
    return values


def exceeds_nodal_range(statistics: Statistics, values: Floats) -> Mask:
    """Whether the extremes lie outside each row of `values` by more than that row's range."""
    low, high = values.min(axis=1), values.max(axis=1)
    excess = np.maximum(low - statistics.minimum, statistics.maximum - high)
    return excess > high - low + 1e-12 * np.abs(high)


def get_formula(field: Field) -> Formula | None:
    """Return the formula of a field that is no table, if it is one or UFL without Functions."""
    given = field.given
    if isinstance(given, ufl.core.expr.Expr) and not ufl.algorithms.extract_coefficients(given):
        return Restated(given, field.name).formula
    return field.formula


def get_evaluator(field: Field) -> Values:
    """For a field that has point values, or a formula."""
    return field.at_points if field.has_point_values else Restated(field.given, field.name)


def find_formulas(
    fields: Sequence[Field], cells: Indices
) -> Iterator[tuple[Indices, list[Field], Formula, tuple[float, float]]]:
    """Yield subsets of `cells`, the `fields` there, a formula with their features, and s and t.

    A subset is left out if it is smooth, or if a field has a Function in it. Collective.
    """
    for parts in product(*(field.leaves(cells) for field in fields)):
        leaves = [leaf for _, leaf in parts]
        formulas = [formula for leaf in leaves if (formula := get_formula(leaf))]
        if not formulas or not all(leaf.has_point_values or get_formula(leaf) for leaf in leaves):
            continue
        formula = max(formulas, key=lambda formula: formula.uses_t)  # the others do not know t
        if len(formulas) > 1:
            formula = formula.part(add_trees([other.tree for other in formulas]))
        s_and_t = max(leaves, key=lambda leaf: leaf.uses_t).s_and_t
        if has_features(fields[0].cells, formula, *s_and_t):
            yield reduce(np.intersect1d, [subset for subset, _ in parts]), leaves, formula, s_and_t


def add_trees(trees: Sequence[ast.expr]) -> ast.expr:
    return reduce(lambda left, right: ast.BinOp(left, ast.Add(), right), trees)


def has_features(cells: Cells, formula: Formula, s: float, t: float) -> bool:
    """Test a grid of overlapping boxes, of which one contains each cell's box. Collective.

    Its cost does not depend on the mesh, and it clears most smooth formulas.
    """
    low, high = cells.box
    margin = cells.h * (1 if cells.affine else 2 * cells.dimension)
    counts = np.where(high > low, _GRID_SIZE, 1)[:, None]
    starts, step = np.indices(counts[:, 0].tolist()).reshape(3, -1), (high - low)[:, None] / counts
    ends = low[:, None] + np.array([starts * step - margin, (starts + 1) * step + margin])
    if not cells.curved:
        ends = np.clip(ends, low[:, None], high[:, None])
    return bool(get_features(formula).on(Boxes(ends[0], ends[1], s, t)).marks)


def find_rough_cells(
    cells: Cells, selected: Indices, formula: Formula, s_and_t: tuple[float, float]
) -> Mask:
    """Return which of the `selected` cells may contain a feature. Not collective."""
    features, masks = get_features(formula), []
    for chunk in chunks(selected):
        low, high = compute_cell_boxes(cells, chunk)
        marks = features.on(Boxes(low, high, *s_and_t)).marks
        masks.append(reduce(np.logical_or, marks.values(), np.zeros(len(chunk), bool)))
    return np.concatenate(masks)


def compute_cell_boxes(cells: Cells, selected: Indices) -> Floats:
    """Return the ends of the cells' bounding boxes, as (2, 3, cells)."""
    geometry = cells.mesh.geometry
    x = geometry.x.take(geometry.dofmaps[0].take(selected, 0).T, 0)
    low, high = x.min(axis=0).T, x.max(axis=0).T
    if cells.curved:  # a curved cell bulges beyond its nodes
        low, high = low - (high - low) / 4, high + (high - low) / 4
    return np.array([low, high], order="C")


def round_to_power_of_two(count: float, maximum: int) -> int:
    """Round down, so that a limit seldom changes when a feature moves."""
    return min(2 ** int(np.log2(max(count, 1))), maximum)
