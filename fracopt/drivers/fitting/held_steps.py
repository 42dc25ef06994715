"""Holds the time steps fixed while a fit takes differences, which new ones would disturb."""

from dataclasses import replace

import numpy as np

from fracopt.control.forward.transient import EvolutionProblem
from fracopt.control.problem import Problem, Solution
from fracopt.drivers.model import Model
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.grid import TimeGrid


class HeldSteps:
    """It does nothing for a stationary model.

    Attributes:
        uses_error_control: Whether the steps are chosen, even without `time.tolerance`.
    """

    def __init__(self) -> None:
        self.grid: TimeGrid | None = None
        self.uses_error_control = False
        self._breaks = np.zeros(0)

    def pose(self, model: Model, equation: StationaryEquation, is_last: bool) -> Problem:
        """Steps end at the data's breaks, so they are chosen anew if an unknown moves those.

        Probes are read in the last solve, and in those that choose the steps for it.
        """
        if is_last and not self.uses_error_control:
            self.grid = None  # the probes may need more than equal steps
        probes = model.probes if is_last or (model.time and not self.grid) else None
        problem = replace(model, grid=self.grid, probes=probes).with_equation(equation)
        if not isinstance(problem, EvolutionProblem):
            return problem
        if self.grid and self.grid.is_chosen and not np.array_equal(problem.breaks, self._breaks):
            self.grid = None
            return self.pose(model, equation, is_last)
        # Equal steps only sample the nonlinear term, and would not see its breaks move.
        if self.uses_error_control or problem.has_term_breaks:
            problem.enable_error_control()
        return problem

    def hold(self, problem: Problem, solution: Solution) -> None:
        if isinstance(problem, EvolutionProblem) and solution.grid:
            self.grid, self._breaks = solution.grid, problem.breaks
            self.uses_error_control |= solution.grid.is_chosen
