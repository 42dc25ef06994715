"""How much memory a job may still take."""

from pathlib import Path

from mpi4py import MPI

import psutil

from fracopt.base.machine.exhaustion import process_limits
from fracopt.base.parallel import Comm

# The limit of a container or batch job, under control groups version 2 and version 1.
_LIMIT_FILES = {
    "": ("/sys/fs/cgroup", "memory.max"),
    "memory": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
}


def free_bytes(comm: Comm) -> float:
    """Return the free memory of all ranks together, if each may take as much as the poorest."""
    machine, used = comm.Split_type(MPI.COMM_TYPE_SHARED), psutil.Process().memory_info()
    # The ranks of a machine map the same libraries, for which a job is charged once.
    shared = getattr(used, "shared", 0)
    resident = machine.allreduce(used.rss - shared) + machine.allreduce(shared, MPI.MAX)
    share = min(psutil.virtual_memory().available, _job_limit() - resident) / machine.size
    machine.Free()
    for limit, counted in process_limits().values():
        share = min(share, limit - getattr(used, counted, 0))
    return max(comm.allreduce(share, MPI.MIN), 0.0) * comm.size


def _job_limit() -> float:
    limit = float("inf")
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controller, group = line.split(":", 2)
        if controller in _LIMIT_FILES:
            root, name = _LIMIT_FILES[controller]
            for folder in (Path(group), *Path(group).parents):
                text = _read(Path(f"{root}{folder}", name)).strip()
                limit = min(limit, int(text)) if text.isdigit() else limit
    return limit


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
