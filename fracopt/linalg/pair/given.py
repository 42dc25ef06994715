"""A pair of matrices as each rank's rows, read from PETSc or SciPy."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, anywhere, shared_errors


@dataclass(frozen=True)
class Pair:
    """A and M. The rows are a rank's own, and the columns are numbered globally.

    Attributes:
        anchor: Keeps the communicator alive, whatever becomes of the user's matrices or mesh.
        held: The rows that a Dirichlet condition takes out of the problem.
        block_size: How many rows in a row belong to one node.
        near_null: Vectors that A almost annihilates, as the rows of an array.
        is_from_forms: Whether the same conditions are known to have been applied to both.
    """

    anchor: PETSc.IS
    stiffness: sparse.csr_array
    mass: sparse.csr_array
    held: Mask
    block_size: int = 1
    near_null: Floats | None = None
    is_from_forms: bool = False

    @property
    def comm(self) -> Comm:
        return self.anchor.comm.tompi4py()

    @property
    def count(self) -> int:
        return len(self.held)


def first_row(comm: Comm, rows: sparse.csr_array) -> int:
    return comm.exscan(rows.shape[0]) or 0


def diagonal_of(comm: Comm, rows: sparse.csr_array) -> Floats:
    first = first_row(comm, rows)
    return rows.diagonal(first) if rows.shape[0] else np.zeros(0)


def as_rows(comm: Comm, diagonal: Floats) -> sparse.csr_array:
    """Return the rows of a diagonal matrix."""
    count, numbers = len(diagonal), np.arange(len(diagonal) + 1, dtype=PETSc.IntType)
    columns = numbers[:-1] + (comm.exscan(count) or 0)
    return sparse.csr_array((diagonal, columns, numbers), (count, comm.allreduce(count)))


def pair_from_petsc(stiffness: PETSc.Mat, mass: PETSc.Mat | None) -> Pair:
    for name, matrix in (("A", stiffness), ("M", mass)):
        if matrix is not None and not (matrix.handle and matrix.getType()):
            raise InputError(f"{name} is a PETSc Mat that has been destroyed, or never set up.")
    comm = stiffness.comm.tompi4py()
    rows = _rows_of("A", stiffness)
    if mass is None:
        masses = as_rows(comm, np.ones(rows.shape[0]))
    elif MPI.Comm.Compare(comm, mass.comm.tompi4py()) in (MPI.IDENT, MPI.CONGRUENT):
        masses = _rows_of("M", mass)
    else:
        raise InputError("A and M live on different communicators.")
    _require_same_layout(comm, rows, masses)
    space = stiffness.getNearNullSpace()
    near_null = vectors_of(space, rows.shape[0]) if space.handle else None
    held = np.zeros(rows.shape[0], bool)
    return Pair(_anchor(comm), rows, masses, held, stiffness.getBlockSize(), near_null)


def pair_from_scipy(stiffness: Any, mass: Any) -> Pair:
    """Each rank that calls this has the whole pair, for itself."""
    comm, rows = MPI.COMM_SELF, _real_rows("A", stiffness)
    masses = as_rows(comm, np.ones(rows.shape[0])) if mass is None else _real_rows("M", mass)
    _require_same_layout(comm, rows, masses)
    return Pair(_anchor(comm), rows, masses, np.zeros(rows.shape[0], bool))


def as_petsc(comm: Comm, rows: sparse.csr_array, block_size: int | None = None) -> PETSc.Mat:
    pattern = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ([rows.shape] * 2, block_size, csr=(*pattern, rows.data), comm=comm)


def symmetric_part(comm: Comm, rows: sparse.csr_array) -> sparse.csr_array:
    matrix = as_petsc(comm, rows)
    transposed = matrix.transpose(PETSc.Mat())
    across = _rows_of("A", transposed)
    for each in (matrix, transposed):
        each.destroy()
    return sparse.csr_array((rows + across) / 2)


def vectors_of(space: PETSc.NullSpace, count: int) -> Floats:
    constant = [np.ones(count)] * space.hasConstant()
    return np.array([*constant, *(vector.array_r for vector in space.getVecs())])


def _anchor(comm: Comm) -> PETSc.IS:
    return PETSc.IS().createStride(0, comm=comm)


def _rows_of(name: str, matrix: PETSc.Mat) -> sparse.csr_array:
    comm, kind = matrix.comm.tompi4py(), matrix.getType()
    if kind in ("python", "shell", "schurcomplement"):
        raise InputError(f"{name} is a Mat of type '{kind}', whose entries cannot be read.")
    if anywhere(comm, not matrix.isAssembled()):
        matrix.assemble()
    (own, size), (own_columns, columns) = matrix.getSizes()
    _require_square(name, (size, columns))
    if anywhere(comm, own != own_columns):
        raise InputError(f"The layout of {name} is mismatched: ranks own other rows than columns.")
    try:
        plain = matrix if kind in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat())
    except PETSc.Error:
        raise InputError(f"PETSc cannot convert {name} from '{kind}' to 'aij'.") from None
    rows = sparse.csr_array(plain.getValuesCSR()[::-1], (own, size))
    if plain is not matrix:
        plain.destroy()
    return rows


def _real_rows(name: str, matrix: Any) -> sparse.csr_array:
    _require_square(name, matrix.shape)
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {matrix.dtype}.")
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.sum_duplicates()
    return rows


def _require_square(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"{name} must be a square matrix with rows, not of the shape {shape}.")


def _require_same_layout(comm: Comm, stiffness: sparse.csr_array, mass: sparse.csr_array) -> None:
    (own, size), (own_of_mass, size_of_mass) = stiffness.shape, mass.shape
    if size != size_of_mass:
        raise InputError(f"The sizes are mismatched: A has {size} rows, and M {size_of_mass}.")
    with shared_errors(comm):
        if own != own_of_mass:
            raise InputError(
                f"The layouts are mismatched: rank {comm.rank} owns {own} rows of A, and "
                f"{own_of_mass} of M."
            )
