"""Integrates a field against the basis: by the cells' rule, and finer where that would not do."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.formula import Formula
from fracopt.base.parallel import anywhere, largest, shared_errors, total, warn_once
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.by_samples import NOTICEABLE, SampleInspector, null_rules
from fracopt.fem.quadrature.feature_rule import (
    compute_cell_boxes,
    create_subdivider,
    get_evaluator,
    get_formula,
    round_to_power_of_two,
)
from fracopt.fem.quadrature.features import Boxes, Features, get_features
from fracopt.fem.quadrature.from_ufl import Restated, conditions_in
from fracopt.fem.quadrature.subdivision import Values, generate_subrules, integrate_subrules
from fracopt.mesh.cells import chunks
from fracopt.mesh.nodes import Nodes

# The pieces that may ask to be divided in one round: in all cells, and if sampled in one.
_FORMULA_PIECES = 2**16
_SAMPLED_PIECES, _SAMPLED_PIECES_A_CELL = 2**14, 2**7
# Up to so many cells, a callable that is constant in time is also asked beside their corners.
_FEW_CELLS = 2**15
# Smooth data that a polynomial misses by less than this share of its variation is resolved.
_RESOLVED = 0.04
# In time, so many consecutive cells are searched for features at once.
_RUN = 8


@dataclass
class Integrals:
    """Over each of some cells.

    Attributes:
        moments: Of the field times each basis function.
        rough: The rows of the cells that were divided.
        squares: Of the field's square, over those.
        may_hide: Whether the field could have a feature that was not found.
    """

    moments: Floats
    rough: Indices
    squares: Floats
    may_hide: bool = False

    @classmethod
    def plain(cls, moments: Floats) -> Integrals:
        return cls(moments, np.zeros(0, np.int32), np.zeros(0))


class Integrator:
    """All its methods are collective.

    Attributes:
        unseen: The names of fields that came out as 0, with no proof that they are.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._cells, self._comm = nodes, nodes.cells, nodes.comm
        self._basis = self._cells.basis(self._cells.rule[0])
        self.unseen: set[str] = set()

    def __call__(self, field: Field, chosen: Indices | None = None) -> Integrals:
        """Integrate over all own cells, or the chosen, and warn if a formula comes to nothing."""
        leaves = field.leaves(self._cells.owned if chosen is None else chosen)
        parts = [self._of_leaf(leaf, cells) for cells, leaf in leaves]
        found = parts[0]
        if len(parts) > 1:
            order = np.concatenate([cells for cells, _ in leaves])
            rough_cells = [c[p.rough] for (c, _), p in zip(leaves, parts, strict=True)]
            found = Integrals(
                np.concatenate([part.moments for part in parts])[np.argsort(order)],
                np.searchsorted(np.sort(order), np.concatenate(rough_cells)),
                np.concatenate([part.squares for part in parts]),
            )
        if not anywhere(self._comm, found.moments):
            for (_, leaf), part in zip(leaves, parts, strict=True):
                self._report_zero(leaf, anywhere(self._comm, part.may_hide))
        return found

    def _of_leaf(self, field: Field, cells: Indices) -> Integrals:
        if formula := get_formula(field):
            return self._by_formula(field, cells, formula)
        if field.opaque:
            return self._by_samples(field, cells, field.at_points)
        if isinstance(field.given, ufl.core.expr.Expr) and conditions_in(field.given):
            if (restated := Restated(field.given, field.name)).formula:
                return self._by_samples(field, cells, restated)
            self._warn_of_staircase(field)
        return Integrals.plain(field.map(cells, self._cells.rule[0], self._by_rule))

    def _by_rule(self, cells: Indices, values: Floats) -> Floats:
        rule = self._cells.rule
        if self._cells.affine:
            # With the cells along the rows, BLAS is several times faster on so narrow a product.
            moments = (self._basis.T * rule[1] / rule[1].sum()) @ values.T
            return (moments * self._cells.volumes[cells]).T
        return (values * self._cells.weights(cells, rule)) @ self._basis

    def _by_formula(self, field: Field, cells: Indices, formula: Formula) -> Integrals:
        features, (s, t) = get_features(formula), field.s_and_t
        moments = field.map(cells, self._cells.rule[0], self._by_rule)
        suspects = np.arange(len(cells))
        if field.uses_t and moments.any():
            suspects = np.flatnonzero(self._in_suspect_runs(features, s, t)[cells // _RUN])
        marked, doubtful, nonzero = [], [], len(suspects) < len(cells)
        for chunk in chunks(cells[suspects]):
            low, high = (
                self._kept_boxes.take(chunk, 2)
                if field.uses_t
                else compute_cell_boxes(self._cells, chunk)
            )
            enclosure = features.on(boxes := Boxes(low, high, s, t))
            nowhere = np.zeros(len(chunk), bool)
            marked.append(reduce(np.logical_or, enclosure.marks.values(), nowhere))
            doubtful.append(nowhere | boxes.doubtful)
            nonzero = nonzero or any((nowhere | (end != 0)).any() for end in enclosure.bounds)
        field.require_finite(cells[suspects[np.concatenate(doubtful)]])
        rough = suspects[np.concatenate(marked)]
        if not anywhere(self._comm, len(rough)):
            return Integrals(moments, rough, np.zeros(0), nonzero)
        subdivide = create_subdivider(self._cells, cells[rough], formula, (s, t), _FORMULA_PIECES)
        subrules = subdivide(cells[rough])
        with shared_errors(self._comm):
            found = integrate_subrules(self._cells, cells[rough], get_evaluator(field), subrules)
        return _mended(moments, rough, found, nonzero)

    def _by_samples(self, field: Field, cells: Indices, values: Values) -> Integrals:
        thorough = not field.uses_t and self._cells.global_count <= _FEW_CELLS
        moments, roughness, scale = self._sampled(field, cells, thorough)
        marked = roughness > NOTICEABLE * scale if scale else np.full(len(cells), thorough)
        count = total(self._comm, marked)
        # Data that is rough all over, like noise, would take too long, and its errors average out.
        if not 0 < count <= max(_SAMPLED_PIECES, self._cells.global_count / 20):
            return Integrals(moments, cells[:0], np.zeros(0), may_hide=True)
        rough = np.flatnonzero(self._with_neighbours(cells, marked))
        room = _SAMPLED_PIECES / total(self._comm, len(rough))
        most = searched = round_to_power_of_two(room, _SAMPLED_PIECES)
        if scale:
            # A few rough cells may hold a speck, which their first pieces would lose sight of.
            most = round_to_power_of_two(room / 4, _SAMPLED_PIECES_A_CELL)
            searched = round_to_power_of_two(room / count, most)
        with shared_errors(self._comm):
            inspector = SampleInspector(values, scale, 2 / searched)
            subrules = generate_subrules(self._cells, cells[rough], inspector, most)
            found = integrate_subrules(self._cells, cells[rough], values, subrules)
        return _mended(moments, rough, found, may_hide=True)

    def _sampled(
        self, field: Field, cells: Indices, thorough: bool
    ) -> tuple[Floats, Floats, float]:
        """Return the rule's moments, what a polynomial misses in each cell, and the data's size."""
        points, corners = self._cells.rule[0], self._cells.corners
        count, sizes = len(points), [0.0]
        if thorough:
            points = np.vstack([points, corners + 1e-6 * (self._cells.centre - corners)])
        rules = null_rules(self._cells.type, points)

        def judge(chunk: Indices, values: Floats) -> Floats:
            own = values[:, :count]
            sizes.append(size := max(own.max(initial=0), -own.min(initial=0)))
            missed = np.abs(rules.T @ values.T).max(axis=0)
            some = np.flatnonzero(missed > NOTICEABLE * size)
            missed[some] *= missed[some] > _RESOLVED * np.ptp(values[some], axis=1)
            return np.column_stack([self._by_rule(chunk, own), missed])

        found = field.map(cells, points, judge)
        return found[:, :-1], found[:, -1], largest(self._comm, sizes)

    def _with_neighbours(self, cells: Indices, marked: Mask) -> Mask:
        nodes = self._nodes
        return nodes.on_cells(nodes.sum_at(nodes.of_cells[cells[marked]]))[cells].any(axis=1)

    @cached_property
    def _kept_boxes(self) -> Floats:
        return np.concatenate(
            [compute_cell_boxes(self._cells, chunk) for chunk in chunks(self._cells.owned)], axis=2
        )

    def _in_suspect_runs(self, features: Features, s: float, t: float) -> Mask:
        """A feature in a cell is one in any larger box too, and most of those have none."""
        boxes = Boxes(*self._boxes_of_runs, s, t)
        marks = features.on(boxes).marks.values()
        return reduce(np.logical_or, marks, np.zeros(boxes.low.shape[1], bool) | boxes.doubtful)

    @cached_property
    def _boxes_of_runs(self) -> tuple[Floats, Floats]:
        (low, high), firsts = self._kept_boxes, np.arange(0, len(self._cells.owned), _RUN)
        return np.minimum.reduceat(low, firsts, axis=1), np.maximum.reduceat(high, firsts, axis=1)

    def _report_zero(self, field: Field, may_hide: bool) -> None:
        if may_hide:
            self.unseen.add(field.name)
        # In time, a source may well leave the mesh.
        if field.uses_t or not (formula := get_formula(field)):
            return
        reach = np.where(np.arange(3) < self._cells.mesh.geometry.dim, np.inf, 0)[:, None]
        bounds = get_features(formula).on(Boxes(-reach, reach, *field.s_and_t)).bounds
        if np.any(bounds.low) or np.any(bounds.high):
            warn_once(
                self._comm,
                f"{field.name} is 0 wherever it was evaluated on the mesh, though its formula is "
                "not 0 everywhere. It lies outside the mesh, or is too narrow to integrate. Check "
                "its position, its size and the units.",
            )

    def _warn_of_staircase(self, field: Field) -> None:
        conditions = conditions_in(field.given)
        if not any(ufl.algorithms.analysis.extract_constants(each) for each in conditions):
            return
        _, roughness, scale = self._sampled(field, self._cells.owned, thorough=False)
        if anywhere(self._comm, roughness > NOTICEABLE * scale):
            warn_once(
                self._comm,
                f"{field.name} jumps within cells, and is too long or has operators that keep the "
                "jump from being followed. It is sampled at fixed points, so it changes in steps "
                "with the Constants in its conditions. Give it as a formula or a callable.",
            )


def _mended(moments: Floats, rough: Indices, found: Floats, may_hide: bool) -> Integrals:
    moments[rough] = found[:, :-1]
    return Integrals(moments, rough, found[:, -1], may_hide)
