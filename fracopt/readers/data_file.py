"""A file of data as a user names it, with the keys that say how to read it."""

import codecs
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date, time
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from fracopt.base import checks
from fracopt.base.calendar import Calendar
from fracopt.base.errors import InputError
from fracopt.base.settings import ABSENT, Key

# That of pandas, which is never imported here.
type DataFrame = Any


def is_data_frame(value: object) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def check_source(name: str, value: Any) -> str | DataFrame:
    if is_data_frame(value):
        return value
    if not isinstance(value, str | PathLike) or not str(value):
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return str(value)


def check_label(name: str, value: Any) -> str:
    """A column or a sheet may be called 2020, which needs no quotes in TOML."""
    if isinstance(value, bool) or not isinstance(value, str | int) or value == "":
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return str(value)


def _check_coordinates(name: str, value: object) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else []
    are_text = all(isinstance(item, str) for item in names)
    if not are_text or not 1 <= len(set(names)) == len(names) <= 3:
        raise InputError(f'{name} must name one to three columns, as in ["a", "b"], not {value!r}.')
    return names


def _check_columns(name: str, value: Any) -> list[str]:
    return [check_label(name, item) for item in checks.as_list(value)]


def _check_no_data(name: str, value: Any) -> list[float]:
    return [checks.between(name, item, -1.8e308, 1.8e308) for item in checks.as_list(value)]


def _check_encoding(name: str, value: Any) -> str:
    try:
        b"a".decode(check_label(name, value), errors="ignore")
    except LookupError:
        raise InputError(f'{name} must be a code page such as "cp1250", not {value!r}.') from None
    return codecs.lookup(str(value)).name


def _check_select(name: str, value: Any) -> dict[str, Any]:
    def is_valid(requested: Any) -> bool:
        is_range = isinstance(requested, Mapping) and requested.keys() <= {"from", "to"}
        cells = [*requested.values()] if is_range else checks.as_list(requested)
        is_cell = (isinstance(c, str | bool | date | time) or checks.is_number(c) for c in cells)
        return bool(cells) and all(is_cell)

    if not isinstance(value, Mapping) or not all(map(is_valid, value.values())):
        raise InputError(
            f"{name} must give columns a value, a list of them, or a range, as in "
            f'{{ substance = "bromide", depth = {{ from = 2, to = 5 }} }}, not {value!r}.'
        )
    return {str(column): requested for column, requested in value.items()}


def _check_locations(name: str, value: Any) -> Any:
    if not isinstance(value, Mapping):
        return check_source(name, value)
    if "file" not in value or not value.keys() <= {"file", "sheet", "select", "encoding"}:
        raise InputError(f"{name} must be a file, or a table of file, sheet, select and encoding.")
    options = {key: item for key, item in value.items() if key != "file"}
    return {"file": check_source(f"{name}.file", value["file"])} | _check_keys(options, f"{name}.")


READING_KEYS = {
    "name": Key(None, check_label, "The column of values, if there are several."),
    "coordinates": Key(
        None,
        _check_coordinates,
        "The columns that are x, y and z, or the NetCDF dimensions, if their names do not say.",
    ),
    "sheet": Key(ABSENT, check_label, "The sheet of a workbook, if several hold a table."),
    "select": Key(
        ABSENT,
        _check_select,
        "The rows to use: for each column a value, a list of values, a range "
        '`{ from = 2, to = 5 }` of numbers or dates, or `"*"` for all. `block` stands for the '
        "titles of a table's parts.",
    ),
    "locations": Key(
        ABSENT,
        _check_locations,
        "A second table with the coordinates, joined by the column of names that both have; or "
        "`{ file = ..., sheet = ... }`.",
    ),
    "time": Key(
        ABSENT,
        _check_columns,
        "The column of times or dates, or a list such as a date and a time of day, if their names "
        "do not say.",
    ),
    "date_format": Key(
        ABSENT, check_label, 'How dates are written, such as `"%d/%m/%Y"`, if that is in doubt.'
    ),
    "encoding": Key(
        ABSENT,
        _check_encoding,
        "The code page of a text file that is not in Unicode or Windows-1252.",
    ),
    "no_data": Key(
        ABSENT,
        _check_no_data,
        "The numbers that stand for a missing value in a table or a raster, or `[]` for none. "
        "Required if the file has an outlier such as -9999.",
    ),
    "non_detects": Key(
        ABSENT,
        partial(checks.choice, options=("drop", "half", "limit")),
        "`drop` leaves out values such as `<0.01`, `half` takes half of the detection limit, and "
        "`limit` takes the limit. Required if the table has any.",
    ),
}


def _check_keys(options: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    given = {key: value for key, value in options.items() if value is not None}
    return {key: READING_KEYS[key].check(prefix + key, value) for key, value in given.items()}


@dataclass(frozen=True, eq=False)
class DataFile:
    """Its attributes are the `READING_KEYS`. With a `frame`, the path only names it in messages."""

    path: Path
    name: str | None = None
    coordinates: Sequence[str] | None = None
    sheet: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)
    locations: DataFile | None = None
    time: Sequence[str] = ()
    date_format: str | None = None
    encoding: str | None = None
    no_data: Sequence[float] | None = None
    non_detects: str | None = None
    calendar: Calendar = field(default_factory=Calendar)
    frame: DataFrame = None

    @classmethod
    def of(
        cls,
        file: str | PathLike[str] | DataFrame,
        options: Mapping[str, Any],
        calendar: Calendar = Calendar(),  # noqa: B008 (it is frozen)
        locate: Callable[[str], Path] = Path,
    ) -> DataFile:
        """`options` may have other keys too. `locate` turns a file's name into its path."""
        keys = _check_keys({key: options.get(key) for key in READING_KEYS})
        if (second := keys.get("locations")) is not None:
            second = second if isinstance(second, Mapping) else {"file": second}
            keys["locations"] = cls.of(second["file"], second, locate=locate)
        if is_data_frame(file):
            return cls(Path("the DataFrame"), **keys, calendar=calendar, frame=file)
        return cls(locate(check_source("The file", file)), **keys, calendar=calendar)

    def table_keys(self) -> list[str]:
        """Return the keys that were given, of those that only a table can use."""
        given = (key for key in READING_KEYS if getattr(self, key) not in (None, (), {}))
        return [key for key in given if key != "name"]

    def get_named_columns(self) -> list[str]:
        names = [self.name, *(self.coordinates or ()), *self.select, *self.time]
        return [name for name in names if name]

    def is_workbook(self) -> bool:
        with (
            suppress(OSError, ValueError, zipfile.BadZipFile),
            zipfile.ZipFile(self.path) as archive,
        ):
            return "xl/workbook.xml" in archive.namelist()
        return False

    @contextmanager
    def prefix_errors(self) -> Iterator[None]:
        """Name this file in each InputError that does not do so yet."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"Cannot read {self.path}"):
                raise
            raise InputError(f"Cannot use {self.path}: {error}") from None
