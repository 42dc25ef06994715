"""What a misfit is to an optimiser, and how the objective's terms add up to one."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from fracopt.base.arrays import Floats
from fracopt.control.maps.interface import SolutionMap


class Misfit(Protocol):
    """A convex quadratic in a map's state, whose Hessian M is bounded by the state's norm."""

    observes_all: bool

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        """Return the value, and the derivative as a load."""

    def observe(self, state: Floats) -> Floats:
        """Return M state."""


class StateCost(Protocol):
    """A convex quadratic in the nodal state at one time, whose Hessian is at most the mass matrix.

    Attributes:
        observes_all: Whether it is the mass matrix.
    """

    observes_all: bool

    def evaluate(self, state: Floats, lifting: Floats) -> tuple[float, Floats]:
        """Return the value and the derivative at state + lifting, without losing the digits."""

    def observe(self, state: Floats) -> Floats:
        """Return the Hessian times the state."""


class RowCost(NamedTuple):
    """A state has a row of nodal values for each time. A stationary one has one row."""

    row: int
    weight: float
    cost: StateCost


Costs = Sequence[RowCost]


class Objective(Protocol):
    """A solution map with the misfit of its states.

    Attributes:
        counts_nodal: Whether the misfit has a cost of the nodal values.
    """

    map: SolutionMap
    misfit: Misfit
    counts_nodal: bool

    def prepared(self, applications: float) -> Objective:
        """Return the form that is fastest for about so many applications."""

    def from_nodal(self, state: Floats) -> Floats:
        """Return the map's state for a nodal one, which has the lifting in it."""

    def to_nodal(self, state: Floats, load: Floats | None = None) -> Floats:
        """The inverse. Without the load of the state's control, only its misfit need be right."""
