"""Output of the command line, from rank 0 alone."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def world() -> Any:
    """Return MPI's world, if MPI has been started."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() else None


def is_root() -> bool:
    if world() is not None:
        return bool(world().rank == 0)
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"


def say(text: str, stream: TextIO | None = None) -> None:
    stream = stream or sys.stdout
    if is_root():
        try:
            print(text, file=stream, flush=True)
        except UnicodeEncodeError:
            print(text.encode("ascii", "backslashreplace").decode(), file=stream, flush=True)
        except OSError:
            # A reader that has gone away, such as `head`, must not cost the run.
            with suppress(OSError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def log_printed() -> Iterator[None]:
    """Print what the package logs, such as what it has taken from each table."""
    logger, printer = logging.getLogger("fracopt"), _Printer()
    level = logger.level
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)


def on_terminal() -> bool:
    return is_root() and sys.stderr.isatty()
