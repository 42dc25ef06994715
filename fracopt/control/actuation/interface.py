"""What a way of acting gives to a control problem."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from fracopt.base.arrays import Floats
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.problem import Solution
from fracopt.control.spaces.interface import ControlSpace
from fracopt.control.spaces.sampling import Control
from fracopt.fem.clipped import Clipped


class Shown(NamedTuple):
    """A stationary control's fields by their names, and `Solution.controls`."""

    nodal: dict[str, Floats]
    by_cell: dict[str, Floats]
    exact: dict[str, Clipped]


class Actuation(Protocol):
    """Built from the problem's data, and from its steps if it has any.

    Attributes:
        strength: The largest L² norm of the source that a control of norm 1 makes.
    """

    space: ControlSpace
    strength: float

    def applications(self, expected: float) -> float:
        """Return how many applications stand for those that an optimiser is expected to make."""

    def seen_through(self, solution_map: SolutionMap, expected: float) -> SolutionMap:
        """Return the map as the optimiser is to see it."""

    def whole_adjoint(self, seen: Floats, solve: Callable[[], Floats]) -> Floats:
        """Return the adjoint at all nodes, given the optimiser's, and a way to solve for it."""

    def by_cell(self, control: Control) -> dict[str, Floats]:
        """Return the cell fields of a stationary control, or of one step."""

    def shown(self, control: Control, adjoint: Floats, mu: float) -> Shown: ...

    def report(self, solution: Solution, control: Control) -> None:
        """Add its figures to the solution."""
