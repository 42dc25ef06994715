"""A table of any format, as columns of typed values or of text."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse, islice
from typing import Any

import numpy as np
import pandas as pd

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.checks import suggest
from fracopt.base.errors import InputError
from fracopt.readers.data_file import DataFile
from fracopt.readers.tables import syntax

# The states of a cell in a column of numbers. The last two are non-detects.
VALID, MISSING, INVALID, BELOW_LIMIT, ABOVE_LIMIT = range(5)
_ROLES = "coordinates", "values", "sigma", "times", "replicates", "covariates"
_SAMPLE_SIZE, _MAX_LISTED = 100, 8


@dataclass(frozen=True, eq=False)
class Column:
    """A column of cells. Its text is loaded only where `typed` does not suffice."""

    label: str
    lines: Indices  # each row's position in the file, where it is called a `row_word`
    load_text: Callable[[], Any]
    typed: Any = None  # a pandas Index, if all cells are floats, dates or durations
    row_word: str = "line"
    unit_cell: str = ""  # from the row of units
    decimal: str = "."
    is_joined: bool = False  # from `locations`, and therefore no measurement

    def take(self, rows: Mask | Indices) -> Column:
        if rows.dtype == bool and rows.all():
            return self
        typed = None if self.typed is None else self.typed[rows]
        return replace(self, lines=self.lines[rows], load_text=lambda: self.text[rows], typed=typed)

    @cached_property
    def text(self) -> Any:
        return np.asarray(self.load_text(), object)

    @cached_property
    def factorized(self) -> tuple[Indices, list[str]]:
        """Each row's index into the distinct cells, and those cells."""
        codes, cells = pd.factorize(self.text)
        return codes, cells.tolist()

    def map_cells(self, function: Callable[[str], Any]) -> Any:
        codes, cells = self.factorized
        return np.array([function(cell) for cell in cells])[codes]

    @cached_property
    def sample(self) -> list[str]:
        """The first cells that are not missing. A typed column has none."""
        cells = filter(None, self.text if self.typed is None else ())
        return [*islice(filterfalse(syntax.MISSING.fullmatch, cells), _SAMPLE_SIZE)]

    def is_mostly(self, predicate: Callable[[str], Any]) -> bool:
        return 2 * sum(bool(predicate(cell)) for cell in self.sample) > len(self.sample)

    @cached_property
    def words(self) -> str:
        return syntax.split_words(self.label)

    def is_named(self, *patterns: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(self.words) for pattern in patterns)

    @property
    def axis(self) -> int | None:
        return syntax.find_axis(self.words)

    @property
    def heading(self) -> str:
        return f"{self.label} {self.unit_cell}".replace("_", " ").strip()

    @property
    def unit(self) -> str:
        match = re.search(r"[(\[]([^()\[\]]*)[)\]]\s*(?:@.*)?$", self.label)
        return self.parsed[2] or (match[1].strip() if match else self.unit_cell.strip("()[] "))

    @property
    def kind(self) -> str:
        """The NumPy kind of the cells: "f", "M" or "m", or "O" for text."""
        return "O" if self.typed is None else str(self.typed.dtype.kind)

    @property
    def has_cells(self) -> bool:
        return self.kind != "O" or bool(self.sample)

    @cached_property
    def is_numeric(self) -> bool:
        return self.kind == "f" or any(map(syntax.NUMBER.fullmatch, self.sample))

    @cached_property
    def holds_measurements(self) -> bool:
        return self.is_numeric or self.is_mostly(syntax.is_measurement)

    @cached_property
    def parsed(self) -> tuple[Floats, Indices, str]:
        """Each row's number (for a non-detect, its limit) and state, and the unit in the cells."""
        if self.kind == "f":
            values = self.typed.to_numpy()
            return values, np.where(np.isnan(values), MISSING, VALID), ""
        codes, cells = self.factorized
        values = pd.to_numeric(np.array(cells, object), errors="coerce").astype(float)
        states, units = np.full(len(cells), VALID), np.full(len(cells), "", object)
        for index in np.flatnonzero(np.isnan(values)):
            values[index], states[index], units[index] = _parse_cell(cells[index])
        unit = min(units[states == VALID], key=bool, default="")  # none, or else the first
        has_other_unit = (units != unit) & ((states == VALID) | (units != ""))
        values[has_other_unit], states[has_other_unit & (states == VALID)] = np.nan, INVALID
        return values[codes], states[codes], unit

    def get_numbers(self, allow_unit: bool = False, allow_limits: bool = False) -> Floats:
        """Return the column with NaN for missing cells, or raise for the first invalid one."""
        values, states, unit = self.parsed
        is_invalid = states == INVALID if allow_limits else states >= INVALID
        is_invalid |= np.isinf(values) | ((states == VALID) & bool(unit and not allow_unit))
        self.reject(is_invalid, "Write a plain number, without thousands separators, or nothing.")
        other = "," if self.decimal == "." else "."
        if self.typed is None and other in "".join(cells := self.text[states == VALID]):
            digits = re.findall(r"\d*[.,]\d+", " ".join(cells))
            is_mixed = self.decimal in "".join(digits)
            if is_mixed or all(map(syntax.MAYBE_THOUSANDS.fullmatch, digits)):
                rows = self.map_cells(lambda cell: bool(re.search(rf"[{other}]\d", cell)))
                self.reject(rows, "Use one decimal mark, and no thousands separators.")
        return values

    def locate(self, rows: Mask) -> str:
        return f"{self.row_word} {self.lines[rows.argmax()]}"

    def reject(self, rows: Mask, reason: str) -> None:
        """Raise an InputError that quotes the first of `rows`, if there is any."""
        if rows.any():
            cell = self.text[rows.argmax()]
            content = f"{cell!r} in the column {self.label!r}" if cell else f"no {self.label}"
            raise InputError(f"{self.locate(rows)} has {content}. {reason}".strip())


def _parse_cell(cell: str) -> tuple[float, int, str]:
    state = ABOVE_LIMIT if cell.startswith((">", "≥")) else BELOW_LIMIT
    if match := syntax.QUANTITY.fullmatch(cell):
        sign, number, qualifier, unit = match.groups("")
        return syntax.parse_number(number), state if sign or qualifier else VALID, unit
    if syntax.MISSING.fullmatch(cell):
        return np.nan, MISSING, ""
    return np.nan, state if syntax.NON_DETECT.fullmatch(cell) else INVALID, ""


@dataclass
class Table:
    """Without a header, the columns are labelled "column 1" and so on."""

    file: DataFile
    columns: list[Column]
    row_count: int  # before any selection
    has_header: bool = True
    blocks: Column | None = None  # each row's block, if there are several
    has_titled_blocks: bool = False  # separate tables, as opposed to pages of one
    source: str = ""  # the sheet or the code page, for the log
    error: str = ""  # raised if this sheet is the one used
    warnings: list[str] = field(default_factory=list)
    roles: dict[str, list[Column]] = field(default_factory=lambda: {role: [] for role in _ROLES})

    def __len__(self) -> int:
        return len(self.columns[0].lines)

    def take(self, rows: Mask | Indices) -> Table:
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, blocks=self.blocks and self.blocks.take(rows))

    def find_column(self, name: str) -> Column | None:
        """Match a label exactly, or else in any letter case, or else without its unit."""
        key = syntax.normalize_name(name)
        columns = self.columns if self.has_header else []
        matches = (
            [c for c in columns if c.label == name]
            or [c for c in columns if syntax.normalize_name(c.label) == key]
            or [c for c in columns if syntax.normalize_name(syntax.strip_unit(c.label)) == key]
        )
        return get_single(matches, "Choose one by its full name.")

    def get_column(self, name: str) -> Column:
        if (column := self.find_column(name)) is None:
            labels = [column.label.lower() for column in self.columns if column.label]
            hint = suggest(name, labels) if self.has_header else "It has no header."
            raise InputError(f"it has no column {name!r}. {hint}")
        return column

    def get_used_columns(self) -> set[Column]:
        return {column for columns in self.roles.values() for column in columns}

    def get_free_columns(self) -> list[Column]:
        return [column for column in self.columns if column not in self.get_used_columns()]

    def get_selected_columns(self) -> set[Column | None]:
        """Return the columns from which `select` chooses values, as opposed to ranges."""
        return {self.find_column(k) for k, v in self.file.select.items() if not isinstance(v, dict)}

    def log_usage(self, row_count: int) -> None:
        parts = [f"{row_count:,} of {self.row_count:,} rows"]
        parts += [f"{role} {join_labels(used)}" for role, used in self.roles.items() if used]
        parts += [f"locations from {self.file.locations.path}"] if self.file.locations else []
        logger = logging.getLogger("fracopt")
        logger.info("Read %s%s: %s.", self.file.path, self.source, "; ".join(parts))


def get_single(columns: list[Column], hint: str) -> Column | None:
    if len(columns) > 1:
        labels = (f"{c.label} (in {c.parsed[2]})" if c.parsed[2] else c.label for c in columns)
        raise InputError(f"it has the columns {', '.join(labels)}. {hint}")
    return columns[0] if columns else None


def join_labels(columns: Iterable[Column]) -> str:
    return ", ".join(column.label for column in columns)


def join_cells(cells: Iterable[str]) -> str:
    cells = [cell for cell in cells if cell]
    hidden_count = len(cells) - _MAX_LISTED
    suffix = f" and {hidden_count} more" if hidden_count > 0 else ""
    return ", ".join(map(repr, cells[:_MAX_LISTED])) + suffix


def format_select(column: Column, value: str) -> str:
    key = column.label if re.fullmatch(r"[\w-]+", column.label, re.ASCII) else repr(column.label)
    return f"select = {{ {key} = {value!r} }}"


def assign_groups(*keys: Any) -> Indices:
    """Number the distinct combinations of the arrays `keys` from 0."""
    if all(key.dtype == float for key in keys):
        # A sort is much faster than hashing, and often proves that all combinations differ.
        projection = np.sort(sum(key * np.pi**index for index, key in enumerate(keys)))
        if (np.diff(projection) > 0).all():
            return np.arange(len(projection))
    groups, *codes = (pd.factorize(key, use_na_sentinel=False)[0] for key in keys)
    for code in codes:
        groups = pd.factorize(groups * (code.max() + 1) + code)[0]
    return groups


def varies_within(groups: Indices, key: Any) -> bool:
    return bool(groups.max() + 1 < len(groups) and assign_groups(groups, key).max() > groups.max())
