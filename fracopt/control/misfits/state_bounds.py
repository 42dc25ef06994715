"""Bounds on the state at the nodes, and in time at the end of each step."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, largest, smallest
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.term import Term
from fracopt.control.problem import Solution
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import compute_nodal_minima
from fracopt.mesh.cells import describe

_NAMES = "state_lower", "state_upper"
# Bounds are sampled just inside the cells. Samples at these fractions of the way from a node to the
# cell's centre show the error of that.
_DEPTHS = 1e-9, 1e-6
_ROUNDING = 1e-13
# The initial value may pass a bound by this fraction of its variation, as an interpolant does.
_INITIAL_EXCESS = 0.01


class StateBounds(Term):
    """They cost nothing. An interior point method enforces them.

    Attributes:
        rows, lengths: The state's rows that are bounded, and the time that each stands for.
        lower, upper: A row for each of those. They are infinite at the Dirichlet nodes.
    """

    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        self.discretization, self._nodes = data.equation.discretization, data.nodes
        self._given = [data.fields.get(name) for name in _NAMES]
        self.is_quadratic = not any(self._given)
        if self.is_quadratic:
            return
        self.rows, self.lengths = dynamics.ends
        self.times, self._is_timed = dynamics.times[self.rows], data.time is not None
        walls, is_free = self._wall_values(), self.discretization.extend(1.0) > 0
        self._is_free_in_cell = data.nodes.on_cells(1.0 * is_free) > 0
        lower, upper = self._sample(self.times)
        errors = self._estimate_sampling_errors()
        rounding = _ROUNDING * largest(data.nodes.comm, np.abs(walls))
        for name, excess, error in zip(_NAMES, (lower - walls, walls - upper), errors, strict=True):
            self._refuse(
                excess,
                np.where(is_free, np.inf, error + rounding),
                f"the Dirichlet value passes {name}",
            )
        self._refuse(lower - upper, errors.sum(axis=0), "state_lower exceeds state_upper")
        if self._is_timed:
            self._validate_initial(data.initial)
            lower, upper = self._tighten_at_jumps(lower, upper)
        self.lower, self.upper = np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf)

    def bounded(self, state: Floats) -> Floats:
        """Return the bounded rows of a nodal state."""
        return state.reshape(self.rows[-1] + 1, self._nodes.count)[self.rows]

    def excess(self, bounded: Floats) -> Floats:
        """Return by how much these rows lie above the upper bound, or below the lower if < 0."""
        return bounded - np.clip(bounded, self.lower, self.upper)

    def worst(self, amounts: Floats) -> tuple[float, str]:
        """Return the largest of some amounts for the bounded rows, and where it is."""
        nodes, most = self._nodes, largest(self._nodes.comm, amounts)
        row = int(smallest(nodes.comm, np.nonzero(amounts == most)[0].astype(float)))
        cell, node = np.nonzero(nodes.on_cells((amounts[row] == most) * 1.0))
        x = nodes.cells.points(nodes.cells.owned[cell[:1]], nodes.cells.element.points)
        places = np.hstack(nodes.comm.allgather(x[:, : len(cell[:1]), node[:1]].reshape(3, -1)))
        return most, describe(places[:, 0]) + f" and t = {self.times[row]:g}" * self._is_timed

    def report(self, solution: Solution, state: Floats) -> None:
        if self.is_quadratic:
            return
        comm, excess = self._nodes.comm, self.excess(self.bounded(state))
        solution.result.summary["state_violation"] = largest(comm, np.abs(excess))

    def _tighten_at_jumps(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The state is continuous in time, so at a step end the limit from the right holds too."""
        if not any(bound and bound.uses_t for bound in self._given):
            return lower, upper
        times = self.times + 2e-8 * self.lengths + 32 * np.spacing(self.times)
        later_lower, later_upper = self._sample(np.append(times[:-1], self.times[-1]))
        return np.maximum(lower, later_lower), np.minimum(upper, later_upper)

    def _validate_initial(self, initial: Field) -> None:
        """No control moves the state in no time, so the cost would grow with the step count."""
        nodes, cells = self._nodes, self._nodes.cells.owned
        values = initial.node_values(cells)
        variation = largest(nodes.comm, values) - smallest(nodes.comm, values)
        for bound, sign in zip(self._given, (-1, 1), strict=True):
            if bound is None:
                continue
            first, later = (bound.at(f * self.times[0]).node_values(cells) for f in (1e-12, 1e-3))
            allowed = _INITIAL_EXCESS * variation + np.abs(later - first) + _ROUNDING * abs(values)
            excess = sign * (values - first) * self._is_free_in_cell
            if (max_excess := largest(nodes.comm, excess * (excess > allowed))) > 0:
                raise InputError(
                    f"The bounds on the state are infeasible: time.initial passes {bound.name} by "
                    f"{max_excess:.3g}. Let the bound begin later, as in "
                    f"'where(t > {self.times[0]:.3g}, ..., {sign}e30)'."
                )

    def _estimate_sampling_errors(self) -> Floats:
        """Return by how much each bound may pass a value that it only touches."""
        cells = self._nodes.cells

        def evaluate(depth: float, bound: Field, sign: int) -> Floats:
            points = cells.element.points + depth * (cells.centre - cells.element.points)
            return sign * bound.values(cells.owned, points)

        samples = [self._sample(self.times, partial(evaluate, depth)) for depth in _DEPTHS]
        shallow, deep = np.nan_to_num(samples, posinf=0, neginf=0)
        return np.abs(deep - shallow) + _ROUNDING * np.abs(shallow)

    def _sample(
        self, times: Floats, evaluate: Callable[[Field, int], Floats] | None = None
    ) -> tuple[Floats, Floats]:
        """Where a bound jumps at a node, the tighter side holds.

        `evaluate` returns a sign times a bound, at the nodes of each cell.
        """
        nodes, shape = self._nodes, (len(times), self._nodes.count)
        evaluate = evaluate or partial(compute_nodal_minima, is_free=self._is_free_in_cell)

        def compute_minima(bound: Field | None, sign: int) -> Floats:
            if bound is None or bound.constant is not None:
                return np.broadcast_to(
                    np.inf if bound is None else sign * (bound.constant or 0), shape
                )
            values = (evaluate(bound.at(t), sign) for t in (times if bound.uses_t else times[:1]))
            return np.broadcast_to([nodes.least_at(nodes.of_cells, row) for row in values], shape)

        return -compute_minima(self._given[0], -1), compute_minima(self._given[1], 1)

    def _wall_values(self) -> Floats:
        if (boundary := self.discretization.moving_boundary) is None:
            return self.discretization.boundary_values
        return np.array([*map(boundary.values_at, self.times)])

    def _refuse(self, excess: Floats, allowed: Floats, what: str) -> None:
        if anywhere(self._nodes.comm, excess > allowed):
            max_excess, location = self.worst(np.where(excess > allowed, excess, 0))
            raise InputError(
                f"The bounds on the state are infeasible: at {location}, {what} by "
                f"{max_excess:.3g}."
            )
