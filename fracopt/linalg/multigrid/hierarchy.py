"""One algebraic multigrid hierarchy that serves every shift.

Below a higher degree comes degree 1, which BoomerAMG or GAMG coarsens once. On the coarse levels
the mass matrix is lumped, so a new shift only changes diagonals, and Gauss-Seidel smoothing needs
no new set-up. The larger the shift, the fewer levels a cycle visits: a level that the mass
dominates needs no coarser one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere, largest
from fracopt.linalg.pencil import LinearLevel, Pencil
from fracopt.linalg.petsc.local_rows import Csr, Interpolation, Layout, LocalMatrix
from fracopt.linalg.petsc.matrices import gathered, without_zeros
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import amg_options

_DIRECT_SIZE = 200
_LARGEST_DIRECT_SIZE = 2000
# A level is the last once shift·mass reaches this share of the stiffness on its whole diagonal.
_MASS_SHARE = 0.25
# On several ranks, GAMG's default way to square the graph takes twice as long.
_QUICK_GAMG = {"pc_gamg_esteig_ksp_max_it": 5, "pc_gamg_square_0_mat_product_algorithm": "at*b"}
# Coarsening the finest level twice halves the cost of a cycle. Only thin cells suffer from it.
_QUICK_HYPRE = {"pc_hypre_boomeramg_agg_nl": 1, "pc_hypre_boomeramg_agg_num_paths": 2}


@dataclass
class Level:
    """A matrix and the interpolation to the next finer level, each also by a rank's rows."""

    matrix: PETSc.Mat
    local: LocalMatrix
    interpolation: PETSc.Mat = None
    local_interpolation: Interpolation | None = None
    consistent: PETSc.Mat = None

    @cached_property
    def last_from_shift(self) -> float:
        diagonal, mass, comm = self.local.diagonal, self.local.mass, self.local.layout.comm
        return _MASS_SHARE * largest(comm, diagonal / np.maximum(mass, 1e-30 * diagonal))


class Hierarchy:
    """The levels, from the pencil's own down.

    Attributes:
        ends_small: Whether the last is small enough for a direct solve.
    """

    def __init__(self, pencil: Pencil, amg: str, options: Options) -> None:
        self._pencil, self._options, self.amg = pencil, options, amg
        self.levels = [Level(pencil.stiffness, pencil.local_pair, consistent=pencil.consistent)]
        if pencil.size > _DIRECT_SIZE and pencil.high_order:
            self._lower_degree(pencil.high_order.linear)
        if self.levels[-1].matrix.getSize()[0] > _DIRECT_SIZE:
            self._coarsen(amg)
        self.ends_small: bool = self.levels[-1].matrix.getSize()[0] <= _LARGEST_DIRECT_SIZE

    def depth(self, shift: float) -> int:
        """Return how many levels a cycle visits."""
        stops = [shift >= level.last_from_shift for level in self.levels[:-1]]
        return [*stops, True].index(True) + 1

    def is_indefinite(self) -> bool:
        """Whether a level has a negative eigenvalue, and so A has, and a cycle may have."""
        comm, last = self._pencil.comm, self.levels[-1]
        if anywhere(comm, any((level.local.diagonal < 0).any() for level in self.levels)):
            return True
        if not self.ends_small:
            return False
        whole = gathered(comm, last.matrix).toarray()
        roots = np.sqrt(np.where(whole.diagonal() > 0, whole.diagonal(), 1))
        return anywhere(comm, np.linalg.eigvalsh(whole / np.outer(roots, roots))[0] < -1e-10)

    def _lower_degree(self, linear: LinearLevel) -> None:
        if linear.interpolation.getSize()[1]:
            product = self._pencil.stiffness.ptap(linear.interpolation)
            self.levels.append(
                self._next_level(without_zeros(product), linear.interpolation, linear.lumped)
            )
            product.destroy()

    def _coarsen(self, amg: str) -> None:
        builder = self._run_amg(amg)
        for index in range(builder.getMGLevels() - 1, 0, -1):
            if self.levels[-1].matrix.getSize()[0] <= _DIRECT_SIZE:
                break
            matrix = builder.getMGSmoother(index - 1).getOperators()[1]
            self.levels.append(self._next_level(matrix, builder.getMGInterpolation(index)))
        builder.destroy()

    def _next_level(
        self, matrix: PETSc.Mat, interpolation: PETSc.Mat, mass: Floats | None = None
    ) -> Level:
        rows, weights = (Csr(*each.getValuesCSR()) for each in (matrix, interpolation))
        own = matrix.getOwnershipRange()
        layout = Layout(self._pencil.comm, own, rows.columns, weights.columns)
        transfer = Interpolation(layout, weights)
        diagonal = matrix.getDiagonal().array.copy()
        mass = transfer.lumped(self.levels[-1].local.lumped) if mass is None else mass
        return Level(matrix, LocalMatrix(layout, rows, diagonal, mass), interpolation, transfer)

    def _run_amg(self, amg: str) -> PETSc.PC:
        chosen = amg_options(amg, self._pencil.dimension)
        if amg == "gamg":
            chosen |= _QUICK_GAMG
        elif self._pencil.dimension == 3 or self.levels[-1].local.is_m_matrix:
            chosen |= _QUICK_HYPRE
        chosen |= self._options.starting_with(f"pc_{amg}")
        if amg == "hypre":
            # PCHMG hands over BoomerAMG's interpolations and coarse matrices.
            chosen = {f"hmg_inner_{name}": value for name, value in chosen.items()}
            chosen["pc_type"] = "hmg"
        for stage in ("levels", "coarse"):  # these smoothers are never run
            chosen |= {f"mg_{stage}_ksp_type": "preonly", f"mg_{stage}_pc_type": "none"}
        builder = PETSc.PC().create(self._pencil.comm)
        builder.setOptionsPrefix(f"{self._options.prefix}coarsen_")
        builder.setOperators(self.levels[-1].matrix)
        with Options(builder.getOptionsPrefix()).applied(chosen):
            builder.setFromOptions()
            builder.setUp()
        return builder
