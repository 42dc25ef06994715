"""The record of the files that runs have written to an output directory.

A run replaces or removes a file only if its content is still the recorded one. The record holds
digests and no timestamps, so it stays valid in a copy of the directory.
"""

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fracopt.base.errors import InputError
from fracopt.output.recognition import is_fracopt_hdf5, recognize_files

MANIFEST = ".fracopt-manifest"
# Of a larger HDF5 file only evenly spaced blocks are hashed, so that rank 0 does not read all of
# what the ranks have written in parallel.
_BLOCK_COUNT, _BLOCK_BYTES = 128, 2**15


class CollisionError(InputError):
    """A run would replace a file that no run has written."""


class Entry(NamedTuple):
    """`command` is "solve" or "study". A series that is still being filled has no `digest`."""

    command: str
    size: int
    digest: str | None


class Manifest:
    """For one rank, which holds the directory's lock.

    Attributes:
        entries: By path relative to the directory.
    """

    def __init__(self, directory: Path) -> None:
        self.directory, self.entries = directory, dict[str, Entry]()
        try:
            stored = json.loads((directory / MANIFEST).read_bytes())
            self.entries = {name: Entry(**entry) for name, entry in stored.items()}
        except OSError, ValueError, TypeError, AttributeError:  # it is missing or damaged
            self._saved_entries = {}
            for name, command in recognize_files(directory).items():
                self.record(directory / name, command)
        else:
            self._saved_entries = dict(self.entries)

    def record(self, path: Path, command: str, is_complete: bool = True) -> None:
        """Record the file at `path` as the directory's file of that name."""
        digest = _compute_digest(path) if is_complete else None
        self.entries[path.name] = Entry(command, path.stat().st_size, digest)

    def is_owned(self, name: str) -> bool:
        """Whether the file exists as a run has written it."""
        path, entry = self.directory / name, self.entries.get(name)
        if entry is None or path.is_symlink() or not path.is_file():
            return False
        if path.stat().st_size != entry.size:
            return False
        return entry.digest == _compute_digest(path) if entry.digest else is_fracopt_hdf5(path)

    def list_names(self, command: str) -> set[str]:
        return {name for name, entry in self.entries.items() if entry.command == command}

    def find_collisions(self, names: Iterable[str]) -> list[str]:
        existing = (name for name in sorted(names) if os.path.lexists(self.directory / name))
        return [name for name in existing if not self.is_owned(name)]

    def validate_replaceable(self, names: Iterable[str]) -> None:
        if collisions := self.find_collisions(names):
            causes = {True: "changed since a run wrote it", False: "not a known result of a run"}
            files = (f"{self.directory / n} ({causes[n in self.entries]})" for n in collisions)
            raise CollisionError(
                f"The results would replace {', '.join(files)}. Rename or remove "
                f"{'it' if len(collisions) == 1 else 'them'}, or choose another output directory."
            )

    def remove_files(self, names: Iterable[str]) -> None:
        """Remove those that are owned. The others stay, and are no longer recorded."""
        for name in names:
            if self.is_owned(name):
                (self.directory / name).unlink()
            self.entries.pop(name, None)

    def write(self, path: Path) -> None:
        entries = {name: self.entries[name]._asdict() for name in sorted(self.entries)}
        with path.open("w") as file:
            json.dump(entries, file, indent=1)
            file.flush()
            os.fsync(file.fileno())

    def save(self) -> None:
        """Replace the directory's manifest atomically, if the entries have changed."""
        if self.entries != self._saved_entries:
            self.write(draft := self.directory / f"{MANIFEST}-draft")
            draft.replace(self.directory / MANIFEST)
            self._saved_entries = dict(self.entries)


def _compute_digest(path: Path) -> str:
    size = path.stat().st_size
    with path.open("rb") as file:
        if path.suffix != ".h5" or size <= _BLOCK_COUNT * _BLOCK_BYTES:
            return hashlib.file_digest(file, "sha256").hexdigest()
        digest = hashlib.sha256()
        for index in range(_BLOCK_COUNT):
            file.seek(index * (size - _BLOCK_BYTES) // (_BLOCK_COUNT - 1))
            digest.update(file.read(_BLOCK_BYTES))
        return digest.hexdigest()
