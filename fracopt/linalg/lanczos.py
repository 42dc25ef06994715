"""Bounds of a preconditioned matrix's spectrum, and the polynomial that inverts it between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, dot

LinearMap = Callable[[Floats], Floats]
# The chance that a random vector hides an eigenvalue beyond the bounds, if there is one.
_RISK = 1e-3
_MARGIN = 1.25
_MOST_STEPS = 300


def spectral_bounds(
    comm: Comm, matrix: LinearMap, preconditioner: LinearMap, diagonal: Floats
) -> tuple[float, float] | None:
    """Bound the eigenvalues of preconditioner·matrix, or return None if they spread too far.

    Lanczos' polynomial has norm 1 on the random start. Once it is huge at a bound, an eigenvector
    beyond that can only be one that the start all but misses. `diagonal` is about the matrix's.
    """
    enough = math.log(comm.allreduce(len(diagonal)) ** 0.5 / _RISK)
    load = np.random.default_rng(comm.rank).standard_normal(len(diagonal)) * np.sqrt(diagonal)
    earlier, alphas = np.zeros_like(load), list[float]()
    betas: list[float] = []
    for _ in range(_MOST_STEPS):
        vector = preconditioner(load)
        square = dot(comm, load, vector)
        if alphas:
            ritz = eigvalsh_tridiagonal(alphas, betas[1:])
            if not ritz[0] > 0 or not square > -1e-24 * ritz[-1] ** 2:
                return None
            bounds = ritz[0] / _MARGIN, ritz[-1] * _MARGIN
            couplings = np.log([*betas[1:], math.sqrt(max(square, 1e-300))]).sum()
            if all(np.log(np.abs(ritz - each)).sum() - couplings > enough for each in bounds):
                return comm.bcast(bounds)
        if not square > 0:
            return None
        betas.append(math.sqrt(square))
        load, vector = load / betas[-1], vector / betas[-1]
        image = matrix(vector)
        alphas.append(dot(comm, vector, image))
        earlier, load = load, image - alphas[-1] * load - betas[-1] * earlier
    return None


@dataclass(frozen=True)
class PolynomialInverse:
    """Chebyshev iteration of fixed length: linear, symmetric, within 1 ± error of the inverse."""

    matrix: LinearMap
    preconditioner: LinearMap
    bounds: tuple[float, float]
    error: float

    def __call__(self, load: Floats) -> Floats:
        low, high = self.bounds
        centre, radius = (high + low) / 2, (high - low) / 2
        steps = math.ceil(math.acosh(1 / self.error) / math.acosh(centre / radius))
        step, ratio = self.preconditioner(load) / centre, radius / centre
        solution = step.copy()
        for _ in range(steps - 1):
            load = load - self.matrix(step)
            earlier, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step = ratio * (earlier * step + 2 / radius * self.preconditioner(load))
            solution += step
        return solution
