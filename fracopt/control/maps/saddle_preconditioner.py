"""A preconditioner for Newton's system in the pair of a state v and values y at the points,

    v + S N y/μ = a,      y − S M v = b.

A sparse K stands for S⁻¹. Eliminating v would cancel digits that K does not have, wherever M and N
are different regions. For the pair it is enough that K is within a small factor of S⁻¹.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.parallel import largest
from fracopt.equations.stationary import StationaryEquation
from fracopt.linalg.direct.saddle import SaddleSolver, can_factor_saddle
from fracopt.linalg.petsc.options import Options


@dataclass(frozen=True)
class SaddlePreconditioner:
    """A `PairPreconditioner`, with K = slope·(A + knee·W)."""

    equation: StationaryEquation
    solver: SaddleSolver

    def updated(
        self, mu: float, observed: Floats, weighted: sparse.csr_array
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        discretization = self.equation.discretization
        # A penalty on the state acts like a smaller μ.
        heaviest = largest(discretization.comm, observed / discretization.lumped)
        knee, slope = self._line(mu / max(heaviest, 1))
        # These factors make both diagonal blocks, and both unknowns, equally large.
        root, free = mu**0.5, discretization.free
        whole = discretization.sum_over_ranks(weighted * (root / slope))
        lower_right = discretization.on_free_nodes(whole)
        self.solver.factor(observed[free] / (root * slope), knee, lower_right)
        lower_right.destroy()
        whole.destroy()

        def solve(pull: Floats, load: Floats) -> tuple[Floats, Floats]:
            state, adjoint = self.solver.solve(pull[free] / root, load[free]) / slope
            return discretization.extend(state), discretization.extend(root * adjoint)

        return solve

    def destroy(self) -> None:
        self.solver.destroy()

    def _line(self, mu: float) -> tuple[float, float]:
        """Return the knee and the slope that best follow λˢ, as far as it is below 1/√μ."""
        inverse, s = self.equation.inverse, self.equation.s
        lowest = 2 * inverse.spectrum.lowest
        highest = np.exp(min(np.log(inverse.pencil.highest), -np.log(mu) / (2 * s)))
        eigenvalues = np.geomspace(lowest, max(highest, lowest), 40)
        knees = np.geomspace(lowest / 100, 100 * eigenvalues[-1], 60)
        logarithms = -np.log(inverse.gains(eigenvalues) * (eigenvalues + knees[:, None]))
        best = np.ptp(logarithms, axis=1).argmin()
        return knees[best], np.exp(logarithms[best].max() / 2 + logarithms[best].min() / 2)


def saddle_preconditioner(equation: StationaryEquation) -> SaddlePreconditioner | None:
    """A line cannot follow an order above 1."""
    pencil = equation.inverse.pencil
    if equation.s > 1 or not can_factor_saddle(pencil):
        return None
    options = Options(f"{equation.options.prefix}saddle_")
    return SaddlePreconditioner(equation, SaddleSolver(pencil, options))
