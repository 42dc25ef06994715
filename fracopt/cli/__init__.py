"""The `fracopt` command. Nothing heavy is imported until the arguments have been read."""

import atexit
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from fracopt.base.machine import signals
from fracopt.base.machine.stack import require_stack
from fracopt.cli.arguments import parse
from fracopt.cli.exits import run_guarded


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 if solved, 2 for bad input, 3 if not converged, and 1 for anything else."""
    signals.listen()
    # The parallelism is MPI's. BLAS threads on top of it would fight over the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    _keep_freed_memory()
    atexit.register(gc.freeze)  # the search for garbage at the exit takes a third of a second
    return run_guarded(lambda: _run(list(sys.argv[1:] if argv is None else argv)))


def _run(words: list[str]) -> None:
    arguments, petsc = parse(words)
    with _without_collecting():
        if arguments.command != "init":
            # PETSc's handler would answer a closed pipe or a SIGTERM with a crash report.
            require_stack(("-no_signal_handler", *petsc))
        command = import_module(f"fracopt.cli.{arguments.command}")
    command.run(arguments)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Imports make many objects and no garbage, so they are left out of later searches too."""
    is_first = gc.isenabled() and "dolfinx" not in sys.modules
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def _keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and a run pays a tenth for new pages."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, most_mappings = -1, -4
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 2**30)
        mallopt(most_mappings, 0)
