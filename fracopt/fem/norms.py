"""Distances between discrete functions, or from one to a given field."""

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.derivative import derivative
from fracopt.base.parallel import shared_errors, total
from fracopt.fem.clipped import Clipped
from fracopt.fem.cutcells import cut_quadrature
from fracopt.fem.diffusion import compute_metrics
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import create_cell_rule
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.mesh.cells import Cells, chunks

# A field's gradient is a central difference over this share of the cell.
_STEP = 1e-4
# Of the basis at the quadrature points, at a time.
_ENTRIES = 2**19


def state_errors(cells: Cells, state: Floats, truth: Floats | Field, s: float) -> dict[str, float]:
    """Return the L², H¹ and Hˢ errors of a function that is given at the nodes of the cells.

    The last is the paper's estimate by interpolation between the other two, and needs s ≤ 1.
    """
    rule = (
        cells.rule
        if isinstance(truth, Field) or not cells.affine
        else cells.quadrature(2 * cells.degree)
    )
    points = rule[0]
    basis, slopes = cells.basis(points), cells.element.gradients(points)

    def squares(chunk: Indices, error: Floats, error_slopes: Floats) -> Floats:
        tangents = cells.tangents(chunk, points)
        metric = np.linalg.inv(np.einsum("axcq,bxcq->cqab", tangents, tangents))
        gradient = np.einsum("acq,cqab,bcq->cq", error_slopes, metric, error_slopes)
        return np.einsum("kcq,cq->k", [error**2, gradient], cells.weights(chunk, rule))[None]

    def against_field(chunk: Indices, values: Floats) -> Floats:
        values = values.reshape(len(chunk), 2 * cells.dimension + 1, len(points)).swapaxes(0, 1)
        forward, backward = np.split(values[1:], 2)
        own, differences = state[chunk], (forward - backward) / (2 * _STEP)
        return squares(chunk, own @ basis.T - values[0], own @ slopes.swapaxes(1, 2) - differences)

    if isinstance(truth, Field):
        steps = _STEP * np.eye(cells.dimension)
        stencil = np.concatenate([points, *(points + step for step in (*steps, *-steps))])
        rough_cells, rough_squares = _integrate_rough_errors(state, truth)
        parts = truth.map(np.setdiff1d(cells.owned, rough_cells, True), stencil, against_field)
        parts = np.vstack([parts, rough_squares])
    else:
        errors = ((chunk, state[chunk] - truth[chunk]) for chunk in chunks(cells.owned))
        by_chunk = [squares(c, e @ basis.T, e @ slopes.swapaxes(1, 2)) for c, e in errors]
        parts = np.concatenate(by_chunk)
    l2, h1 = total(cells.comm, parts[:, 0]) ** 0.5, total(cells.comm, parts) ** 0.5
    interpolated = {"state_hs": l2 ** (1 - s) * h1**s} if s <= 1 else {}
    return {"state_l2": l2, "state_h1": h1} | interpolated


def _integrate_rough_errors(state: Floats, truth: Field) -> tuple[Indices, Floats]:
    """Return the cells with a formula's feature, and the squared errors of value and gradient."""
    cells, formula = truth.cells, truth.formula
    if formula is None:
        return cells.owned[:0], np.zeros((0, 2))

    def integrand(subrule: Subrule, values: Floats) -> Floats:
        points, shape = subrule.reference.reshape(-1, cells.dimension), values.shape
        tangents = cells.map_at(subrule.cells.repeat(shape[1]), points, 1)[1:]
        gradient = [part(subrule.x.reshape(3, -1), *truth.s_and_t) for part in derivatives]
        table = cells.element.gradients(points).reshape(cells.dimension, *shape, -1)
        slopes = np.einsum("apqi,pi->apq", table, state[subrule.cells]).reshape(len(table), -1)
        slopes -= np.einsum("axp,xp->ap", tangents, np.nan_to_num(gradient))
        gradient_errors = np.einsum("ap,abp,bp->p", slopes, compute_metrics(tangents, None), slopes)
        errors = (subrule.interpolate(state[subrule.cells]) - values) ** 2
        return np.einsum("kpq,pq->pk", [errors, gradient_errors.reshape(shape)], subrule.weights)

    derivatives = [derivative(formula, axis) for axis in "xyz"]
    rule = create_cell_rule([truth], cells.owned, snap=True)
    return rule.cells, rule.integrate(integrand, (2,))


def control_error(cells: Cells, control: Clipped, truth: Clipped | Field) -> float:
    return total(cells.comm, squared_distances(cells, control, truth)) ** 0.5


def squared_distances(cells: Cells, control: Clipped, truth: Clipped | Field) -> Floats:
    """Return the squared L² distance on each cell, integrated piece by piece between the kinks."""
    discrete = isinstance(truth, Clipped)
    degree = cells.product_degree if discrete and cells.affine else cells.rule_degree
    squares = np.zeros(len(cells.owned))
    with shared_errors(cells.comm):
        for chunk in chunks(cells.owned, _ENTRIES // (len(cells.rule[1]) * cells.element.size) + 1):
            true_kinks = truth.kinks(chunk) if isinstance(truth, Clipped) else []
            points = cut_quadrature(cells, chunk, control.kinks(chunk) + true_kinks, degree)
            if isinstance(truth, Clipped):
                true_values = truth.at(points)
            else:
                true_values = truth.at_points(points.cells, points.places(cells))
            parts = points.weights * (control.at(points) - true_values) ** 2
            squares += np.bincount(points.cells, parts, len(squares))
    return squares
