"""What can be seen to be wrong with a given matrix without solving with it."""

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, anywhere, largest, shared_errors, smallest
from fracopt.linalg.pair.given import symmetric_part
from fracopt.linalg.pair.products import Products

# Assembly in another order leaves about 1e-16, and more on flat cells.
_ASYMMETRY = 1e-11


def admitted(name: str, comm: Comm, rows: sparse.csr_array) -> tuple[sparse.csr_array, Products]:
    """Return the rows in a symmetric pattern, which solvers need and rounding may have broken."""
    _require_admissible(name, products := Products(comm, rows))
    if products.has_symmetric_pattern():
        return rows, products
    return (rows := symmetric_part(comm, rows)), Products(comm, rows)


def _require_admissible(name: str, matrix: Products) -> None:
    """Refuse a matrix that is not finite, not symmetric, or not semidefinite on its diagonal."""
    comm, diagonal = matrix.comm, matrix.diagonal
    if anywhere(comm, ~np.isfinite(matrix.local.data)):
        raise InputError(f"{name} has entries that are not finite.")
    is_zero_row = (diagonal == 0) & ~matrix.coupled
    validate_diagonal(name, matrix, ~is_zero_row)
    x = np.random.default_rng(comm.rank).uniform(1, 2, len(diagonal))
    x /= np.sqrt(diagonal + is_zero_row)
    excess = np.abs(matrix.times(x) - matrix.transposed_times(x))
    excess /= matrix.absolute_times(x) + is_zero_row
    if (worst := largest(comm, excess)) > _ASYMMETRY:
        row = int(smallest(comm, matrix.first + 1.0 * np.flatnonzero(excess == worst)))
        hint = " If Dirichlet rows were zeroed without their columns, use zeroRowsColumns."
        raise InputError(
            f"{name} is not symmetric: row {row} differs from its column by {worst:.0e} of its "
            f"size.{hint * anywhere(comm, (excess > _ASYMMETRY) & ~matrix.coupled)}"
        )


def validate_diagonal(name: str, matrix: Products, selected: Mask | bool = True) -> None:
    """Refuse a diagonal entry that is not positive in the `selected` rows."""
    with shared_errors(matrix.comm):
        if (rows := np.flatnonzero(selected & (matrix.diagonal <= 0))).size:
            hint = " Give the rows of Dirichlet conditions a 1 there, or leave them out."
            row = rows[0]
            raise InputError(
                f"{name} is not positive definite: row {matrix.first + row} has "
                f"{matrix.diagonal[row]:.3g} on the diagonal.{'' if matrix.coupled[row] else hint}"
            )


def validate_dirichlet_rows(stiffness: Products, mass: Products) -> None:
    """Refuse a row that is eliminated from one matrix only. It would add spurious eigenvalues.

    A mass matrix may be lumped in part, so there only a row of the identity counts as eliminated.
    """
    candidates = ("A", "M", stiffness, mass, True), ("M", "A", mass, stiffness, mass.diagonal == 1)
    for name, other_name, matrix, other, is_candidate in candidates:
        scales = np.sqrt(other.diagonal + (other.diagonal == 0))
        borders_coupled_row = other.absolute_times(matrix.coupled / scales) > _ASYMMETRY * scales
        with shared_errors(matrix.comm):
            if (rows := np.flatnonzero(is_candidate & ~matrix.coupled & borders_coupled_row)).size:
                raise InputError(
                    f"Row {matrix.first + rows[0]} of {name} has only its diagonal, as from a "
                    f"Dirichlet condition, but {other_name} couples it to other rows. Zero its row "
                    f"and column in {other_name} too, leave it out of both, or pass forms and bcs."
                )
