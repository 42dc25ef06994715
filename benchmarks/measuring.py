"""The benchmark's clock and its measures of memory, over all ranks."""

import resource
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import psutil

COMM = MPI.COMM_WORLD
REPEATS = 3
Row = dict[str, Any]


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    COMM.barrier()
    began = time.perf_counter()
    value = work(*arguments)
    return COMM.allreduce(time.perf_counter() - began, MPI.MAX), value


def peak_gib() -> float:
    """Return the peak memory of the whole process, summed over the ranks."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def resident_mib() -> float:
    return COMM.allreduce(psutil.Process().memory_info().rss / 2**20)
