"""Averages the nonlinear term over the cells in which its formula has a feature in space.

The term keeps its evaluation points. At each, the state is held and g is averaged over x with the
cell's linear basis as weights. Those are positive, so a monotone term stays monotone.
"""

import ast
from collections.abc import Iterator, Mapping

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.formula import Formula, find_variables
from fracopt.fem.nonlinear.points import Points
from fracopt.fem.quadrature.feature_rule import (
    add_trees,
    create_subdivider,
    find_rough_cells,
    has_features,
)
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.mesh.cells import Cells

_AXES = frozenset("xyz")


class SpatialDependence:
    """How a nonlinear term's formula depends on x, y and z.

    Attributes:
        is_moving: Whether the position of a feature may depend on t.
        parts: The largest branches that depend on the position, but not on u or a field.
        formula: One that has the features of the whole formula, without u or a field.
    """

    def __init__(self, formula: Formula) -> None:
        self.is_moving = any(map(_is_moving, _find_parts(formula.tree, {"t"})))
        allowed = {"t"} if self.is_moving else set()
        parts = {ast.dump(part): part for part in _find_parts(formula.tree, allowed)}
        self.parts = [formula.part(part) for part in parts.values()]
        # The parts miss the peak of u/(1e-8 + x^2), and the full tree a branch that u selects.
        substituted = _replace_unknowns(formula.tree, allowed)
        self.formula = formula.part(add_trees([substituted, *parts.values()]))


class CellAverages:
    """The samples from which the term at time `t` is averaged. Building it is collective."""

    def __init__(
        self, cells: Cells, points: Points, dependence: SpatialDependence, s: float, t: float
    ) -> None:
        self._indices = np.zeros(0, int)
        if not has_features(cells, dependence.formula, s, t):
            return
        rough = cells.owned[find_rough_cells(cells, cells.owned, dependence.formula, (s, t))]
        subrules = create_subdivider(cells, rough, dependence.formula, (s, t))(rough)
        if not len(rough):
            return
        sample_cells, x, moments = _merge_samples(cells, subrules, dependence, (s, t))
        # A row of `numbers` has 0 for a node without an evaluation point.
        reference, numbers = points.by_cells(np.arange(1.0, len(points.weights) + 1))
        weights = moments @ cells.linear.basis(reference).T
        samples, columns = np.nonzero(numbers[sample_cells] * weights > 0)
        self._indices = numbers[sample_cells[samples], columns].astype(int) - 1
        self._x, self._weights = x[:, samples], weights[samples, columns]
        self._targets, self._groups = np.unique(self._indices, return_inverse=True)

    def apply(self, formula: Formula, variables: Mapping[str, Floats], values: Floats) -> Floats:
        """Return the `values` of `formula` for `variables`, with averages on the rough cells."""
        if not len(self._indices):
            return values
        sampled = {
            name: variable[self._indices] if variable.ndim else variable
            for name, variable in variables.items()
            if name not in _AXES
        }
        values = values.copy()
        with np.errstate(all="ignore"):
            terms = self._weights * formula.with_values(self._x, sampled)
        values[self._targets] = np.bincount(self._groups, terms)
        return values


def _merge_samples(
    cells: Cells,
    subrules: Iterator[Subrule],
    dependence: SpatialDependence,
    s_and_t: tuple[float, float],
) -> tuple[Indices, Floats, Floats]:
    """Return each sample's cell and point, and its fraction of each linear function's integral.

    Points of a cell at which all parts agree are merged, so an indicator leaves two samples.
    """
    columns = []
    for subrule in subrules:
        basis = cells.linear.basis(subrule.reference.reshape(-1, cells.dimension))
        point_cells = subrule.cells.repeat(subrule.weights.shape[1])
        columns.append(
            np.vstack([point_cells, subrule.x.reshape(3, -1), basis.T * subrule.weights.ravel()])
        )
    point_cells, x, moments = np.split(np.hstack(columns), [1, 4])
    keys = np.vstack([*(part(x, *s_and_t) for part in dependence.parts), point_cells])
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.r_[True, (keys[:, order[1:]] != keys[:, order[:-1]]).any(axis=0)])
    sample_cells = point_cells[0, order[starts]].astype(np.int32)
    moments = np.add.reduceat(moments[:, order], starts, axis=1)
    integrals = np.array([np.bincount(sample_cells, row)[sample_cells] for row in moments])
    return sample_cells, x[:, order[starts]], (moments / integrals).T


def _find_parts(node: ast.AST, allowed: set[str]) -> Iterator[ast.expr]:
    """Yield the largest branches that use a coordinate, and otherwise only `allowed` variables."""
    stack = [node]
    while stack:
        variables = find_variables(node := stack.pop())
        if isinstance(node, ast.expr) and variables & _AXES:
            if variables <= _AXES | allowed:
                yield node
            else:
                stack += ast.iter_child_nodes(node)


def _is_moving(part: ast.expr) -> bool:
    """Whether t and a coordinate meet in anything but a sum or a product."""
    return any(
        not isinstance(getattr(node, "op", None), ast.Add | ast.Sub | ast.Mult | ast.USub)
        and "t" in (variables := find_variables(node))
        and bool(variables & _AXES)
        for node in ast.walk(part)
    )


def _replace_unknowns(node: ast.expr, allowed: set[str]) -> ast.expr:
    """Return the tree with 1 for each branch without a coordinate that has other variables."""
    variables = find_variables(node)
    if variables <= _AXES | allowed:
        return node
    if not variables & _AXES:
        return ast.Constant(1)

    def replace(child: object) -> object:
        if isinstance(child, list):
            return [*map(replace, child)]
        return _replace_unknowns(child, allowed) if isinstance(child, ast.expr) else child

    return type(node)(**{key: replace(child) for key, child in ast.iter_fields(node)})  # type: ignore[arg-type]
