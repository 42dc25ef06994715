"""Chebyshev iteration for all shifts at once, for a lumped mass.

With x the spectrum mapped onto [−1, 1], and T the Chebyshev polynomial of some degree,

    Σ w/(λ + α)  =  q(λ) + T(x) Σ w·ζ/(λ + α),      ζ = 1/T(x(−α)),

where the polynomial q interpolates the sum at the roots of T. One three-term recurrence gives both
q and T on the load. What is left is a sum of the same kind, in which the large shifts have lost
their weight. Unlike multi-shift CG this needs no basis, no second pass and no reductions.
"""

import numpy as np
from scipy.fft import dct

from fracopt.base.arrays import Floats
from fracopt.base.progress import track
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.local_rows import Block
from fracopt.rules.rule import Rule


class Chebyshev:
    """The recurrence on the interval from `lowest` to the pencil's upper bound."""

    def __init__(self, pencil: Pencil, lowest: float) -> None:
        self._matrix, self._sweeps = pencil.local, pencil.local.sweeps(1)
        self._centre, self._radius = (pencil.highest + lowest) / 2, (pencil.highest - lowest) / 2
        self._vectors = [Block(pencil.local.layout, 1) for _ in range(2)]

    def damping(self, shifts: Floats, degrees: Floats | int) -> Floats:
        """Return ζ for each degree and shift."""
        growth = np.multiply.outer(degrees, np.arccosh((self._centre + shifts) / self._radius))
        return 2 * np.exp(-growth) / (1 + np.exp(-2 * growth))

    def apply(self, rule: Rule, load: Floats, degree: int) -> tuple[Floats, Floats]:
        """Return the polynomial's share of the rule's sum, and the load of what is left."""
        roots = np.cos(np.pi * (np.arange(degree) + 0.5) / degree)
        coefficients = dct(rule(self._centre - self._radius * roots) - rule.constant) / degree
        matrix, (previous, current), total = self._matrix, self._vectors, np.zeros_like(load)
        previous.own[:], current.own[:, 0] = 0, load / matrix.mass
        for step, coefficient in enumerate(track(coefficients, "Chebyshev steps")):
            half = 1.0 if step else 0.5
            slope = 2 * half / self._radius
            current.fill_ghosts()
            scalars = slope * self._centre, slope, half * coefficient
            vectors = current.array, previous.array, total
            self._sweeps.chebyshev_step(len(load), matrix.address, *scalars, *vectors)
            previous, current = current, previous
        return total, matrix.mass * current.own[:, 0]
