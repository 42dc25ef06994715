"""What every kind of fit shares of its course: its steps, its last solve, and how it may fail."""

from collections.abc import Mapping

from fracopt.base.errors import InputError
from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Start, unwatched
from fracopt.drivers.fitting.unknowns import listed
from fracopt.drivers.model import Model

Values = dict[str, float]


def plainly(problem: Problem) -> Solution:
    return problem.solve(Start(), unwatched)


def most_steps(model: Model, unknowns: int) -> int:
    return max(min(model.optimizer.max_iterations, 100 * unknowns), 1)


def unsettled(steps: int) -> str:
    return f"The fit has not settled after {steps} steps."


def strayed(values: Mapping[str, float], error: InputError) -> str:
    """Say that the model is bad input at values within the ranges."""
    return f"The fit came to {listed(values)}, where {error} Narrow the ranges."
