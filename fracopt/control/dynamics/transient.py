"""The state equation of a control problem in time."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats, stacked
from fracopt.base.errors import InputError
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import Comm, dot, warn_once
from fracopt.control.actuation.kinds import actuation_of
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import ExtraFields
from fracopt.control.dynamics.nonlinear import TrajectoriesInTime, at_rest
from fracopt.control.dynamics.stationary import start_from
from fracopt.control.dynamics.step_planner import StepPlanner
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.maps.transient import TransientMap
from fracopt.control.optimizers.reduced import Iterate
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Start
from fracopt.control.summary import control_figures, state_figures, time_history_entry
from fracopt.control.time_series import Frame, Series
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.forcing import Forcing
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.readings import TimedReadings
from fracopt.equations.transient.stepper import TimeStepper
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors
from fracopt.rules.stepping import SDIRK2

# For a node and a cell, in each step, at the measured peak. An L¹ term doubles TAO's variables.
_BYTES_OF_SPG, _BYTES_OF_OTHERS, _BYTES_IF_SPARSE = (200, 50), (350, 450), (350, 800)
_UNRESOLVED = "and the answer depends on the steps' length unless the control is bounded."


def require_memory_in_time(
    comm: Comm, steps: int, cells: float, nodes: float, each: tuple[int, int] = _BYTES_OF_SPG
) -> None:
    needed, free = steps * (each[0] * nodes + each[1] * cells), free_bytes(comm)
    if needed > free:
        raise InputError(
            f"A control on {cells:,.0f} cells and {steps:,} steps needs about {needed / 2**30:.3g} "
            f"GiB of memory, and {free / 2**30:.3g} GiB are free. Use fewer steps, a coarser mesh, "
            "or more machines."
        )


class Transient:
    """`Dynamics` with a row for t = 0, and one for each stage of each step."""

    def __init__(self, data: ControlData) -> None:
        assert data.time is not None
        self._time, self._nodes = time, nodes = data.time, data.nodes
        grid = data.grid or TimeGrid.equal(time)
        mesh_sizes = nodes.cells.global_count, nodes.global_count
        require_memory_in_time(nodes.comm, grid.steps, *mesh_sizes)
        self._forcing = Forcing(data.equation, data.source, data.initial, grid)
        # With a tolerance the equal steps only serve to check the data.
        if data.grid is None and time.tolerance is None:
            grid = StepPlanner(data, data.equation, self._forcing).subdivide_equal_steps()
        self._grid, self._sizes = grid, (grid.steps, *mesh_sizes)
        self._is_sparse = data.settings.sparsity > 0
        require_memory_in_time(nodes.comm, *self._sizes)
        self.end, self.steps, self.solves = time.end, grid.steps, 2 * grid.steps
        self.times = np.concatenate([[0.0], *map(grid.stage_times, range(grid.steps))])
        self.weights = np.append(0.0, np.outer(grid.lengths, SDIRK2.weights))
        self.ends = 2 * np.arange(1, grid.steps + 1), np.array(grid.lengths)
        if data.settings.final_weight and time.order <= 0.5:
            cause = "With order ≤ 1/2 the last steps alone can meet a final target"
            warn_once(nodes.comm, f"{cause}, {_UNRESOLVED}")
        self.actuation = actuation_of(data, grid)

    def solution_map(self, equation: StationaryEquation, weights: Floats) -> SolutionMap:
        if equation.term:
            return at_rest(self.trajectories(equation), self.steps * self._nodes.count, weights)
        return TransientMap(self._stepper(equation), weights)

    def trajectories(self, equation: StationaryEquation) -> TrajectoriesInTime:
        return TrajectoriesInTime(self._stepper(equation))

    def _stepper(self, equation: StationaryEquation) -> TimeStepper:
        return TimeStepper(equation, self._forcing, self._grid, self._grid.kernel(self._time.order))

    def require_memory(self, optimizer: str) -> None:
        if optimizer != "spg":
            each = _BYTES_IF_SPARSE if self._is_sparse else _BYTES_OF_OTHERS
            require_memory_in_time(self._nodes.comm, *self._sizes, each)

    def reader(self, observation: Observation) -> TimedReadings:
        return TimedReadings(observation, self._grid)

    def spikes_at(self, sensors: Sensors, s: float) -> str | None:
        if self._time.order <= 0.5:
            return f"With order ≤ 1/2 the control spikes just before each reading, {_UNRESOLVED}"
        if sensors.radius or s * (2 - 1 / self._time.order) > self._nodes.cells.dimension / 2:
            return None
        return (
            "With s·(2 − 1/order) ≤ dimension/2 the control spikes at each point sensor, and the "
            "answer depends on the mesh. Give the sensors a radius."
        )

    def start_from(self, result: ControlResult) -> Start:
        """Each step takes the first saved control that is not earlier."""
        if not isinstance(result, ControlResult) or not result.series or result.control is None:
            raise InputError("start must be the result of a control problem in time.")
        frames = (ControlResult(summary={}, **frame) for frame in result.series)
        rows = np.array([start_from(frame, self._nodes).control for frame in frames])
        return Start(rows, times=result.series.times)

    def on_own_steps(self, start: Start) -> Start:
        if start.control is None or start.times is None:
            return Start()
        return Start(start.control[self._grid.steps_within(start.times)].ravel())

    def restart_point(self, control: Floats, state: Callable[[], Floats]) -> Start:
        """The states are too large to keep."""
        rows = control.reshape(self.steps, len(self._nodes.cells.owned))
        return Start(rows, times=self._grid.times[1:])

    def solution(
        self, equation: StationaryEquation, iterate: Iterate, mu: float, extra: ExtraFields
    ) -> Solution:
        grid, nodes, control = self._grid, self._nodes, iterate.control
        states = iterate.state.reshape(2 * grid.steps + 1, nodes.count)[::2].copy()
        adjoints = iterate.adjoint.reshape(grid.steps, nodes.count)
        steps = [step for step, _ in control.pieces()]
        controls = stacked((step.sampling.cell_means(step.values) for step in steps), grid.steps)
        times, saved = grid.times, grid.saved

        def frame(index: int) -> Frame:
            """What is constant on a step is shown at its end, and the first step's also at 0."""
            step, last = saved[index], max(saved[index] - 1, 0)
            nodal = {"state": states[step], "adjoint": adjoints[last]}
            nodal |= extra(times[step] or 1e-8 * times[1])
            return nodes.functions(nodal, self.actuation.by_cell(steps[last]))

        volumes = nodes.cells.volumes[nodes.cells.owned]
        summary = state_figures(equation, states[-1]) | control_figures(iterate, mu)
        summary["time_history"] = [
            time_history_entry(equation, t, u)
            | {"control_l2": dot(nodes.comm, volumes, z**2) ** 0.5}
            for t, u, z in zip(times, states, (controls[0], *controls), strict=True)
        ]
        series = Series(times[saved], frame)
        result = ControlResult(summary=summary, series=series, **series[-1])
        return Solution(result, in_time=controls, grid=grid)
