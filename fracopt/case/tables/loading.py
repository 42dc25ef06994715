"""Reads a case from a file or a dict."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, on_root
from fracopt.case.tables.changes import apply_change
from fracopt.case.tables.limits import LARGEST_CASE, refuse_deep_keys, refuse_deep_tables
from fracopt.case.tables.schema import calendar_of, complete
from fracopt.case.tables.values import Tables, lower_keys
from fracopt.readers.data_file import DataFile
from fracopt.readers.paths import locate
from fracopt.readers.text import read_text

CaseLike = str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Case:
    """Checked tables, and the folder that their paths are relative to."""

    tables: Tables
    folder: Path

    def path(self, name: str) -> Path:
        return locate(self.folder, name)

    def data_file(self, table: Mapping[str, Any]) -> DataFile:
        return DataFile.of(table["file"], table, calendar_of(self.tables), self.path)


def load_case(comm: Comm, source: CaseLike, changes: Sequence[str] = ()) -> Case:
    """`changes` are of the form table.key=value."""
    if isinstance(source, Mapping):
        tables, folder = lower_keys("the case", source), Path()
    elif isinstance(source, str | PathLike):
        path = Path(source)
        tables, folder = lower_keys(str(path), on_root(comm, lambda: _parse(path))), path.parent
    else:
        raise InputError(f"A case is a path or a dict of tables, not {type(source).__name__}.")
    for change in changes:
        apply_change(tables, change)
    refuse_deep_tables(tables)
    return Case(complete(comm, tables), folder)


def _parse(path: Path) -> Tables:
    text = read_text(path, LARGEST_CASE)
    refuse_deep_keys(str(path), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = str(error)
    number = re.search(r"line (\d+)", cause)
    line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
    shown = f" in {line[:60]!r}" if line else ""
    raise InputError(f"{path} is not valid TOML: {cause}{shown}.{_hint(line)}")


def _hint(line: str) -> str:
    if re.search("[“”„‘’]", line):
        return " Use straight quotes."
    if "\xa0" in line:
        return " Replace the no-break space by an ordinary one."
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return " Write true and false in lower case."
    if line and "=" not in line and not line.startswith("["):
        return " Start a title or a comment with #."
    if re.search(r"=\s*[+-]?\d+,\d", line):
        return " Write decimals with a point, not a comma."
    if re.search(r"=\s*[+-]?(\.\d|\d+\.(\D|$))", line):
        return " Write a digit on both sides of a decimal point."
    if "\\" in line:
        return " Write paths with forward slashes."
    if re.search(r"=\s*[^\s\"'\[{]", line):
        return " Formulas and words need quotes."
    return ""
