"""Resolves paths that are named within a file, which may have been written on another system."""

from pathlib import Path

from fracopt.base.errors import InputError


def locate(directory: Path, name: str) -> Path:
    """Return the file that `name` means in `directory`. Windows separates them by backslashes."""
    literal = directory / Path(name).expanduser()
    portable = directory / Path(name.replace("\\", "/")).expanduser()
    return literal if literal.exists() else portable


def find_file(path: Path, name: str) -> Path:
    """Return a file that another refers to. An absolute path is stale once both have been moved."""
    named = locate(path.parent, name)
    for candidate in (named, path.parent / named.name):
        if candidate.is_file():
            return candidate
    raise InputError(f"its data file {name} is missing. Keep that beside {path.name}.")
