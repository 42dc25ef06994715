"""Keeps a converged result in a subdirectory while an unfinished one replaces it."""

import json
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path

from fracopt.output.manifest import Manifest
from fracopt.output.staging import remove_files


def back_up_result(manifest: Manifest, names: Collection[str]) -> str | None:
    """Link the files `names` of a converged result into a subdirectory, and return its name."""
    directory = manifest.directory
    if not manifest.is_owned("summary.json"):
        return None
    if not json.loads((directory / "summary.json").read_bytes()).get("converged"):
        return None
    candidates = ("previous" if number == 1 else f"previous-{number}" for number in count(1))
    backup_name = next(name for name in candidates if _is_available(manifest, name, names))
    manifest.remove_files(f"{backup_name}/{name}" for name in names)
    owned_names = [*filter(manifest.is_owned, manifest.list_names("solve") & {*names})]
    manifest.entries |= {f"{backup_name}/{name}": manifest.entries[name] for name in owned_names}
    manifest.save()
    (directory / backup_name).mkdir(exist_ok=True)
    for name in owned_names:
        try:
            os.link(directory / name, directory / backup_name / name)
        except OSError:  # not every file system has links
            shutil.copy2(directory / name, directory / backup_name / name)
    return backup_name


def remove_backup(directory: Path, backup_name: str, names: Collection[str]) -> None:
    """Remove what `back_up_result` has written, and nothing else."""
    with suppress(OSError):
        remove_files(directory, [f"{backup_name}/{name}" for name in names])
        (directory / backup_name).rmdir()


def _is_available(manifest: Manifest, backup_name: str, names: Collection[str]) -> bool:
    """Whether the subdirectory is absent, or holds an unchanged backup."""
    if not os.path.lexists(path := manifest.directory / backup_name):
        return True
    is_backup = f"{backup_name}/summary.json" in manifest.entries and path.is_dir()
    return is_backup and not manifest.find_collisions(f"{backup_name}/{name}" for name in names)
