"""The misfit of a target on a region.

The target is held as a nodal function and a small remainder. Expanding the square around that
function, and not around 0, keeps an offset or a close fit from cancelling the misfit's digits.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula
from fracopt.base.parallel import dot, shared_errors
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.interface import RowCost
from fracopt.control.misfits.term import Term, running
from fracopt.equations.transient.separation import products
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import create_cell_rule
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.mesh.cells import chunks

_ONE = np.ones(1)


class Target(Term):
    """½‖u − target‖² on the observed cells, integrated over time if there is any."""

    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        self._data, self._fixed = data, {}
        if (target := data.target) is None:
            return
        if target.uses_t:
            self.costs = running(dynamics, _distances_in_time(data, target))
        else:
            fixed = Distance(data, _Split(data, [target]))
            self.costs, self._fixed = running(dynamics, lambda t: fixed), self._at_nodes(target)

    def fields(self, t: float) -> dict[str, Floats]:
        target = self._data.target
        return self._at_nodes(target.at(t)) if target and target.uses_t else self._fixed

    def _at_nodes(self, target: Field) -> dict[str, Floats]:
        """It is 0 away from the observed cells."""
        nodes, cells = self._data.nodes, self._data.observed_cells
        means = nodes.mean_at(nodes.of_cells[cells], target.node_values(cells))
        return {"target": nodes.restrict(means, cells)}


class FinalTarget(Term):
    """(final_weight/2)‖u(end) − final_target‖² on the observed cells."""

    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        if weight := data.settings.final_weight:
            cost = Distance(data, _Split(data, [data.final_target.at(dynamics.end)]))
            self.costs = [RowCost(len(dynamics.times) - 1, weight, cost)]


class Distance:
    """The `StateCost` ½‖u − target‖² on the observed cells, for a sum of shapes times `factors`."""

    def __init__(self, data: ControlData, shapes: _Split, factors: Floats = _ONE) -> None:
        self._discretization, self._mass = data.equation.discretization, data.observed_mass
        self.observes_all, self._shapes, self._factors = data.observed is None, shapes, factors

    def evaluate(self, state: Floats, lifting: Floats) -> tuple[float, Floats]:
        shapes, factors = self._shapes, self._factors
        centre, load = np.dot(factors, shapes.centres), np.dot(factors, shapes.loads)
        distance = state - (centre - lifting)
        observed = self.observe(distance)
        value = dot(self._discretization.comm, distance, observed / 2 - load)
        return max(value + float(factors @ shapes.products @ factors) / 2, 0), observed - load

    def observe(self, state: Floats) -> Floats:
        return self._discretization.times(self._mass, state)


def _distances_in_time(data: ControlData, target: Field) -> Callable[[float], Distance]:
    """Shapes that only grow and fade are integrated once, and kept once."""
    factors, split = [], None
    if terms := target.formula and products(target.formula):
        factors = [Formula(factor, target.name, ["t"]) for factor, _ in terms]
        with suppress(InputError):  # the whole formula will say where, and when
            split = _Split(data, [data.equation.field(shape, target.name) for _, shape in terms])

    def at(t: float) -> Distance:
        values = np.array([factor(np.zeros((3, 1)), target.s, t)[0] for factor in factors])
        if split is not None and np.isfinite(values).all():
            return Distance(data, split, values)
        return Distance(data, _Split(data, [target.at(t)]))

    return at


class _Split:
    """Fields on the observed cells, each as a nodal function and a small remainder.

    Attributes:
        centres, loads: A row for each field: that function, and the load of the remainder.
        products: Of the remainders, in L².
    """

    def __init__(self, data: ControlData, fields: list[Field]) -> None:
        nodes, chosen, count = data.nodes, data.observed_cells, len(fields)
        if count == 1 and fields[0].constant is not None:
            self.centres = np.full((1, nodes.count), fields[0].constant)
            self.loads, self.products = np.zeros((1, nodes.count)), np.zeros((1, 1))
            return
        cells, cell_nodes = nodes.cells, nodes.of_cells[chosen]
        basis, own = cells.basis(cells.rule[0]), np.zeros((count, count))
        to_nodes = np.linalg.pinv(basis).T
        evaluators = [field.require_finite(chosen).bind(cells.rule[0]) for field in fields]
        levels = np.empty((count, len(chosen), 1))
        fitted, loads, jump_loads = np.empty((3, count, *cell_nodes.shape))
        pieces = [
            np.s_[:, rows[0] : rows[-1] + 1] for rows in chunks(np.arange(len(chosen))) if len(rows)
        ]
        # Each cell is fitted by itself, so that a field is evaluated only once.
        with shared_errors(nodes.comm):
            for rows in pieces:
                values = np.array([evaluate(chosen[rows[1]]) for evaluate in evaluators])
                levels[rows] = values[:, :, :1]
                values -= levels[rows]
                fitted[rows] = values @ to_nodes
                values -= fitted[rows] @ basis.T
                weighted = values * cells.weights(chosen[rows[1]], cells.rule)
                loads[rows] = weighted @ basis
                own += np.tensordot(weighted, values, ((1, 2), (1, 2)))
        self.centres = np.array([nodes.mean_at(cell_nodes, each) for each in levels + fitted])
        jumps = (levels - [nodes.with_ghosts(each)[cell_nodes] for each in self.centres]) + fitted
        for rows in pieces:
            weighted = jumps[rows] @ basis.T * cells.weights(chosen[rows[1]], cells.rule)
            jump_loads[rows] = weighted @ basis
        own += np.tensordot(jumps, 2 * loads + jump_loads, ((1, 2), (1, 2)))
        loads += jump_loads
        rule = create_cell_rule(fields, chosen)
        if not rule.is_empty:
            centres = [nodes.on_cells(centre) for centre in self.centres]
            integrand = partial(_integrate_remainders, centres)
            corrections = rule.integrate(integrand, (count, len(basis.T) + count), cells.rule)
            indices = np.searchsorted(chosen, rule.cells)
            loads[:, indices] += corrections[..., :-count].swapaxes(0, 1)
            own += corrections[..., -count:].sum(axis=0)
        self.products = nodes.comm.allreduce(own)
        self.loads = np.array([nodes.sum_at(cell_nodes, moments) for moments in loads])


def _integrate_remainders(centres: list[Floats], subrule: Subrule, *values: Floats) -> Floats:
    """Return each remainder's moments, then its products with all, as (rows, fields, columns)."""
    remainders = np.array(values) - [subrule.interpolate(rows[subrule.cells]) for rows in centres]
    moments = np.stack([*map(subrule.compute_moments, remainders)], axis=1)
    products = np.einsum("apq,bpq->pab", remainders * subrule.weights, remainders)
    return np.concatenate([moments, products], axis=2)
