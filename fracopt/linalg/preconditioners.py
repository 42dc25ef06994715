"""Sets up PETSc's CG with Hypre, GAMG or Cholesky as preconditioner, and checks convergence."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, dot
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.matrices import Workspace
from fracopt.linalg.petsc.options import Options

PRECONDITIONERS = ("auto", "hypre", "gamg", "cholesky")
MAX_ITERATIONS = 1000
SMALL_SIZE = 20_000
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def has_package(name: str) -> bool:
    return bool(PETSc.Sys.hasExternalPackage(name))


def default_amg() -> str:
    return "hypre" if has_package("hypre") else "gamg"


def amg_for(pencil: Pencil) -> str:
    """Only GAMG uses a near-null space."""
    return "gamg" if pencil.stiffness.getNearNullSpace().handle else default_amg()


def can_factor(comm: Comm) -> bool:
    return comm.size == 1 or has_package("mumps")


def require_available(comm: Comm, name: str, kind: str) -> None:
    if kind == "hypre" and not has_package("hypre"):
        raise InputError(
            f"{name} is 'hypre', but this PETSc has no Hypre. Use 'gamg' or 'auto', "
            "or the conda-forge stack, which has it: make install STACK=conda."
        )
    if kind == "cholesky" and not can_factor(comm):
        raise InputError(
            f"{name} 'cholesky' needs MUMPS on several ranks, and this PETSc has none. Use 'auto'."
        )


def amg_options(kind: str, dimension: int) -> dict[str, Any]:
    """Return the options of one V-cycle that can precondition CG."""
    if kind == "gamg":
        # Without a threshold, aggregates cross jumps of the coefficient and convergence halves.
        return {"pc_type": "gamg", "pc_gamg_threshold": 0.01 if dimension == 3 else 0.02}
    return {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_relax_type_all": "symmetric-SOR/Jacobi",
        "pc_hypre_boomeramg_strong_threshold": 0.5 if dimension == 3 else 0.25,
    }


def is_small(pencil: Pencil) -> bool:
    """Whether every rank can afford a factor of the whole matrix."""
    return pencil.size <= SMALL_SIZE / (20 if pencil.dimension == 3 else 1)


def cholesky_options(pencil: Pencil) -> dict[str, Any]:
    # PETSc's test for a zero pivot is absolute, and small units would trip it.
    own = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0}
    if is_small(pencil):
        redundant = {f"redundant_{name}": value for name, value in own.items()}
        return own if pencil.comm.size == 1 else redundant | {"pc_type": "redundant"}
    # In 2D PETSc's own factors solve several times faster. In 3D MUMPS factors far faster.
    if pencil.comm.size > 1 or (pencil.dimension == 3 and has_package("mumps")):
        return {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    return own


def create_cg(
    matrix: PETSc.Mat, options: Options, defaults: dict[str, Any], approximation: PETSc.Mat = None
) -> PETSc.KSP:
    """Return a solver for `matrix`, with a preconditioner built from `approximation` if given."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(options.prefix)
    ksp.setOperators(matrix, approximation)
    with options.applied({"ksp_type": "cg", "ksp_max_it": MAX_ITERATIONS} | defaults):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp


def run(ksp: PETSc.KSP, workspace: Workspace, load: Floats, solution: Floats) -> str | None:
    """Solve into `solution`. Return why the solve failed, or None: PETSc itself does not raise."""
    with workspace.lend(load, solution) as vectors:
        ksp.solve(*vectors)
    reason = ksp.getConvergedReason()
    if reason <= 0:
        np.nan_to_num(solution, copy=False, posinf=0, neginf=0)
        return f"{_REASONS.get(reason, reason)} after {ksp.getIterationNumber()} iterations"
    unchecked = reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS
    if unchecked and not is_direct(ksp):
        # Options such as preonly make PETSc report convergence without having looked.
        comm, (rtol, *_) = ksp.comm.tompi4py(), ksp.getTolerances()
        residual = load - workspace.multiply(ksp.getOperators()[0], solution)
        if not dot(comm, residual, residual) <= max(rtol, 1e-12) ** 2 * dot(comm, load, load):
            return f"{ksp.getType()} stopped with a large residual"
    return None


def is_direct(ksp: PETSc.KSP) -> bool:
    matrix, approximation = ksp.getOperators()
    return matrix == approximation and ksp.getPC().getType() in ("cholesky", "lu", "redundant")
