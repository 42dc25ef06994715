"""The states that controls have, and the objective that is linearised at one of them."""

from typing import Protocol

from fracopt.base.arrays import Floats
from fracopt.control.assembly import Assembly
from fracopt.control.dynamics.nonlinear import Trajectory
from fracopt.control.misfits.interface import Objective
from fracopt.equations.stationary import StationaryEquation


class Models(Protocol):
    """`predicted` is the state that a linearisation gives for the load, or any guess of it."""

    is_linear: bool

    def first(self, load: Floats, guess: Floats | None, tolerance: float) -> Trajectory: ...

    def under(
        self, load: Floats, predicted: Floats, near: Trajectory, tolerance: float
    ) -> Trajectory: ...

    def objective(self, at: Trajectory, tolerance: float) -> Objective: ...


def models_of(assembly: Assembly, equation: StationaryEquation) -> Models:
    return (LinearModels if equation.term is None else NonlinearModels)(assembly, equation)


class LinearModels:
    is_linear = True

    def __init__(self, assembly: Assembly, equation: StationaryEquation) -> None:
        self._objective = assembly.objective(equation)

    def first(self, load: Floats, guess: Floats | None, tolerance: float) -> Trajectory:
        solution_map = self._objective.map
        state = solution_map.apply(solution_map.source + load, 0.0)
        return Trajectory(load, self._objective.to_nodal(state))

    def under(
        self, load: Floats, predicted: Floats, near: Trajectory, tolerance: float
    ) -> Trajectory:
        return Trajectory(load, predicted)

    def objective(self, at: Trajectory, tolerance: float) -> Objective:
        return self._objective


class NonlinearModels:
    """Linearising the equation alone is the method of Gauss and Newton, whose models are convex."""

    is_linear = False

    def __init__(self, assembly: Assembly, equation: StationaryEquation) -> None:
        self._assembly, self._equation = assembly, equation
        self.trajectories = assembly.dynamics.trajectories(equation)

    def first(self, load: Floats, guess: Floats | None, tolerance: float) -> Trajectory:
        return self.trajectories.under(load, guess, tolerance)

    def under(
        self, load: Floats, predicted: Floats, near: Trajectory, tolerance: float
    ) -> Trajectory:
        return self.trajectories.under(load, near, tolerance)

    def objective(self, at: Trajectory, tolerance: float) -> Objective:
        return self._assembly.objective_of(
            self._equation, lambda weights: self.trajectories.linearized(at, weights, tolerance)
        )
