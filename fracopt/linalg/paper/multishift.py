"""The paper's Algorithm 1: CG for all well-conditioned shifts, in one Krylov space.

CG's iterate for a shift is V (T + shift)⁻¹ e₁, with the Lanczos basis V and tridiagonal T of the
unshifted system. So every residual norm follows from a scalar recurrence, and the weighted sum of
all iterates is a single combination of the basis: no vector is stored per shift.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import dot
from fracopt.base.progress import track
from fracopt.linalg.pencil import Pencil
from fracopt.rules.rule import Rule

# Per rank. A basis that may grow beyond this is not kept, but computed a second time.
BASIS_BYTES = 2**28


def multishift_cg(
    pencil: Pencil, rule: Rule, load: Floats, tolerance: float, max_products: int
) -> tuple[Floats, Mask]:
    """Return the weighted sum over the shifts that converged, and which those are."""
    start = pencil.mass_solve(load)
    size = pencil.norm(start)
    start /= size
    keep_basis = 8 * max_products * pencil.size <= BASIS_BYTES * pencil.comm.size

    basis, diagonal, couplings = [], [], [0.0]
    pivots, residuals = np.ones_like(rule.shifts), np.ones_like(rule.shifts)
    steps = zip(track(range(max_products), "Krylov space"), _lanczos(pencil, start), strict=False)
    for _, (vector, entry, coupling) in steps:
        pivots = entry + rule.shifts - couplings[-1] ** 2 / pivots
        residuals *= coupling / np.abs(pivots)
        diagonal.append(entry)
        couplings.append(coupling)
        if keep_basis:
            basis.append(vector)
        if residuals.max() <= tolerance:
            break

    solved = residuals <= tolerance
    ritz_values, ritz_vectors = _eigenpairs(diagonal, couplings[1:-1])
    response = (1 / np.add.outer(ritz_values, rule.shifts[solved])) @ rule.weights[solved]
    coefficients = size * ritz_vectors @ (response * ritz_vectors[0])
    again = (vector for vector, _, _ in islice(_lanczos(pencil, start), len(diagonal)))
    values = np.zeros_like(load)
    for coefficient, vector in zip(coefficients, basis if keep_basis else again, strict=True):
        values += coefficient * vector
    return values, solved


def _lanczos(pencil: Pencil, start: Floats) -> Iterator[tuple[Floats, float, float]]:
    """Yield each basis vector of W⁻¹A with its diagonal entry and its coupling to the next.

    The inner product is that of W, which makes this Lanczos on the paper's scaled matrix.
    """
    previous, vector, coupling = np.zeros_like(start), start, 0.0
    while True:
        product = pencil.stiffness_times(vector)
        entry = dot(pencil.comm, product, vector)
        following = pencil.mass_solve(product)
        following -= entry * vector
        following -= coupling * previous
        coupling = pencil.norm(following)
        yield vector, entry, coupling
        following /= coupling
        previous, vector = vector, following


def _eigenpairs(diagonal: Any, couplings: Any) -> tuple[Floats, Floats]:
    try:
        return eigh_tridiagonal(diagonal, couplings)
    except np.linalg.LinAlgError:  # MRRR can fail on the repeated Ritz values of a graded mesh
        return eigh_tridiagonal(diagonal, couplings, lapack_driver="stev")
