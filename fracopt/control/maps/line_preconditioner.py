"""A preconditioner for Newton's operator I + S M S N/μ.

S M S acts as λ^(−2s). Where a line a + bλ follows λ^(2s) over the part of the spectrum that
matters, P = aW + bA stands in for its inverse, and inverting I + P⁻¹N/μ costs one sparse solve.
For s = ½ that is exact up to lumping, and for a small s the line is nearly flat.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.equations.stationary import StationaryEquation
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.updated import UpdatedSolver

# The factor by which the condition number must fall to repay the set-up and the solves.
_WORTHWHILE = 8
# Beyond this, rounding would eat the preconditioner, so it is built for a larger μ.
_LARGEST_CONDITION = 1e9


@dataclass(frozen=True)
class LinePreconditioner:
    """P = slope·(A + knee·W). It cannot follow what an observation region takes from S M S."""

    equation: StationaryEquation
    solver: UpdatedSolver
    mu: float
    knee: float
    slope: float
    condition: float
    remaining_condition: float

    @contextmanager
    def updated(self, weighted: sparse.csr_array) -> Iterator[Callable[[Floats], Floats]]:
        discretization, kind = (
            self.equation.discretization,
            self.equation.setup.solver.preconditioner,
        )
        whole = discretization.sum_over_ranks(weighted / self.slope)
        free = discretization.on_free_nodes(whole)
        # The solution is subtracted from something that is `condition` times the difference.
        # An inexact one only slows CG down: the Newton residual is computed without it.
        with self.solver.solver(self.knee, free, kind, 1e-3 / self.condition) as solve:
            free.destroy()
            whole.destroy()
            yield lambda load: discretization.extend(solve(load[discretization.free] / self.slope))


def line_preconditioners(
    equation: StationaryEquation,
) -> Callable[[float], LinePreconditioner | None]:
    """Return what gives the best for a μ. They share their solver."""
    options = Options(f"{equation.options.prefix}newton_")
    return partial(_best_line, equation, UpdatedSolver(equation.inverse.pencil, options))


def _best_line(
    equation: StationaryEquation, solver: UpdatedSolver, mu: float
) -> LinePreconditioner | None:
    """Search a grid of lines for the best predicted condition number."""
    lowest, highest = equation.inverse.spectrum.lowest, equation.inverse.pencil.highest
    eigenvalues = np.geomspace(2 * lowest, max(highest, 2 * lowest), 40)
    powers = equation.inverse.gains(eigenvalues) ** 2
    mu = max(mu, powers[0] / _LARGEST_CONDITION)
    exact = 1 + powers / mu
    heights = np.geomspace(1, exact[0], 40)[:, None, None]
    knees = np.geomspace(lowest / 10, 100 * eigenvalues[-1], 40)[None, :, None]
    ratios = exact / (1 + heights * (knees + eigenvalues[0]) / (knees + eigenvalues))
    # Where N vanishes both operators are the identity, which adds the ratio 1.
    conditions = ratios.max(axis=2, initial=1) / ratios.min(axis=2, initial=1)
    i, j = np.unravel_index(conditions.argmin(), conditions.shape)
    if exact[0] < _WORTHWHILE * conditions[i, j]:
        return None
    knee = knees[0, j, 0]
    slope = 1 / (mu * heights[i, 0, 0] * (knee + eigenvalues[0]))
    return LinePreconditioner(equation, solver, mu, knee, slope, exact[0], conditions[i, j])
