"""Loads a table, applies `select`, and joins the table of `locations` to it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, time
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fracopt.base.arrays import Indices, Mask
from fracopt.base.calendar import check_date
from fracopt.base.checks import as_list, is_number
from fracopt.base.errors import InputError
from fracopt.readers.data_file import DataFile
from fracopt.readers.tables import syntax, times
from fracopt.readers.tables.formats import load_tables
from fracopt.readers.tables.table import (
    Column,
    Table,
    assign_groups,
    format_select,
    join_cells,
    join_labels,
)


def read_table(file: DataFile, covariates: Sequence[str] = ()) -> Table:
    locations = file.locations and read_table(replace(file.locations, coordinates=file.coordinates))
    with file.prefix_errors():
        table = _choose_table(file, load_tables(file))
        # Selection precedes the join where it can, since the other rows may have no location.
        keys = [key for key in file.select if not locations or table.find_column(key)]
        table = _select_rows(table, keys)
        if locations:
            table = _join_locations(table, locations, covariates)
        return _select_rows(table, [key for key in file.select if key not in keys])


def _choose_table(file: DataFile, tables: list[Table]) -> Table:
    """Return the only sheet that has the named columns, and coordinates unless they are joined."""
    names = [file.name, *file.time] if file.locations else file.get_named_columns()
    matches = [t for t in tables if t.has_header and all(t.find_column(n) for n in names if n)]
    tables = matches or tables
    needs_axes = file.locations is None
    tables = [t for t in tables if any(c.axis == 0 for c in t.columns) == needs_axes] or tables
    if len(tables) > 1:
        sheets = "".join(table.source for table in tables).removeprefix(", ")
        raise InputError(f'it has a table in each of {sheets}. Choose one with sheet = "...".')
    if tables[0].error:
        raise InputError(tables[0].error)
    return tables[0]


def _select_rows(table: Table, keys: Iterable[str]) -> Table:
    for key in keys:
        if (requested := table.file.select[key]) == "*":
            continue
        is_block = key == "block" and not table.find_column(key)
        column = table.blocks if is_block and table.blocks else table.get_column(key)
        is_selected = np.zeros(len(table), bool)
        for value in as_list(requested):
            if not (rows := _match_rows(column, value, table.file)).any():
                cells = join_cells(column.factorized[1])
                raise InputError(f"no remaining row has {key} = {value!r}. It has {cells}.")
            is_selected |= rows
        if names := [value for value in as_list(requested) if isinstance(value, str)]:
            hint = f"It nearly matches select.{key}. List both."
            _reject_similar(column, ~is_selected, names, hint)
        table = table.take(is_selected)
    return table


def _match_rows(column: Column, value: Any, file: DataFile) -> Mask:
    if isinstance(value, Mapping):
        bounds = ((value[key], sign) for key, sign in (("from", 1), ("to", -1)) if key in value)
        return np.all([sign * _subtract(column, at, file) >= 0 for at, sign in bounds], axis=0)
    if _is_date(column, value) or (is_number(value) and column.kind == "f"):
        return _subtract(column, value, file) == 0
    text = value.isoformat() if isinstance(value, time) else str(value)
    # Co is not CO, and the well "1.1" is not the well "1.10".
    is_exact = isinstance(value, str) and re.fullmatch(r"[A-Za-z]{1,2}|[\d.,]+", text)
    if is_exact and text in column.factorized[1]:
        return column.text == text
    key = syntax.normalize_name(text)
    return column.map_cells(lambda cell: syntax.normalize_name(cell) == key)


def _is_date(column: Column, value: Any) -> bool:
    is_iso = isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value)
    return bool(isinstance(value, date) or is_iso) and times.holds_dates(column)


def _subtract(column: Column, value: Any, file: DataFile) -> Any:
    """Return each cell minus `value`, or NaN. A date without a time stands for its whole day."""
    if _is_date(column, value):
        moment = check_date("select", value)
        stamps, offsets = times.parse_dates([column], file.date_format, moment)
        stamps = times.convert_zones(stamps, offsets, [column], moment) if moment.tzinfo else stamps
        if not isinstance(value, datetime) and ":" not in str(value):
            stamps = stamps.astype("datetime64[D]")
        return (stamps - np.datetime64(moment.replace(tzinfo=None))) / np.timedelta64(1, "s")
    if not is_number(value) or not column.holds_measurements:
        raise InputError(f"a range of {column.label} needs numbers or dates, not {value!r}.")
    return column.get_numbers(allow_unit=True, allow_limits=True) - value


def _reject_similar(column: Column, rows: Mask, names: Iterable[str], hint: str) -> None:
    """Refuse `rows` whose cell differs from a name only in separators or leading zeros."""

    def simplify(name: str) -> str:
        return re.sub(r"(?<=[^\W\d])[ _-]*0*(?=\w)", "", syntax.normalize_name(name))

    keys = {simplify(name) for name in names if len(name) > 2 and not syntax.NUMBER.fullmatch(name)}
    column.reject(rows & column.map_cells(lambda cell: simplify(cell) in keys), hint)


def _join_locations(table: Table, locations: Table, covariates: Sequence[str]) -> Table:
    """Return one row for each measurement, with the columns of its sensor in `locations`."""
    path, coordinates = locations.file.path, table.file.coordinates or ()
    table.warnings += [f"in {path}, {warning}" for warning in locations.warnings]
    axes = [column for name in coordinates if (column := locations.find_column(name))]
    axes = axes or [column for column in locations.columns if column.axis is not None]
    if not (axes and table.has_header):
        raise InputError(f"to be joined, it needs a header, and {path} named coordinates.")
    if shared := [column for column in axes if table.find_column(column.label)]:
        raise InputError(f"both it and {path} have {join_labels(shared)}. Remove locations.")
    keys = [c for c in locations.columns if c not in axes and not times.is_time(c)]
    keys = [c for c in keys if _may_identify(c) or (c.words and table.find_column(c.label))]
    if (pair := _find_join_columns(table, keys)) is None:
        table, key = _melt_sensors(table, keys, covariates)
        pair = table.columns[0], key
    names, key = pair
    names.reject(names.text == "", "Repeat the name of the sensor in each row.")
    with locations.file.prefix_errors():
        rows = _look_up_rows(names, key, assign_groups(*(c.get_numbers() for c in axes)))
    if (is_unknown := rows < 0).any():
        _reject_similar(names, is_unknown, key.factorized[1], f"{path} spells it differently.")
        message = f"{path} has no location for {join_cells(pd.unique(names.text[is_unknown]))}"
        if is_unknown.all():
            raise InputError(f"{message}.")
        table.warnings.append(f"{message}, so {is_unknown.sum()} row(s) are left out.")
    columns = [replace(c, is_joined=True) if c is names else c for c in table.columns]
    table = replace(table, columns=columns).take(~is_unknown)
    table.columns += [
        replace(column.take(rows[~is_unknown]), lines=table.columns[0].lines, is_joined=True)
        for column in locations.columns
        if column is not key and column.label and not table.find_column(column.label)
    ]
    return table


def _may_identify(column: Column) -> bool:
    is_name = column.is_named(syntax.SENSOR) or re.search(r"\b(id|no|nr|code|point)$", column.words)
    return bool(is_name) or not (column.holds_measurements or times.is_time(column))


def _find_join_columns(table: Table, keys: list[Column]) -> tuple[Column, Column] | None:
    """Return the column of sensor names in each table. Their labels may differ."""
    scores = {}
    for names, key in product(table.columns, keys):
        if not (names.words == key.words != "" or _may_identify(names)):
            continue
        first, second = ({*map(syntax.normalize_name, c.factorized[1])} for c in (names, key))
        # Columns of numbers may match by coincidence, unless they are named alike.
        are_sensors = names.is_named(syntax.SENSOR) and key.is_named(syntax.SENSOR)
        has_same_role = are_sensors or names.words == key.words
        if has_same_role or (first & second - {""} and not names.is_numeric):
            is_index = names.is_numeric and names.is_named(syntax.INDEX)
            scores[names, key] = not is_index and bool(first & second), len(first & second)
    return max(scores, key=scores.__getitem__, default=None)


def _melt_sensors(
    table: Table, keys: list[Column], covariates: Sequence[str]
) -> tuple[Table, Column]:
    """Stack the columns of a wide table whose labels are cells of one of `keys`."""

    def match_columns(key: Column) -> dict[Column, str]:
        names = {syntax.normalize_name(name): name for name in key.factorized[1] if name}
        pairs = [(c, text) for c in table.columns for text in (syntax.strip_unit(c.label), c.label)]
        return {c: name for c, text in pairs if (name := names.get(syntax.normalize_name(text)))}

    key, name = max(keys, key=lambda key: len(match_columns(key)), default=None), table.file.name
    if key is None or not (sensors := match_columns(key)):
        raise InputError("it shares no column of names with locations, nor has a column for each.")
    if name and table.find_column(name):
        raise InputError(f"each sensor has a column. Set {format_select(key, name)}, not name.")
    if len(units := {column.unit for column in sensors} - {""}) > 1:
        raise InputError(f"its sensors have different units: {join_cells(sorted(units))}.")
    others = [column for column in table.columns if column not in sensors]
    used = [*map(table.find_column, [*table.file.get_named_columns(), *covariates])]
    used += times.find_time_columns(replace(table, columns=others))
    unknown = [c for c in others if c.holds_measurements and c not in used and not times.is_time(c)]
    if unknown := [column for column in unknown if not column.is_named(syntax.INDEX, syntax.SIGMA)]:
        table.warnings.append(f"its column(s) {join_labels(unknown)} have no location.")
    rows, (first, *further) = np.tile(np.arange(len(table)), len(sensors)), sensors
    template = replace(first, lines=first.lines[rows], typed=None, unit_cell="")
    names = np.repeat(np.array([*sensors.values()], object), len(table))
    values = replace(template, label=name or "value", unit_cell="".join(units))
    values = replace(values, load_text=lambda: np.concatenate([c.text for c in sensors]))
    if all(column.kind == "f" for column in sensors):
        values = replace(values, typed=first.typed.append([column.typed for column in further]))
    columns = [replace(template, label=key.label or "name", load_text=names.copy)]
    columns += [*(column.take(rows) for column in others), values]
    return replace(table.take(rows), columns=columns, row_count=table.row_count * len(sensors)), key


def _look_up_rows(names: Column, key: Column, positions: Indices) -> Indices:
    """Return the row of `key` for each name, or -1. An exact match precedes a normalised one."""
    cells = pd.Series(key.text)
    exact, loose = (cells.groupby(by).indices for by in (cells, cells.map(syntax.normalize_name)))

    def look_up(name: str) -> int:
        rows = exact.get(name, loose.get(syntax.normalize_name(name))) if name else None
        if rows is not None and np.ptp(positions[rows]):
            raise InputError(f"{name!r} has two locations, in {key.row_word}s {key.lines[rows]}.")
        return -1 if rows is None else rows[0]

    return names.map_cells(look_up)
