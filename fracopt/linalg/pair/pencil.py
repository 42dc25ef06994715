"""Makes a pencil of a given pair. What a mesh would tell is read from the matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse import csgraph

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import Comm, anywhere, dot, largest, smallest, total
from fracopt.base.parts import Parts
from fracopt.linalg.lanczos import spectral_bounds
from fracopt.linalg.pair.definite import CheckedSpectrum
from fracopt.linalg.pair.given import Pair, as_petsc, as_rows, diagonal_of, first_row
from fracopt.linalg.pair.products import Products
from fracopt.linalg.pencil import NearNull, Pencil
from fracopt.linalg.petsc.matrices import declare_definite, mass_solver
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import (
    amg_options,
    can_factor,
    cholesky_options,
    create_cg,
    is_small,
)
from fracopt.linalg.solver_choice import SolverChoice

# Beyond this condition, M is nothing like its diagonal, which multigrid's coarse levels assume.
_STIFF_MASS = 1e3
# In 2D, longer rows come from higher degrees, DG or systems, on which factors beat multigrid.
_LONG_ROWS = 10


@dataclass(eq=False)
class GivenPencil(Pencil):
    """A pencil without a mesh. `row_length` is the mean number of entries in a row of A."""

    row_length: float = 0.0

    @property
    def defeats_multigrid(self) -> bool:
        is_hard = self.row_length > _LONG_ROWS or self.lumping_ratio > _STIFF_MASS
        return is_small(self) or (is_hard and self.dimension < 3)

    @cached_property
    def highest(self) -> float:
        """Where rows differ in their units, Gershgorin's bound is sharp only after scaling."""
        comm, roots = self.comm, np.sqrt(self.lumped)
        bound = largest(comm, self.local.absolute_row_sums() / self.lumped)
        if largest(comm, roots) > 4 * smallest(comm, roots):
            bound = min(bound, largest(comm, self._products.absolute_times(1 / roots) / roots))
        return self.lumping_ratio * bound

    def precisely_times(self, x: Floats) -> Floats:
        """Differences would not help, since rows may be of any scale."""
        return self._products.precisely_times(x)

    def uncertainty(self, x: Floats) -> float:
        """The given entries are taken as exact, so only the products' rounding is left."""
        sizes = self._products.absolute_times(np.abs(x))
        return float(np.finfo(np.longdouble).eps) * dot(self.comm, np.abs(x), sizes)

    @cached_property
    def _products(self) -> Products:
        rows = self.stiffness.getValuesCSR()[::-1]
        return Products(self.comm, sparse.csr_array(rows, self.stiffness.getSizes()[0]))

    @cached_property
    def _mass_solver(self) -> PETSc.KSP:
        if self.lumping_ratio <= _STIFF_MASS:
            return mass_solver(self.comm, self.consistent)
        by_factors = can_factor(self.comm) or is_small(self)
        chosen = cholesky_options(self) if by_factors else amg_options("gamg", self.dimension)
        strict = {"ksp_rtol": 1e-14, "ksp_atol": 0, "ksp_error_if_not_converged": None}
        return create_cg(self.consistent, Options("fracopt_mass_"), chosen | strict)


def pencil_of(pair: Pair, mass: Products, uncoupled: Mask) -> GivenPencil:
    """Return the pencil. The uncoupled rows stay, so that nodes keep their blocks."""
    comm, stiffness, masses = pair.comm, pair.stiffness, pair.mass
    # W ≤ D by Gershgorin, after scaling by the diagonal so that no row's unit matters.
    roots = np.sqrt(mass.diagonal)
    lumped, ratio = roots * mass.absolute_times(1 / roots), 1.0
    if is_consistent := anywhere(comm, mass.coupled):
        ratio = _lumping_ratio(pair, mass, lumped)
    if anywhere(comm, uncoupled):
        # Their eigenvalues are arbitrary. A quotient of the other rows lies within their spectrum.
        diagonal, others = diagonal_of(comm, stiffness), ~uncoupled
        quotient = smallest(comm, (diagonal / mass.diagonal)[others])
        lumped[uncoupled] = weight = largest(comm, mass.diagonal[others])
        stiffness = _with_diagonal(comm, stiffness, uncoupled, quotient * weight)
        masses = _with_diagonal(comm, masses, uncoupled, weight) if is_consistent else masses
    return _pencil(pair, stiffness, lumped, masses if is_consistent else None, ratio)


def _pencil(
    pair: Pair,
    stiffness: sparse.csr_array,
    lumped: Floats,
    consistent: sparse.csr_array | None = None,
    ratio: float = 1.0,
) -> GivenPencil:
    comm, rows = pair.comm, stiffness
    if not rows.data.all():
        (rows := rows.copy()).eliminate_zeros()
    length = total(comm, rows.nnz) / rows.shape[1]
    nothing_floats = Parts(comm, np.zeros(pair.count, np.int32), 0)
    near_null = NearNull(rows.sum(axis=1), nothing_floats, np.zeros(0))
    matrix, mass = _in_blocks(pair, rows), None
    if consistent is not None:
        mass = _in_blocks(pair, _holding(consistent, rows))
    if pair.near_null is not None:
        matrix.setNearNullSpace(_null_space(comm, matrix, pair.near_null))
    dimension = _dimension(comm, rows)
    return GivenPencil(comm, matrix, lumped, mass, ratio, dimension, near_null, row_length=length)


def _holding(mass: sparse.csr_array, stiffness: sparse.csr_array) -> sparse.csr_array:
    """Return the mass in a pattern that holds the stiffness's."""
    if not (stiffness.astype(bool) > mass.astype(bool)).nnz:
        return mass
    both = sparse.csr_array(stiffness + 1j * mass)  # as two parts of a sum, they cannot cancel
    return sparse.csr_array((both.data.imag.copy(), both.indices, both.indptr), both.shape)


def _lumping_ratio(pair: Pair, mass: Products, lumped: Floats) -> float:
    """Return a c with D ≤ c·W, and refuse an M that is not definite."""
    if bounds := spectral_bounds(pair.comm, mass.times, lambda load: load / lumped, lumped):
        return 1 / bounds[0]
    own = _pencil(pair, pair.mass, lumped)
    solver = SolverChoice(own, False, "auto", Options("fracopt_mass_"))
    return 1 / CheckedSpectrum(own, solver, "M").lowest


def _with_diagonal(comm: Comm, rows: sparse.csr_array, at: Mask, value: float) -> sparse.csr_array:
    """Put `value` in rows that have only their diagonal."""
    kept = rows.data * np.repeat(~at, np.diff(rows.indptr))
    others = sparse.csr_array((kept, rows.indices, rows.indptr), rows.shape)
    return sparse.csr_array(others + as_rows(comm, value * at))


def _in_blocks(pair: Pair, rows: sparse.csr_array) -> PETSc.Mat:
    block = pair.block_size
    if block > 1 and pair.count:  # GAMG wants every block whole
        rows = rows.tobsr((block, block)).tocsr()
    rows.sort_indices()
    return declare_definite(as_petsc(pair.comm, rows, block))


def _null_space(comm: Comm, matrix: PETSc.Mat, vectors: Floats) -> PETSc.NullSpace:
    """PETSc wants them orthonormal. One that depends on the earlier ones is left out."""
    basis: list[PETSc.Vec] = []
    for values in vectors:
        vector = matrix.createVecRight()
        vector.array[:] = values
        size = vector.norm()
        for earlier in basis * 2:
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > 1e-12 * size:
            basis.append(vector)
    return PETSc.NullSpace().create(vectors=basis, comm=comm)


def _dimension(comm: Comm, rows: sparse.csr_array) -> int:
    """Return that of a mesh whose factors would cost as much, from a front that sweeps the graph.

    The front is as wide as a row is long in 1D, and its square is about the entries in 2D.
    """
    first, count, found = first_row(comm, rows), rows.shape[0], 1
    graph = rows if comm.size == 1 else rows[:, first : first + count]
    if count and graph.nnz > count:
        order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        places = np.empty(count, np.int32)
        places[order] = np.arange(count)
        width = int((np.maximum.reduceat(places[graph.indices], graph.indptr[:-1]) - places).max())
        found = 3 if width**2 > 2 * graph.nnz else 1 + (width > 2 * graph.nnz / count)
    return int(largest(comm, float(found)))
