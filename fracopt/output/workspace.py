"""A run's hidden folder inside the output folder, which others remove only once the run is gone."""

import hashlib
import os
import platform
import re
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from fracopt.output.locks import file_lock, is_held

_PREFIX, _LOCK = ".fracopt-staging-", "lock"
# A free lock proves nothing, since some file systems keep each node's locks to itself. So the run
# of another machine counts as gone only after longer than a job would be suspended.
_ABANDONED_SECONDS = 7 * 24 * 3600


@contextmanager
def workspace(folder: Path) -> Iterator[Path]:
    """Provide an empty folder, which may be renamed. For one rank."""
    own = Path(tempfile.mkdtemp(prefix=f"{_PREFIX}{_machine()}-{os.getpid()}-", dir=folder))
    try:
        with file_lock(own / _LOCK):
            (own / "files").mkdir()
            yield own / "files"
    finally:
        shutil.rmtree(own, ignore_errors=True)


def remove_abandoned(folder: Path) -> None:
    for other in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError, psutil.Error):  # it is changing, or another user's
            if (_has_died_here(other) or _is_old(other)) and not is_held(other / _LOCK):
                shutil.rmtree(other, ignore_errors=True)


def _has_died_here(other: Path) -> bool:
    owner = re.match(rf"{_machine()}-(\d+)-", other.name.removeprefix(_PREFIX))
    try:
        return owner is not None and psutil.Process(int(owner[1])).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _is_old(other: Path) -> bool:
    touched = max(path.lstat().st_mtime for path in (other, *other.rglob("*")))
    return time.time() - touched > _ABANDONED_SECONDS


def _machine() -> str:
    """Return a name for where this process's number has meaning: a node, or a container on it."""
    parts = [platform.node(), str(os.getuid())]  # the processes of other users may be hidden
    with suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        parts.append(os.readlink("/proc/self/ns/pid"))
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
