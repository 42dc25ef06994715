"""Checks that DOLFINx, PETSc and MPI are there and fit together."""

import mmap
import os
import platform
import sys
from functools import cache, partial
from importlib import import_module

from fracopt.base.errors import FracoptError
from fracopt.base.machine import signals
from fracopt.base.machine.exhaustion import is_out_of_memory, process_limits, remedy

_INSTALL = (
    "Install DOLFINx 0.11 or later with real double-precision PETSc (conda-forge or Spack), "
    "or run pip install '.[bundled]' in fracopt's directory (Linux x86-64)."
)
# What Open MPI's launcher, MPICH's and Slurm's tell a process about the size of its job.
_JOB_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# The work array of one copy of OpenBLAS. The bundled stack has four.
_BLAS_BYTES = 132 * 2**20


class StackError(FracoptError, ImportError):
    """The libraries that fracopt stands on are missing or do not fit together."""


@cache
def require_stack(petsc_arguments: tuple[str, ...] = ()) -> None:
    """Load MPI, PETSc and DOLFINx, in the order that the bundled wheel needs."""
    signals.listen()
    try:
        _require_room_for_blas()
        _start_mpi()
        if petsc_arguments:
            import_module("petsc4py").init(["fracopt", *petsc_arguments])
        petsc = import_module("petsc4py.PETSc")
        dolfinx = import_module("dolfinx")
        if process_limits():
            _start_blas()
    except StackError:
        raise
    except (ImportError, RuntimeError, MemoryError, OSError) as error:
        if is_out_of_memory(error):
            raise StackError(f"Out of memory while DOLFINx was loaded. {remedy()}") from error
        cause = str(error).splitlines()[0]
        raise StackError(f"DOLFINx cannot be loaded ({cause}). {_INSTALL}") from error
    scalar = petsc.ScalarType.__name__
    if scalar != "float64":
        raise StackError(f"This PETSc computes with {scalar}. {_INSTALL}")
    if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
        raise StackError(f"DOLFINx {dolfinx.__version__} is too old. {_INSTALL}")


def _require_room_for_blas() -> None:
    if process_limits():
        mmap.mmap(-1, _BLAS_BYTES, mmap.MAP_PRIVATE).close()


def _start_blas() -> None:
    """OpenBLAS takes its work array at its first call, and crashes if a ulimit denies it then."""
    _require_room_for_blas()
    blas, petsc = import_module("scipy.linalg.blas"), import_module("petsc4py.PETSc")
    basix, square = import_module("basix"), import_module("numpy").eye(200)
    matrix = petsc.Mat().createDense(square.shape, array=square, comm=petsc.COMM_SELF)
    for first_call in (
        partial(square.dot, square),
        partial(blas.dgemm, 1, square, square),
        partial(basix.create_element, basix.ElementFamily.P, basix.CellType.triangle, 1),
        lambda: matrix.matMult(matrix).destroy(),
    ):
        _require_room_for_blas()
        first_call()
    matrix.destroy()


def _start_mpi() -> None:
    """Start MPI, unless the launcher belongs to a different one."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules:
        # Under Open MPI's launcher MPICH aborts as it starts, so look first.
        import_module("mpi4py").rc(initialize=False, finalize=True)
        mpi = import_module("mpi4py.MPI")
        if mpi.get_vendor()[0] == "MPICH":
            raise _foreign_launcher("This process was launched by Open MPI")
        mpi.Init_thread()
    alone = import_module("mpi4py.MPI").COMM_WORLD.size == 1
    for variable in _JOB_SIZE_VARIABLES:
        launched = os.environ.get(variable, "")
        if alone and launched.isdigit() and int(launched) > 1:
            raise _foreign_launcher(
                f"{launched} processes were launched ({variable}), but each is rank 0 of 1"
            )


def _foreign_launcher(symptom: str) -> StackError:
    return StackError(
        f"{symptom}: the launcher belongs to a different MPI. Use the mpirun of {_mpi_name()}; "
        "after the quick start it is .venv/bin/mpirun."
    )


def _mpi_name() -> str:
    name, version = import_module("mpi4py.MPI").get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def versions() -> dict[str, str]:
    """Return the versions of the libraries that decide a result."""
    packages = ("fracopt", "dolfinx", "basix", "ufl", "mpi4py", "numpy", "scipy")
    found = {name: import_module(name).__version__ for name in packages}
    petsc = ".".join(map(str, import_module("petsc4py.PETSc").Sys.getVersion()))
    return found | {"petsc": petsc, "mpi": _mpi_name(), "python": platform.python_version()}
