"""The stopping rules and the history, shared by all optimisers."""

from collections.abc import Callable
from enum import Enum, auto

from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.start import Record

STOPPING_RULES = ("relative", "paper")


class Stop(Enum):
    GOAL = auto()
    NOISE = auto()  # the errors of state and adjoint keep the bound above the goal
    LIMIT = auto()


class Progress:
    """`idle` counts the iterations since a distance last fell to a half."""

    def __init__(self) -> None:
        self.idle, self._mark = 0, float("inf")

    def note(self, distance: float) -> None:
        self.idle += 1
        if distance < self._mark / 2:
            self.idle, self._mark = 0, distance


class Monitor:
    """Takes each iterate and says whether to stop.

    Attributes:
        goal: The bound of the control's error that would do at the latest iterate.
        stop: Why the optimiser is to stop, if it is.
        lowest: The iterate with the lowest objective.
        nearest: The one with the smallest bound.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        rule: str,
        tolerance: float,
        max_iterations: int,
        observer: Callable[[Record, Iterate], None],
        history: list[Record],
    ) -> None:
        """It appends to the `history`, whose earlier entries count as iterations too."""
        self._problem, self.rule, self.tolerance = problem, rule, tolerance
        self.max_iterations, self._observer = max_iterations, observer
        self.history = history
        self.latest: Iterate | None = None
        self.lowest: Iterate | None = None
        self.nearest: Iterate | None = None
        self.stop: Stop | None = None
        self.goal = 0.0

    @property
    def iterations(self) -> int:
        return max(len(self.history) - 1, 0)

    @property
    def at_limit(self) -> bool:
        return self.iterations >= self.max_iterations

    def record(self, iterate: Iterate, is_rough: bool = False) -> bool:
        """Note an iterate, and return whether to stop. A rough one is no answer."""
        figures = {"objective": iterate.objective, "optimality": iterate.optimality}
        self.history.append({"iteration": len(self.history), **figures})
        verdict = self._verdict(iterate)
        self.stop = (None if is_rough else verdict) or (Stop.LIMIT if self.at_limit else None)
        self._problem.allowed_error = 0.1 * self.goal * self._problem.mu

        self.latest = iterate
        if not is_rough or self.stop is Stop.LIMIT:
            self.consider(iterate)
        self._observer(self.history[-1], iterate)
        return self.stop is not None

    def consider(self, iterate: Iterate) -> None:
        if self.lowest is None or iterate.objective <= self.lowest.objective:
            self.lowest = iterate
        if self.nearest is None or iterate.bound <= self.nearest.bound:
            self.nearest = iterate

    def _verdict(self, iterate: Iterate) -> Stop | None:
        if self.rule == "paper":
            limit = self._paper_limit(iterate)
            self.goal = limit / self._problem.mu
            return Stop.GOAL if iterate.optimality <= limit else None
        goal = self.tolerance * iterate.control.norm
        # Iterating lowers the distance alone.
        self.goal = max(goal - iterate.noise, 0.2 * goal)
        if iterate.bound <= goal:
            return Stop.GOAL
        return Stop.NOISE if iterate.distance <= self.goal else None

    def _paper_limit(self, iterate: Iterate) -> float:
        """The paper bounds the Euclidean norm of the derivatives in the cell values."""
        sampling = iterate.control.sampling
        limit = 1e-5 * sampling.nodes.cells.h ** (sampling.nodes.cells.dimension / 2)
        return limit * iterate.optimality / iterate.derivatives if iterate.derivatives else 0.0
