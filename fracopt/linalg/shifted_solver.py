"""The interfaces of solvers for the shifted systems (A + shift·W) x = b."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.linalg.multigrid.stopping import ErrorEstimate
from fracopt.rules.rule import Rule


@dataclass(frozen=True)
class Accuracy:
    """The error allowed in a solution's mass norm: the larger of a relative and an absolute one."""

    relative: float
    absolute: float = 0.0


@dataclass
class ShiftedSum:
    """Σ weight·(A + shift·W)⁻¹ load, and how it was found.

    Attributes:
        krylov: How many of the rule's terms needed no preconditioner.
        failure: Why a solve missed its tolerance, if one did.
        rounding: The relative error that rounding leaves, where that was measured.
    """

    values: Floats
    krylov: int = 0
    failure: str | None = None
    rounding: float = 0.0

    def converged(self) -> Floats:
        """Return the values, or raise the failure."""
        if self.failure:
            raise ConvergenceError(f"A shifted solve did not converge: {self.failure}.")
        return self.values


class ShiftedSolver(Protocol):
    """Solves a rule's shifted systems, and keeps what is worth keeping for the next load."""

    @property
    def preconditioner(self) -> str: ...

    @property
    def amg_setups(self) -> int: ...

    def sum(self, rule: Rule, load: Floats, accuracy: Accuracy, lowest: float) -> ShiftedSum:
        """`lowest` bounds from below the eigenvalues that the load excites."""

    def solve(self, shift: float, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        """Solve a single system, knowing nothing of the spectrum."""

    def forget_shifts(self, kept: Floats) -> None:
        """Free what serves only the shifts so far, but for those to be kept."""


# Writes starting guesses into a block.
Guess = Callable[[Floats], None]


class GroupSolver(Protocol):
    """Solves for one shift, or for `width` of them side by side. Blocks have a column a shift.

    Attributes:
        steps_per_group, steps_per_digit: What it costs, in Chebyshev steps, to take up a group of
            shifts, and to gain a digit on them.
    """

    width: int
    iterations: int
    steps_per_group: int
    steps_per_digit: int
    estimate: ErrorEstimate

    def once(self, shift: float, load: Floats) -> Floats:
        """Return the result of one multigrid cycle for a load."""

    def images(self, block: Floats) -> Floats:
        """Return the columns of A·block, then of W·block. They are valid until the next call."""

    def start(self, shifts: Floats, load: Floats, guess: Guess | None) -> Floats:
        """Take up the residuals of the guesses, or of 0, and return their dual norms.

        Several shifts without a guess may each have a load of their own, in a block.
        """

    def correct(self, shifts: Floats, accuracies: Sequence[Accuracy]) -> tuple[Floats, str | None]:
        """Solve for those residuals. Return why that has not converged too, if it has not."""
