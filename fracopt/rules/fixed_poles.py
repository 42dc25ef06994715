"""Rational approximations of (t + base)^(−power) whose poles depend on neither number.

Systems that were solved for the poles then serve every order and every reaction. The price is
about twice the poles of a best approximation, and weights of either sign.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats

# The poles reach this factor beyond the spectrum.
_BEYOND = 10
_SAMPLES_A_POLE = 4
# Weights are fitted as if this share of a covariance's variance had to be resolved.
_FINEST_SHARE = 1e-6


@dataclass(frozen=True)
class Extent:
    """What the rule needs to know of a spectrum, counted from its lower bound.

    Attributes:
        highest: An upper bound.
        typical: The mean of the diagonal, on which the rounding of a solve depends.
        dimension: Up to t there are about t^(dimension/2) eigenvalues.
    """

    highest: float
    typical: float
    dimension: int


def spaced_poles(base: float, extent: Extent, per_decade: int, multiple: int) -> Floats:
    """Return poles that serve from this `base` upwards. Their count is a `multiple`."""
    low, high = base / _BEYOND, _BEYOND * (extent.highest + base)
    count = per_decade * math.log10(high / low)
    return np.geomspace(low, high, multiple * math.ceil(count / multiple))


class PowerFit:
    """Σ weights/(t + poles) ≈ (1 + t/base)^(−power), by least squares, for t from 0 to the highest.

    Where the power has decayed to nothing it needs no digits of its own. There the error is
    measured against the variance that so many eigenvalues would add up to.
    """

    def __init__(self, poles: Floats, base: float, power: float, extent: Extent) -> None:
        # Every second sample is left for the check.
        count = 2 * _SAMPLES_A_POLE * len(poles) + 1
        t = np.geomspace(poles[0], poles[0] + extent.highest, count) - poles[0]
        self._exact, self._tail = (
            (1 + t / base) ** -each for each in (power, extent.dimension / 2)
        )
        terms = 1 / np.add.outer(t, poles)
        roundings = ROUNDOFF * terms * (1 + extent.typical * terms)
        scales = (self._exact + _FINEST_SHARE * self._tail)[::2]
        columns = terms[::2] / scales[:, None]
        norms = np.linalg.norm(columns, axis=0)
        # Large weights that cancel would fit better, but they amplify the solves' rounding.
        penalties = np.linalg.norm(roundings[::2] / scales[:, None], axis=0)
        system = np.vstack([columns, np.diag(penalties)]) / norms
        wanted = np.concatenate([self._exact[::2] / scales, np.zeros(len(poles))])
        self.weights: Floats = np.linalg.lstsq(system, wanted, rcond=0)[0] / norms
        self._errors = np.abs(terms @ self.weights - self._exact) + roundings @ np.abs(self.weights)

    def error(self, share: float = _FINEST_SHARE) -> float:
        """Return the relative error, rounding included, of variances down to this `share`."""
        return float((self._errors / (self._exact + share * self._tail)).max())
