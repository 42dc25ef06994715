"""What a sequence of quadratic problems asks of a constraint on the state, and the lack of one."""

import math
from collections.abc import Callable

from fracopt.base.arrays import Floats
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem


class Constraint:
    """The base, which constrains nothing. States are nodal, and every call is collective."""

    def added_to(self, problem: ReducedProblem) -> ReducedProblem:
        """Return the problem with the present quadratic penalty."""
        return problem

    def penalty_at(self, state: Floats) -> float:
        return 0.0

    def guess_from(self, guess: Floats) -> Floats:
        """Return the state at which the new penalty pulls as the last one did at this."""
        return guess

    def allowed_errors(self, mu: float) -> tuple[float, float]:
        """Return the errors of the control and of the state that its next update can bear."""
        return math.inf, math.inf

    def is_met(self, state: Floats, tolerance: float) -> bool:
        return True

    def is_kept(self, state: Floats, tolerance: float) -> bool:
        """Whether it holds the state, to a share of its first excess."""
        return False

    def update(
        self, predicted: Floats, state: Floats, problem: ReducedProblem, iterate: Iterate
    ) -> bool:
        """Go on to the next penalty if that is due, and return whether it was.

        `iterate` is the optimum with the present one, which `problem` lacks. Its state was
        `predicted`, and the sequence goes on from `state`.

        Raises:
            ConvergenceError: If the constraint cannot be met.
        """
        return False

    def fields(self, state: Floats) -> Callable[[float], dict[str, Floats]]:
        """Return what gives its nodal fields at a time, for the latest optimum."""
        return lambda t: {}
