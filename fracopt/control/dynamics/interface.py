"""What a kind of state equation gives to a control problem."""

from collections.abc import Callable
from typing import Protocol

from fracopt.base.arrays import Floats, Indices
from fracopt.control.actuation.interface import Actuation
from fracopt.control.dynamics.nonlinear import Trajectories
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.maps.readings import Reader
from fracopt.control.optimizers.reduced import Iterate
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Start
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors

# Gives the nodal fields that the misfits add to the result at a time.
ExtraFields = Callable[[float], dict[str, Floats]]


class Dynamics(Protocol):
    """Built from the problem's data. A state has a row for each time.

    Attributes:
        times, weights: Of the rows; the weights are those of an integral over time.
        ends: The rows that end a step, and the steps' lengths.
        steps: The rows of a load, or of an adjoint.
        solves: How often one application of the solution map applies the fractional inverse.
    """

    times: Floats
    weights: Floats
    ends: tuple[Indices, Floats]
    end: float
    steps: int
    solves: int
    actuation: Actuation

    def solution_map(self, equation: StationaryEquation, weights: Floats) -> SolutionMap:
        """`weights` are those of the rows in a state's norm.

        A nonlinear equation is linearised at the state without a control.
        """

    def trajectories(self, equation: StationaryEquation) -> Trajectories:
        """For a nonlinear equation."""

    def require_memory(self, optimizer: str) -> None:
        """Refuse a problem that this optimiser cannot hold."""

    def reader(self, observation: Observation) -> Reader: ...

    def spikes_at(self, sensors: Sensors, s: float) -> str | None:
        """Return a warning if the control has no limit at the sensors, as the grid gets finer."""

    def start_from(self, result: ControlResult) -> Start: ...

    def on_own_steps(self, start: Start) -> Start:
        """Return the start with a row for each of these steps, flat, as the optimisers take it."""

    def restart_point(self, control: Floats, state: Callable[[], Floats]) -> Start:
        """Return what a checkpoint keeps of an iterate's cell means and nodal state."""

    def solution(
        self, equation: StationaryEquation, iterate: Iterate, mu: float, extra: ExtraFields
    ) -> Solution: ...
