"""The matrix pencil (A, W) of stiffness and mass. Fractional powers are those of W⁻¹A."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, dot, largest
from fracopt.base.parts import Parts
from fracopt.linalg.differences import Differences
from fracopt.linalg.petsc.local_rows import Csr, Layout, LocalMatrix
from fracopt.linalg.petsc.matrices import Workspace, declare_definite, mass_solver


@dataclass(frozen=True)
class NearNull:
    """What assembly knows of A on constants, and rounding in its diagonal has lost.

    Attributes:
        row_sums: A·1, without cancellation.
        floating: The connected parts that have no Dirichlet node.
        second_eigenvalues: For each of those, about an upper bound.
    """

    row_sums: Floats
    floating: Parts
    second_eigenvalues: Floats


@dataclass(frozen=True)
class LinearLevel:
    """The functions of degree 1 among those of a higher degree, with their lumped mass."""

    interpolation: PETSc.Mat
    lumped: Floats


@dataclass(frozen=True)
class HighOrder:
    """What solvers need to know of a degree above 1."""

    linear: LinearLevel
    has_thin_cells: bool


@dataclass(eq=False)
class Pencil:
    """The stiffness matrix A and the mass matrix W on the free nodes, both positive definite.

    Attributes:
        comm: The matrices' communicator.
        stiffness: A.
        lumped: The diagonal of a lumped mass matrix D, with W ≤ D.
        consistent: W, or None if W is D.
        lumping_ratio: A number c with D ≤ c·W.
        dimension: That of the cells, which decides what a factorisation costs.
        near_null: How A acts on constants.
        high_order: None for degree 1.
        may_be_anisotropic: False if the cells are shape-regular and the diffusion is a scalar.
    """

    comm: Comm
    stiffness: PETSc.Mat
    lumped: Floats
    consistent: PETSc.Mat | None
    lumping_ratio: float
    dimension: int
    near_null: NearNull
    high_order: HighOrder | None = None
    may_be_anisotropic: bool = True

    def __post_init__(self) -> None:
        self.size: int = self.stiffness.getSize()[0]
        self.workspace = Workspace(self.stiffness)
        self.diagonal: Floats = self.stiffness.getDiagonal().array.copy()

    @property
    def defeats_multigrid(self) -> bool:
        """Whether factors are affordable and better, as for a higher degree on thin cells."""
        return self.high_order is not None and self.high_order.has_thin_cells and self.dimension < 3

    @property
    def may_stall_multigrid(self) -> bool:
        """Whether couplings of both signs may cancel, so that a cycle misses low modes."""
        return self.may_be_anisotropic and not self.is_m_matrix

    @cached_property
    def local(self) -> LocalMatrix:
        """This rank's rows of A, with D."""
        rows = Csr(*self.stiffness.getValuesCSR())
        layout = Layout(self.comm, self.stiffness.getOwnershipRange(), rows.columns)
        return LocalMatrix(layout, rows, self.diagonal, self.lumped)

    @cached_property
    def local_pair(self) -> LocalMatrix:
        """This rank's rows of A and W."""
        if self.consistent is None:
            return self.local
        rows, masses = (
            Csr(*self._padded_stiffness.getValuesCSR()),
            self.consistent.getValuesCSR()[2],
        )
        layout = Layout(self.comm, self.stiffness.getOwnershipRange(), rows.columns)
        diagonal = self.consistent.getDiagonal().array.copy()
        return LocalMatrix(layout, rows, self.diagonal, diagonal, (masses, self.lumped))

    @cached_property
    def highest(self) -> float:
        """Gershgorin's upper bound of the spectrum of W⁻¹A."""
        return self.lumping_ratio * largest(self.comm, self.local.absolute_row_sums() / self.lumped)

    @cached_property
    def is_m_matrix(self) -> bool:
        """Whether A has no positive entry off its diagonal, and so A⁻¹ no negative one."""
        return self.local.is_m_matrix

    @cached_property
    def _differences(self) -> Differences:
        return Differences(self.local, self.near_null.row_sums)

    def precisely_times(self, x: Floats) -> Floats:
        """Return A x without the cancellation in its rows."""
        return self._differences.times(x)

    def uncertainty(self, x: Floats) -> float:
        """Return how far rounding may still move xᵀA x."""
        return self._differences.uncertainty(x)

    def stiffness_times(self, x: Floats, out: Floats | None = None) -> Floats:
        return self.workspace.multiply(self.stiffness, x, out)

    def mass_times(self, x: Floats, out: Floats | None = None) -> Floats:
        if self.consistent is None:
            return np.multiply(self.lumped, x, out=out)
        return self.workspace.multiply(self.consistent, x, out)

    def multiply_shifted(self, shift: float, x: Floats) -> Floats:
        return self.stiffness_times(x) + shift * self.mass_times(x)

    def mass_solve(self, load: Floats) -> Floats:
        solution = load / self.lumped
        if self.consistent is not None:
            with self.workspace.lend(load, solution) as vectors:
                self._mass_solver.solve(*vectors)
        return solution

    def norm(self, x: Floats) -> float:
        return dot(self.comm, x, self.mass_times(x)) ** 0.5

    def dual_norm(self, load: Floats) -> float:
        """Return an upper bound of the mass norm of W⁻¹ load."""
        return (self.lumping_ratio * dot(self.comm, load, load / self.lumped)) ** 0.5

    def images(self, x: Floats) -> Floats:
        """Return A x and W x as columns."""
        both = np.empty((2, len(x)))
        self.stiffness_times(x, both[0])
        self.mass_times(x, both[1])
        return both.T

    def shifted(self, shift: float, out: PETSc.Mat | None = None) -> PETSc.Mat:
        """Return A + shift·W, in a new matrix or in one that this method returned before."""
        if self.consistent is None:
            matrix = self.stiffness.copy() if out is None else out
            diagonal = self.diagonal + shift * self.lumped
            with self.workspace.lend(diagonal, diagonal) as (vector, _):
                matrix.setDiagonal(vector)
        else:
            same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
            # In this order, because a copy alone leaves Gauss-Seidel its old diagonal.
            matrix = self.consistent.copy(out, same)
            matrix.scale(shift)
            matrix.axpy(1.0, self._padded_stiffness, same)
        if (near_null := self.stiffness.getNearNullSpace()).handle:
            matrix.setNearNullSpace(near_null)
        return declare_definite(matrix)

    @cached_property
    def _padded_stiffness(self) -> PETSc.Mat:
        """A in the pattern of W, so that adding the two needs no search."""
        assert self.consistent is not None
        padded = self.consistent.duplicate()
        padded.axpy(1.0, self.stiffness, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return padded

    @cached_property
    def _mass_solver(self) -> PETSc.KSP:
        return mass_solver(self.comm, self.consistent)
