"""The parts of a control problem on one mesh: its dynamics and its terms, combined."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.dynamics.stationary import Stationary
from fracopt.control.dynamics.transient import Transient
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.misfits.interface import Objective
from fracopt.control.misfits.kinds import MISFITS
from fracopt.control.misfits.nodal import NodalObjective
from fracopt.equations.stationary import StationaryEquation


class Assembly:
    """They serve every μ and every order s."""

    def __init__(self, data: ControlData) -> None:
        self.data = data
        self.dynamics: Dynamics = (Transient if data.time else Stationary)(data)
        self.terms = [kind(data, self.dynamics) for kind in MISFITS]
        self._objectives: dict[float, Objective] = {}  # for the latest order

    @property
    def is_linear_quadratic(self) -> bool:
        return self.data.equation.term is None and all(term.is_quadratic for term in self.terms)

    def objective(self, equation: StationaryEquation) -> Objective:
        """That of a nonlinear equation is linearised at the state without a control."""
        if equation.s not in self._objectives:
            self._objectives = {}  # its memory is needed
            self._objectives[equation.s] = self.objective_of(
                equation, lambda weights: self.dynamics.solution_map(equation, weights)
            )
        return self._objectives[equation.s]

    def objective_of(
        self, equation: StationaryEquation, solution_map: Callable[[Floats], SolutionMap]
    ) -> Objective:
        """`solution_map` takes the weights of the rows in a state's norm."""
        dynamics, costs = self.dynamics, [each for term in self.terms for each in term.costs]
        weights = np.zeros_like(dynamics.weights)
        for row, weight, _ in costs:
            weights[row] += weight
        objective: Objective = NodalObjective(
            solution_map(weights if costs else dynamics.weights),
            costs,
            len(weights),
            lambda applications: equation.setup.expect(dynamics.solves * applications),
        )
        for term in self.terms:
            objective = term.extended(objective, equation.s)
        return objective
