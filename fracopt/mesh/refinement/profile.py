"""How well polynomials follow distance^(2s), which is how a state leaves a Dirichlet wall."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from fracopt.base.arrays import Floats

# Of a slice's upper distance to its lower one.
_RATIOS = np.geomspace(1.1, 1000, 60)
# From this share of the largest distance on, vertices lie between the levels, and make some
# slices wider by this power of their ratio.
_AMONG_VERTICES, _WIDER = 0.01, 1.4
_BESIDE_FIRST = 0.2


class Profile:
    """Distances are shares of the largest one.

    Attributes:
        rate: The power of the first layer's thickness that its error has.
    """

    def __init__(self, s: float, degree: int) -> None:
        # A whole power stands for itself times a logarithm.
        exponent = min(2 * s, degree + 0.5)
        exponent += 0.01 * (abs(exponent - round(exponent)) < 0.005)
        self.rate = exponent + 0.5
        self._logs = np.log([_miss(1 / ratio, exponent, degree) for ratio in _RATIOS])
        self._at_wall = _miss(0.0, exponent, degree)

    def misses(self, low: Floats, high: Floats) -> Floats:
        """Return the least L² errors between pairs of distances."""
        widths = np.log(high + 1e-300) - np.log(low + 1e-300)
        within = np.exp(np.interp(widths, np.log(_RATIOS), self._logs)) * (widths > 0)
        return np.where(low > 0, within, self._at_wall) * high**self.rate

    def levels(self, thinnest: float) -> Floats:
        """Return distances up to 1, between which the errors are equal."""
        levels, allowed = [thinnest], _BESIDE_FIRST * self._at_wall * thinnest**self.rate
        while (low := levels[-1]) < 1:
            ratios = _RATIOS[_RATIOS < 30]
            misses = self.misses(
                np.array(low), low * ratios ** (_WIDER if low > _AMONG_VERTICES else 1)
            )
            levels.append(low * np.interp(np.log(allowed), np.log(misses), ratios))
        return np.array(levels)


profile_of = lru_cache(8)(Profile)


def _miss(low: float, exponent: float, degree: int) -> float:
    """On the interval from `low` to 1. At a wall the polynomial is 0."""
    x, weights = legendre.leggauss(40)
    x, weights = ((x + 1) / 2) ** 2, weights * (x + 1) / 2  # crowded towards the singularity
    basis = legendre.legvander(2 * x - 1, degree) if low else x[:, None] ** range(1, degree + 1)
    basis = np.linalg.qr(basis * np.sqrt(weights)[:, None])[0]
    values = (low + (1 - low) * x) ** exponent * np.sqrt(weights * (1 - low))
    return max(float(np.linalg.norm(values - basis @ (basis.T @ values))), 1e-16)
