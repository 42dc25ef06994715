"""PETSc matrices and solvers, acting on NumPy arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.parallel import Comm


class Workspace:
    """Pairs of PETSc vectors of a square matrix's layout, which borrow the memory of arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        # A second pair, for products during a solve.
        self._idle = [matrix.createVecs() for _ in range(2)]

    @contextmanager
    def lend(self, source: Floats, target: Floats) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        vectors = self._idle.pop()
        for vector, array in zip(vectors, (source, target), strict=True):
            vector.placeArray(array)
        try:
            yield vectors
        finally:
            for vector in vectors:
                vector.resetArray()
            self._idle.append(vectors)

    def multiply(self, matrix: PETSc.Mat, x: Floats, out: Floats | None = None) -> Floats:
        product = np.empty_like(x) if out is None else out
        with self.lend(x, product) as vectors:
            matrix.mult(*vectors)
        return product


def mass_solver(comm: Comm, mass: PETSc.Mat) -> PETSc.KSP:
    """Scaled by its diagonal, a mass matrix is well conditioned on any mesh."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(mass)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    ksp.setTolerances(rtol=1e-14, atol=0)
    ksp.setErrorIfNotConverged(True)
    return ksp


def gathered(comm: Comm, matrix: PETSc.Mat) -> sparse.csr_array:
    """Return the whole matrix on every rank."""
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], shape)
    return sparse.csr_array(sparse.vstack(comm.allgather(rows))) if comm.size > 1 else rows


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a symmetric positive definite matrix without the entries that are zero but stored.

    Right angles make up to half of a stiffness matrix zero. What rounding left of such an entry
    moves to the diagonal, which keeps the row sums and so the small eigenvalues.
    """
    scaling = matrix.getDiagonal()
    scaling.array[:] = scaling.array**-0.5
    scaled = matrix.copy()
    scaled.diagonalScale(scaling, scaling)
    kept = np.abs(scaled.getValuesCSR()[2]) > 64 * ROUNDOFF
    scaled.destroy()

    starts, columns, values = matrix.getValuesCSR()
    counts = np.add.reduceat(kept, starts[:-1], dtype=starts.dtype)
    kept_starts = np.concatenate([starts[:1], np.cumsum(counts, dtype=starts.dtype)])
    csr = kept_starts, columns[kept], values[kept]
    compact = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    values[kept] = 0
    scaling.array[:] = np.add.reduceat(values, starts[:-1])
    compact.setDiagonal(scaling, PETSc.InsertMode.ADD_VALUES)
    scaling.destroy()
    return declare_definite(compact)


def declare_definite(matrix: PETSc.Mat) -> PETSc.Mat:
    """Tell PETSc what spares GAMG a transpose and lets MUMPS skip pivoting."""
    option = PETSc.Mat.Option
    for flag in (option.SPD, option.SYMMETRY_ETERNAL):
        matrix.setOption(flag, True)
    return matrix
