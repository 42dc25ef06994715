"""The stationary state equation of a control problem."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.control.actuation.kinds import actuation_of
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import ExtraFields
from fracopt.control.dynamics.nonlinear import SteadyTrajectories, at_rest
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.maps.stationary import StationaryMap
from fracopt.control.optimizers.reduced import Iterate
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Start
from fracopt.control.summary import control_figures, state_figures
from fracopt.equations.nonlinear.stationary import require_steady
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors
from fracopt.mesh.nodes import Function, Nodes


class Stationary:
    """`Dynamics` with one row."""

    def __init__(self, data: ControlData) -> None:
        require_steady(data.equation)
        self.times, self.weights = np.zeros(1), np.ones(1)
        self.ends, self.end, self.steps, self.solves = (np.zeros(1, int), self.weights), 0.0, 1, 1
        self._nodes, self.actuation = data.nodes, actuation_of(data)
        self._source = data.equation.discretization.load(data.source)

    def solution_map(self, equation: StationaryEquation, weights: Floats) -> SolutionMap:
        if equation.term:
            return at_rest(self.trajectories(equation), len(self._source), weights)
        source = self._source + equation.discretization.boundary.inflow
        return StationaryMap(equation, source, float(weights[0]) ** 0.5)

    def trajectories(self, equation: StationaryEquation) -> SteadyTrajectories:
        return SteadyTrajectories(equation, self._source)

    def require_memory(self, optimizer: str) -> None:
        """That of the mesh has been checked, and a single row adds little."""

    def reader(self, observation: Observation) -> Observation:
        return observation

    def spikes_at(self, sensors: Sensors, s: float) -> str | None:
        if sensors.radius or s > self._nodes.cells.dimension / 4:
            return None
        return (
            f"With s = {s:g}, which is at most dimension/4, the control spikes at each point "
            "sensor, and the answer depends on the mesh. Give the sensors a radius."
        )

    def start_from(self, result: ControlResult) -> Start:
        return start_from(result, self._nodes)

    def on_own_steps(self, start: Start) -> Start:
        return start

    def restart_point(self, control: Floats, state: Callable[[], Floats]) -> Start:
        return Start(control, state())

    def solution(
        self, equation: StationaryEquation, iterate: Iterate, mu: float, extra: ExtraFields
    ) -> Solution:
        nodal, by_cell, exact = self.actuation.shown(iterate.control, iterate.adjoint, mu)
        nodal |= {"state": iterate.state, "adjoint": iterate.adjoint, **extra(0.0)}
        summary = state_figures(equation, iterate.state) | control_figures(iterate, mu)
        result = ControlResult(summary=summary, **self._nodes.functions(nodal, by_cell))
        return Solution(result, exact)


def start_from(result: ControlResult, nodes: Nodes) -> Start:
    if not isinstance(result, ControlResult) or result.control is None:
        raise InputError("start must be the result of a control problem.")
    if result.state.function_space.mesh is not nodes.cells.mesh:
        raise InputError(
            "start belongs to another mesh. Build the operator on start.state.function_space.mesh, "
            "or use fracopt.solve_case with restart, which interpolates."
        )

    def node_values(function: Function) -> Floats:
        return function.x.array[function.function_space.dofmap.list[nodes.cells.owned]]

    state = nodes.cells.element.interpolated(node_values(result.state))
    return Start(node_values(result.control).mean(axis=1), nodes.mean_at(nodes.of_cells, state))
