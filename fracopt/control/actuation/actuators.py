"""A control that is a sum of given shapes, whose amplitudes are the unknowns."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import largest, smallest
from fracopt.control.actuation.interface import Shown
from fracopt.control.data import ControlData
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.maps.rescaled import RescaledMap
from fracopt.control.maps.stored_responses import StoredResponsesMap
from fracopt.control.problem import Solution
from fracopt.control.spaces.amplitudes import Amplitudes, Shapes
from fracopt.control.spaces.interface import ControlSpace, VectorSpace
from fracopt.control.spaces.piecewise_in_time import SamplingInTime
from fracopt.control.spaces.sampling import Control
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.clipped import Clipped
from fracopt.fem.fields.field import Field
from fracopt.rules.stepping import SDIRK2

# So many stationary responses are stored, even if an optimiser might do with fewer applications.
_HANDFUL = 24
# In time it takes one for each actuator and step, which only bounds on the state repay.
_MOST_IN_TIME = 400


class Actuators:
    """An `Actuation`. In time the amplitudes are constant on each step."""

    def __init__(self, data: ControlData, grid: TimeGrid | None) -> None:
        self._data, self._grid, self._fields = data, grid, data.lists["actuators"]
        self._shapes = shapes = Shapes(data.equation.discretization, self._fields, data.region)
        if not (square := float(np.linalg.eigvalsh(shapes.products)[-1])) > 0:
            raise InputError("Every actuator is 0 wherever the control acts.")
        self.strength = data.nodes.comm.bcast(square**0.5)
        lower, upper = self._bounds("lower", -np.inf), self._bounds("upper", np.inf)
        if (crossed := lower - upper > 1e-14 * (np.abs(lower) + np.abs(upper))).any():
            step, number = np.argwhere(crossed)[0]
            raise InputError(
                f"lower must not exceed upper, but for actuator {number + 1} they are "
                f"{lower[step, number]:g} and {upper[step, number]:g}."
            )
        lower, upper = np.minimum(lower, upper)[:, shapes.own], upper[:, shapes.own]
        one = Amplitudes(shapes, lower[0], upper[0])
        sampling = one if grid is None else SamplingInTime(one, grid.lengths, lower, upper)
        self.space: ControlSpace = VectorSpace(sampling, data.settings.sparsity)
        self._steps = steps = grid.steps if grid else 1
        count, nodes = steps * len(self._fields), data.nodes
        fits = 100 * count * steps * nodes.global_count < free_bytes(nodes.comm)
        self._stores_in_time = data.settings.bounds_state and count <= _MOST_IN_TIME and fits
        self._stored: tuple[SolutionMap, SolutionMap] | None = None

    def applications(self, expected: float) -> float:
        return self._steps * len(self._fields) + 2 if self._stores(expected) else expected

    def seen_through(self, solution_map: SolutionMap, expected: float) -> SolutionMap:
        """Stored responses serve every μ."""
        if self._stored is not None and self._stored[0] is solution_map:
            return self._stored[1]
        if not self._stores(expected):
            return RescaledMap(solution_map, of_controls=self.strength)
        self._stored = None  # its memory is needed
        stored = StoredResponsesMap.of(
            solution_map, np.kron(np.eye(self._steps), self._shapes.loads)
        )
        self._stored = solution_map, RescaledMap(stored, of_controls=self.strength)
        return self._stored[1]

    def whole_adjoint(self, seen: Floats, solve: Callable[[], Floats]) -> Floats:
        return seen if self._stored is None else solve()

    def by_cell(self, control: Control) -> dict[str, Floats]:
        return {"control": control.sampling.cell_means(control.values)}

    def shown(self, control: Control, adjoint: Floats, mu: float) -> Shown:
        nodes, acts = self._data.nodes, self._data.region
        values = np.zeros(nodes.of_cells.shape)
        for amplitude, field in zip(self._amplitudes(control)[0], self._fields, strict=True):
            values[acts] += amplitude * field.node_values(nodes.cells.owned[acts])
        return Shown({}, self.by_cell(control), {"control": Clipped(values)})

    def report(self, solution: Solution, control: Control) -> None:
        summary, rows = solution.result.summary, self._amplitudes(control)
        squares = np.maximum(((rows @ self._shapes.products) * rows).sum(axis=1), 0)
        if self._grid is None:
            summary.update(amplitudes=rows[0].tolist(), control_l2=float(squares[0]) ** 0.5)
            return
        summary.update(
            amplitudes=rows.tolist(), control_l2=float(self._grid.lengths @ squares) ** 0.5
        )
        for entry, square in zip(summary["time_history"], (squares[0], *squares), strict=True):
            entry["control_l2"] = float(square) ** 0.5

    def _stores(self, expected: float) -> bool:
        if self._grid is None:
            return len(self._fields) <= max(expected, _HANDFUL)
        return self._stores_in_time

    def _amplitudes(self, control: Control) -> Floats:
        """Return a row for each step, on every rank."""
        return self._data.nodes.comm.bcast(control.values).reshape(-1, len(self._fields))

    def _bounds(self, name: str, unbounded: float) -> Floats:
        """Return each actuator's mean on each step."""
        count, grid = len(self._fields), self._grid
        bounds = self._data.lists.get(name, [self._data.fields.get(name)])
        if name in self._data.lists and len(bounds) != count:
            raise InputError(f"{name} has {len(bounds)} entries, and there are {count} actuators.")

        def means(bound: Field | None) -> Floats:
            if bound is None or grid is None or not bound.uses_t:
                return np.full(grid.steps if grid else 1, _number(bound) if bound else unbounded)
            stages = [
                [_number(bound.at(t)) for t in grid.stage_times(n)] for n in range(grid.steps)
            ]
            first, last = np.transpose(stages)
            return first + SDIRK2.weights[1] * (last - first)

        columns = np.transpose([*map(means, bounds)])
        return np.broadcast_to(columns, (len(columns), count))


def _number(bound: Field) -> float:
    if bound.constant is not None:
        return bound.constant
    cells = bound.cells
    values = bound.values(cells.owned, cells.probes)
    if (low := smallest(cells.comm, values)) != largest(cells.comm, values):
        raise InputError(
            f"{bound.name} bounds an amplitude, so it cannot vary in space. Give a number, or a "
            "list with one for each actuator."
        )
    return low
