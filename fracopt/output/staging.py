"""An output directory in which files appear complete, and together, or not at all.

Files are written to a hidden directory inside it. Renaming that to `.fracopt-commit` commits them;
then they move into place, with the manifest last. If a run is killed during those few renames, the
next process that opens the directory finishes them.
"""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from pathlib import Path

from fracopt.base.errors import InputError, OutputError
from fracopt.base.parallel import Comm, on_root
from fracopt.output.locks import file_lock, folder_lock
from fracopt.output.manifest import MANIFEST, CollisionError, Manifest
from fracopt.output.workspace import remove_abandoned, workspace

_LOCK, _COMMIT = ".fracopt-lock", ".fracopt-commit"


def prepare_directory(
    comm: Comm,
    directory: Path,
    names: Collection[str] = (),
    inputs: Collection[Path] = (),
    command: str = "solve",
) -> None:
    """Create the directory, and make sure that a run can write the files `names` to it.

    Raises:
        InputError: If it is not writable, or if `command` would replace or remove one of the
            `inputs`, or a file that no run has written.
    """

    def prepare() -> None:
        _create_directory(directory)
        with open_manifest(directory) as manifest:
            input_paths = {os.path.realpath(path) for path in inputs if os.path.exists(path)}
            for name in sorted({*names, *manifest.list_names(command)}):
                is_input = os.path.realpath(directory / name) in input_paths
                if is_input and (name in names or manifest.is_owned(name)):
                    raise InputError(
                        f"The case reads {directory / name}, which its results would replace. Copy "
                        "the input elsewhere, or choose another output directory."
                    )
            manifest.validate_replaceable(names)

    on_root(comm, prepare)


def _create_directory(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except (OSError, ValueError) as error:
        cause = "it is a file" if directory.is_file() else getattr(error, "strerror", error)
        raise InputError(
            f"Cannot write to the output folder {directory}: {cause}. Choose another."
        ) from None


@contextmanager
def staged(
    comm: Comm,
    directory: Path,
    before_commit: Callable[[Manifest], object] = lambda manifest: None,
    *,
    command: str = "solve",
    stale: Collection[str] = (),
    incomplete: Collection[str] = (),
    completed: Collection[str] = (),
    keep_on_collision: bool = False,
) -> Iterator[Path]:
    """Provide a directory whose files move to `directory` if the block raises no exception.

    Args:
        comm: The communicator.
        directory: The output directory.
        before_commit: Called by rank 0 while no other run can change the directory.
        command: Recorded as the writer of the files.
        stale: Files that are removed if `command` has written them and they are not replaced.
        incomplete: Staged files that the run goes on filling after the commit.
        completed: Files of an earlier commit that are complete now, and belong with these.
        keep_on_collision: Whether a collision moves the files to a new subdirectory, for results
            that would otherwise be lost.

    Raises:
        CollisionError: If a file that no run has written would be replaced.
    """
    with ExitStack() as cleanup:

        def begin() -> Path:
            _create_directory(directory)
            with _settled(directory, writing=True):
                remove_abandoned(directory)
            return cleanup.enter_context(workspace(directory))

        def commit() -> None:
            names = {path.name for path in staging.iterdir()}
            for name in names:
                with (staging / name).open("rb") as file:
                    os.fsync(file.fileno())
            with open_manifest(directory) as manifest:
                try:
                    manifest.validate_replaceable(names)
                except CollisionError as error:
                    if not keep_on_collision:
                        raise
                    subdirectory = staging.replace(
                        tempfile.mkdtemp(prefix="unsaved-", dir=directory)
                    )
                    for name in completed:
                        shutil.copy2(directory / name, subdirectory)
                    message = f"{error} This run's files are in {subdirectory}."
                    raise CollisionError(message) from None
                before_commit(manifest)
                for name in completed:
                    manifest.record(directory / name, command)
                manifest.save()
                obsolete = (manifest.list_names(command) & {*stale}) - {*names, *completed}
                updated = deepcopy(manifest)
                updated.entries = {n: e for n, e in manifest.entries.items() if n not in obsolete}
                for name in names:
                    updated.record(staging / name, command, name not in incomplete)
                updated.write(staging / MANIFEST)
                manifest.remove_files(obsolete)
                staging.rename(directory / _COMMIT)
                _finish_commit(directory)

        try:
            staging = on_root(comm, begin)
            yield staging
            on_root(comm, commit)
        except OSError as error:
            raise OutputError(
                f"Cannot write to {directory}: {error.strerror or error}. Earlier files are intact."
            ) from None


@contextmanager
def open_manifest(directory: Path) -> Iterator[Manifest]:
    """Lock a directory for writing, and provide its manifest. For one rank."""
    with _settled(directory, writing=True):
        yield Manifest(directory)


def remove_files(directory: Path, names: Collection[str]) -> None:
    """Remove those of the files that a run has written. For one rank."""
    with open_manifest(directory) as manifest:
        manifest.remove_files(names)
        manifest.save()


@contextmanager
def _settled(directory: Path, writing: bool) -> Iterator[None]:
    """Lock a directory, with no commit half done and none starting. For one rank.

    A reader leaves the directory untouched, unless a writer is there or has been killed there.
    """
    busy = writing or any(os.path.exists(directory / name) for name in (_LOCK, _COMMIT))
    with folder_lock(directory), file_lock(directory / _LOCK) if busy else nullcontext():
        if (directory / _COMMIT / MANIFEST).exists():  # files may have appeared since the kill
            pending = {path.name for path in (directory / _COMMIT).iterdir()}
            Manifest(directory).validate_replaceable(pending - {MANIFEST})
        _finish_commit(directory)
        yield


@contextmanager
def settled(comm: Comm, directory: Path) -> Iterator[None]:
    """Let the ranks open files that belong together. Rank 0 holds the lock for all."""
    with ExitStack() as locks:
        on_root(comm, lambda: locks.enter_context(_settled(directory, writing=False)))
        yield


def _finish_commit(directory: Path) -> None:
    pending = directory / _COMMIT
    if pending.is_dir():
        # A summary describes the other files, so the old one goes first and the new one after them.
        paths = sorted(pending.iterdir(), key=lambda p: (p.name == MANIFEST, p.suffix == ".json"))
        for path in paths:
            if path.suffix == ".json":
                (directory / path.name).unlink(missing_ok=True)
        for path in paths:
            path.replace(directory / path.name)
        pending.rmdir()
