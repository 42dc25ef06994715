"""When checkpoints are written: now and then, on a signal, and after a failure."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from fracopt.base.errors import InputError, OutputError
from fracopt.base.machine import interruption
from fracopt.base.parallel import Comm, on_root, warn_once
from fracopt.output.staging import remove_files, staged
from fracopt.output.stored_file import StoredFile

CHECKPOINT = "checkpoint.h5"
CHECKPOINT_SECONDS = 2
# Checkpoints take at most this share of a run.
_LARGEST_SHARE = 0.05


# Writes a checkpoint to the given path. Collective.
Store = Callable[[Path], None]


class Pace:
    """Says when it is time again for work that must not take much of the run."""

    def __init__(self, comm: Comm, interval: float) -> None:
        self._comm, self._interval, self._due = comm, interval, time.monotonic() + interval

    def now_and_then(self, work: Callable[[], object]) -> None:
        if self._comm.bcast(time.monotonic() >= self._due):
            began = time.monotonic()
            work()
            pause = max(self._interval, (time.monotonic() - began) / _LARGEST_SHARE)
            self._due = time.monotonic() + (pause if self._interval else 0)


class Checkpoints:
    """Remembers how to store the latest point of a run, and does so now and then.

    Without a folder it does nothing.
    """

    def __init__(self, folder: Path | None, comm: Comm, interval: float) -> None:
        self._folder, self._comm, self._pace = folder, comm, Pace(comm, interval)
        self._has_failed = self._was_offered = False
        self.latest: Store | None = None

    def offer(self, store: Store) -> None:
        if self._folder is not None:
            self.latest, self._was_offered = store, True
            self._pace.now_and_then(self.write)

    def write(self) -> bool:
        """Write the latest, and return whether it was. A failure does not end the run."""
        if self.latest is None or self._folder is None:
            return False
        try:
            with staged(self._comm, self._folder) as staging:
                self.latest(staging / CHECKPOINT)
        except (OutputError, InputError) as error:
            if not self._has_failed:
                warn_once(self._comm, f"No checkpoint was written. {error}")
            self._has_failed = True
            return False
        return True

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Answer a signal with a checkpoint. SIGUSR1 waits for the first point to store."""

        def ready() -> bool:
            return self._was_offered or self.latest is not None

        with interruption.deferred(ready) if self._folder else nullcontext():
            try:
                yield
            except interruption.Interrupted:
                if self.write():
                    raise interruption.Interrupted(f"Go on with --restart {self._folder}") from None
                raise

    def remove(self) -> None:
        if folder := self._folder:
            on_root(self._comm, lambda: remove_files(folder, [CHECKPOINT]))


def first_stored(comm: Comm, folder: Path, *names: str) -> StoredFile:
    return StoredFile(comm, on_root(comm, lambda: first_of(folder, *names)))


def first_of(folder: Path, *names: str) -> Path:
    for name in names:
        if (folder / name).is_file():
            return folder / name
    raise InputError(f"Cannot restart from {folder}: it has no {' or '.join(names)}.")
