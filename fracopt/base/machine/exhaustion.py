"""Recognises a lack of memory, in the words of each library. It needs none of them."""

import errno
import re
import resource
import sys

# The limits of one process, each with the field of psutil's `memory_info` that counts against it.
_LIMITS = {"ulimit -v": (resource.RLIMIT_AS, "vms"), "ulimit -d": (resource.RLIMIT_DATA, "data")}
_PETSC_ERR_MEM, _PETSC_ERR_MPI = 55, 98
_NO_MEMORY = re.compile(
    r"out of memory|(cannot|unable to) allocate memory|memory exhausted|bad_alloc|malloc fails"
    r"|memory allocation failed",
    re.IGNORECASE,
)
# These, and PETSc's MPI errors, have other causes too, but hardly under a limit.
_NO_MAPPING = re.compile(r"failed to map segment|cannot map zero-fill|can't start new thread")


def process_limits() -> dict[str, tuple[int, str]]:
    """Return the limits that are set: their bytes, and what counts against them."""
    found = {name: (resource.getrlimit(kind)[0], use) for name, (kind, use) in _LIMITS.items()}
    return {name: each for name, each in found.items() if each[0] != resource.RLIM_INFINITY}


def remedy() -> str:
    limits = [f"{name} ({size / 2**30:.3g} GiB)" for name, (size, _) in process_limits().items()]
    if limits:
        return f"Raise {' and '.join(limits)}, or use a coarser mesh, or more ranks."
    return "Use a coarser mesh, or more machines."


def is_out_of_memory(error: BaseException | None) -> bool:
    """Also if that is only what led to the error."""
    if error is None:
        return False
    # PETSc may have failed half way through its import.
    petsc_error = getattr(sys.modules.get("petsc4py.PETSc"), "Error", ())
    petsc_code = getattr(error, "ierr", None) if isinstance(error, petsc_error) else None
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or petsc_code == _PETSC_ERR_MEM
        or bool(_NO_MEMORY.search(str(error)))
        or bool(
            process_limits() and (_NO_MAPPING.search(str(error)) or petsc_code == _PETSC_ERR_MPI)
        )
        or is_out_of_memory(error.__cause__ or error.__context__)
    )
