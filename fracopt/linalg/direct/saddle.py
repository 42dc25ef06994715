"""Factors of the symmetric saddle-point matrices [[M, K], [K, −N]], by MUMPS."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.machine.memory import free_bytes
from fracopt.linalg.direct.solver import factor_bytes
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.matrices import Workspace
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import create_cg, has_package, run

# With two unknowns a node, and MUMPS's room for delayed pivots.
_SCALAR_FACTORS = 10
# In 3D the factorisation's cost grows with the square of the size.
_LARGEST_IN_3D = 40_000
_MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,
}


def can_factor_saddle(pencil: Pencil) -> bool:
    """Collective."""
    is_cheap = pencil.dimension < 3 or pencil.size <= _LARGEST_IN_3D
    fits = _SCALAR_FACTORS * factor_bytes(pencil) < free_bytes(pencil.comm) / 2
    return has_package("mumps") and is_cheap and fits


class SaddleSolver:
    """K is A + shift·W, M is diagonal, and every N stores the same entries.

    So the ordering and the symbolic factorisation are found once.
    """

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self._pencil, self._options = pencil, options
        self._ksp: PETSc.KSP | None = None

    def factor(self, diagonal: Floats, shift: float, lower_right: PETSc.Mat) -> None:
        coupling, shifted = lower_right.duplicate(), self._pencil.shifted(shift)
        coupling.axpy(1.0, shifted, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        starts, columns, values = lower_right.getValuesCSR()
        blocks = np.zeros((len(values), 2, 2))
        rows = np.arange(*lower_right.getOwnershipRange()).repeat(np.diff(starts))
        blocks[rows == columns, 0, 0], blocks[:, 1, 1] = diagonal, -values
        blocks[:, 0, 1] = blocks[:, 1, 0] = coupling.getValuesCSR()[2]
        coupling.destroy()
        shifted.destroy()
        shape = 2 * len(diagonal), 2 * self._pencil.size
        self._take(sparse.bsr_array((blocks, columns, starts), shape).tocsr())

    def solve(self, first: Floats, second: Floats) -> Floats:
        """Return both parts of the solution, as rows. They are 0 if the factorisation failed."""
        load = np.column_stack([first, second]).ravel()
        failure = run(self._ksp, self._workspace, load, solution := np.zeros_like(load))
        return solution.reshape(-1, 2).T * (failure is None)

    def destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.getOperators()[0].destroy()
            self._ksp.destroy()
        self._ksp = None

    def _take(self, rows: sparse.csr_array) -> None:
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        if self._ksp is None:
            matrix = PETSc.Mat().createAIJ((rows.shape,) * 2, csr=csr, comm=self._pencil.comm)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._ksp, self._workspace = create_cg(matrix, self._options, _MUMPS), Workspace(matrix)
        else:
            matrix = self._ksp.getOperators()[0]
            matrix.setValuesCSR(*csr)
            matrix.assemble()
