"""A folder for compiled code and fonts, also where the home folder is read-only or noexec."""

import atexit
import mmap
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from fracopt.base.errors import FracoptError

_TEMPORARY = ("/tmp", "/var/tmp", "/dev/shm")


@cache
def cache_folder() -> Path:
    if _usual().is_absolute() and is_writable(_usual()) and not _obstacle(_usual()):
        return _usual()
    # Code is loaded from this folder, so in a shared place it must be ours alone.
    spare = _temporary_place() / f"fracopt-{os.getuid()}"
    if is_writable(spare, mode=0o700):
        status = spare.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return spare
    return private_folder()


@cache
def private_folder() -> Path:
    """Return a folder that lasts as long as this process."""
    folder = tempfile.mkdtemp(prefix="fracopt-", dir=_temporary_place())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def is_writable(folder: Path, mode: int = 0o777) -> bool:
    try:
        folder.mkdir(mode, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _usual() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "fracopt")


def _temporary_place() -> Path:
    names = [*_TEMPORARY, os.environ.get("XDG_RUNTIME_DIR")]
    with suppress(OSError):
        names.insert(0, tempfile.gettempdir())
    places = [Path(name) for name in dict.fromkeys(names) if name]
    for place in places:
        if not _obstacle(place):
            return place
    causes = [f"{place} {cause}" for place in (_usual(), *places) if (cause := _obstacle(place))]
    raise FracoptError(
        f"There is no folder for compiled code: {'; '.join(causes)}. Set XDG_CACHE_HOME or TMPDIR "
        "to a folder with room, on a file system that is not mounted noexec."
    )


def _obstacle(folder: Path) -> str | None:
    """Say why code cannot be put there and loaded, by mapping a file as the loader would."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            file.truncate(1)
            try:
                mmap.mmap(
                    file.fileno(), 1, mmap.MAP_PRIVATE, mmap.PROT_READ | mmap.PROT_EXEC
                ).close()
            except PermissionError:
                return "forbids running code (noexec)"
    except OSError as error:
        return f"cannot be used ({error.strerror})"
    return None
