"""A stopping test for multigrid-preconditioned CG, on the error in the mass norm.

The tolerance refers to that discrete L² norm. PETSc's own tests see the residual, which overstates
this error by orders of magnitude, or they spend a further cycle on measuring it.

A step shows the error in a mode only in proportion to that mode's eigenvalue in the preconditioned
matrix. On thin cells some of these eigenvalues are tiny, and the tolerance is scaled to match.
"""

import numpy as np

_CAUTIOUS_RATE = 0.5
_BEST_RATE = 0.05
_SETTLED_AFTER = 3
# Down to this eigenvalue of the preconditioned matrix, the estimate needs no safety factor.
_MIN_RELIABLE_EIGENVALUE = 0.1


class ErrorEstimate:
    """Estimates the error as the sum of the steps still to come, which shrink geometrically."""

    def __init__(self) -> None:
        # The slowest mean rate of an earlier solve. It stands in where a solve has no rate yet.
        self._usual_rate = 0.0
        self._safety_factor = 1.0

    def set_min_eigenvalue(self, eigenvalue: float) -> None:
        """Take a lower bound of the preconditioned spectrum. With 0, CG runs to rounding level."""
        self._safety_factor = min(eigenvalue / _MIN_RELIABLE_EIGENVALUE, 1.0)

    def is_within(self, steps: list[float], allowed: float) -> bool:
        """Judge a solve by the norms of its steps so far."""
        if allowed == np.inf:
            return True
        rate = self._rate(steps)
        if steps[-1] * rate > self._safety_factor * allowed * (1 - rate):
            return False
        if len(steps) >= _SETTLED_AFTER:
            mean = (steps[-1] / steps[1]) ** (1 / (len(steps) - 2))
            self._usual_rate = max(self._usual_rate, mean)
        return True

    def _rate(self, steps: list[float]) -> float:
        """Return the slowest of the recent rates, since CG's steps shrink unevenly.

        The first step can be huge, if one mode dominates, so its ratio to the second says little.
        """
        recent = np.maximum(steps[-_SETTLED_AFTER:], np.finfo(float).tiny)
        usual = self._usual_rate or (_CAUTIOUS_RATE if len(recent) < _SETTLED_AFTER else 0.0)
        ratios = recent[1:] / recent[:-1]
        return float(max(*ratios, _BEST_RATE, usual**0.5 if len(recent) == 1 else usual))
