"""Lists the files that a case reads, which its results must not replace."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, on_root
from fracopt.case.tables.loading import Case
from fracopt.readers.paths import find_file

_PATH_KEYS = {"file", "facet_file", "outline", "locations"}
_HDF5_REFERENCE = re.compile(rb'[>"]\s*([^<>"\n]+?\.h5):')


def list_input_files(comm: Comm, case: Case) -> list[Path]:
    """Return the files that the case names, and the HDF5 files behind its XDMF files."""

    def list_files() -> list[Path]:
        paths = [case.path(name) for name in _find_file_names(case.tables)]
        return [*paths, *(data_path for path in paths for data_path in _find_hdf5_files(path))]

    return on_root(comm, list_files)


def _find_file_names(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, Mapping):
        for inner_key, inner_value in value.items():
            yield from _find_file_names(inner_value, inner_key)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _find_file_names(item, key)
    elif key in _PATH_KEYS and isinstance(value, str | PathLike):
        yield fspath(value)


def _find_hdf5_files(path: Path) -> Iterator[Path]:
    if path.suffix.lower() in (".xdmf", ".xmf") and path.is_file():
        for name in set(_HDF5_REFERENCE.findall(path.read_bytes())):
            with suppress(InputError):  # a missing file cannot be lost
                yield find_file(path, name.decode(errors="replace"))
