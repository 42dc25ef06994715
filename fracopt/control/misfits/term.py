"""What a kind of misfit gives to a control problem."""

from collections.abc import Callable

from fracopt.base.arrays import Floats
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.interface import Costs, Objective, RowCost, StateCost
from fracopt.control.problem import Solution


class Term:
    """The base of the objective's terms. One that the data does not ask for adds nothing.

    Attributes:
        costs: Its costs of the nodal state. Most terms need no more.
        is_quadratic: False if it takes a sequence of quadratic problems.
    """

    costs: Costs = ()
    is_quadratic = True

    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        """Check and assemble the term's data. Collective."""

    def extended(self, objective: Objective, s: float) -> Objective:
        """Add what the L² norm does not bound, and so needs entries of its own in the state."""
        return objective

    def fields(self, t: float) -> dict[str, Floats]:
        """Return the nodal fields that it adds to the result, by their names."""
        return {}

    def report(self, solution: Solution, state: Floats) -> None:
        """Add its figures to the solution, given the nodal state."""


def running(dynamics: Dynamics, cost_at: Callable[[float], StateCost]) -> Costs:
    """Return the costs that integrate over time. Without time that is the cost itself."""
    rows = enumerate(zip(dynamics.times, dynamics.weights, strict=True))
    return [RowCost(row, weight, cost_at(t)) for row, (t, weight) in rows if weight]
