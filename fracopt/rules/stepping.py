"""One implicit step of a derivative of any order up to 1, as a few solves with one shift.

The equation is taken as u = u(0) + Iᵅv, with v the rest of it. The kernel of the integral Iᵅ is a
sum of exponentials, so Iᵅv = Σ w·y, with y' = −x·y + v. An L-stable SDIRK method advances every y.
For α = 1 there is one, with x = 0, and this is that method itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
from scipy.linalg.blas import dgemm

from fracopt.base.arrays import Floats
from fracopt.rules.kernel import Kernel


@dataclass(frozen=True)
class Method:
    """A stiffly accurate SDIRK method: its last stage is the new state.

    Attributes:
        degree: Of the polynomial through the ends of steps that is about as accurate between them.
    """

    order: int
    degree: int
    tableau: Floats = field(compare=False)

    @property
    def nodes(self) -> Floats:
        """Where in a step the stages lie."""
        return self.tableau.sum(axis=1)

    @property
    def weights(self) -> Floats:
        """Of the stages, in an integral over the step."""
        return self.tableau[-1]


_DIAGONAL = 1 - math.sqrt(0.5)
# Alexander, SIAM J. Numer. Anal. 14, 1977.
SDIRK2 = Method(2, 1, np.array([[_DIAGONAL, 0], [1 - _DIAGONAL, _DIAGONAL]]))
# Hairer and Wanner, Solving Ordinary Differential Equations II, table IV.6.5.
_FOURTH_ORDER = [
    [1 / 4, 0, 0, 0, 0],
    [1 / 2, 1 / 4, 0, 0, 0],
    [17 / 50, -1 / 25, 1 / 4, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 1 / 4, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12, 1 / 4],
]
SDIRK4 = Method(4, 4, np.array(_FOURTH_ORDER))
METHODS = {method.order: method for method in (SDIRK2, SDIRK4)}


class Scheme:
    """The coefficients of a step of one length.

    Attributes:
        shift: γ, the same for every stage.
    """

    def __init__(self, kernel: Kernel, method: Method, length: float) -> None:
        units, tableau = length / kernel.unit, method.tableau
        rates, weights = (
            kernel.rule.shifts * units,
            kernel.rule.weights * units ** (1 - kernel.order),
        )
        solved = np.linalg.inv(np.eye(len(tableau)) + rates[:, None, None] * tableau)
        kept, gained = solved.sum(axis=2), solved @ tableau
        derivative = np.linalg.inv(np.tensordot(weights, gained, 1))
        self.shift = float(derivative[0, 0] / length**kernel.order)
        # The memory holds w·y, which has the units of u whatever the length of a step.
        self._recall, self._decay = kept.T, kept[:, -1:]
        self._intake = weights[:, None] * gained[:, -1] @ derivative
        self._coupling = derivative / derivative[0, 0]

    def advance(
        self, initial: Floats | float, memory: Floats, solve: Callable[[int, Floats], Floats]
    ) -> Floats:
        """Return the stages, of which the last is the new state, and update the memory.

        `solve(stage, level)` solves (Lˢ + γ) u = f + γ·level. If it fails, the memory stays.
        """
        past = initial + self._recall @ memory
        stages, gains = np.empty_like(past), np.empty_like(past)
        for stage, coupling in enumerate(self._coupling):
            stages[stage] = solve(stage, past[stage] - coupling[:stage] @ gains[:stage])
            gains[stage] = stages[stage] - past[stage]
        memory *= self._decay
        if memory.size:
            dgemm(1.0, gains.T, self._intake.T, 1.0, memory.T, overwrite_c=True)
        return stages

    def transposed(self, memory: Floats, solve: Callable[[int, Floats], Floats]) -> Floats:
        """The adjoint of `advance`, for steps backwards, with operators that vary by stage."""
        gains = self._intake.T @ memory
        stages, past = np.empty_like(gains), np.empty_like(gains)
        for stage in reversed(range(len(gains))):
            stages[stage] = solve(stage, gains[stage] / self.shift)
            past[stage] = self.shift * stages[stage] - gains[stage]
            gains[:stage] -= np.outer(self._coupling[stage, :stage], self.shift * stages[stage])
        memory *= self._decay
        memory += self._recall.T @ past
        return stages


scheme_of = lru_cache(256)(Scheme)


def adjoint_loads(pulls: Floats) -> Floats:
    """The transpose of SDIRK2 is itself, backwards, between two mixings of each step's stages."""
    return np.array([pulls[1], pulls[0] - (1 / _DIAGONAL - 2) * pulls[1]]) / _DIAGONAL
