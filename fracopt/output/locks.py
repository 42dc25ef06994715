"""Locks that die with their holder, as far as the file system has any.

On NFS only a lock on a regular file that is open for writing reaches the other nodes. Some cluster
file systems have no locks, and there the work goes on without.
"""

import errno
import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Hold a folder against this node's processes. It need not be writable."""
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


@contextmanager
def file_lock(path: Path) -> Iterator[None]:
    """Hold a file against all nodes. It exists only for that long."""
    with ExitStack() as stack:
        with suppress(OSError):
            while not _acquire(stack.enter_context(path.open("ab")).fileno(), path):
                stack.close()
            # While it is still held, so that those who wait for it see that it has gone.
            stack.callback(_remove, path)
        yield


def is_held(path: Path) -> bool:
    try:
        with path.open("r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


def _acquire(descriptor: int, path: Path) -> bool:
    """Wait for the lock. Return false if its last holder has removed the file meanwhile."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ESTALE)


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
