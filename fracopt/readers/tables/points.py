"""Extracts coordinates and values, and refuses rows whose meaning is ambiguous."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.mesh.crs import DEGREES, has_projection
from fracopt.readers.tables import syntax, times
from fracopt.readers.tables import table as tables
from fracopt.readers.tables.table import ABOVE_LIMIT, BELOW_LIMIT, MISSING, Column, Table
from fracopt.readers.tables.types import Space

type Axes = dict[int, Column]  # 0, 1 and 2 stand for x, y and z
NAME_AXES = "Give it a header that names x, y and z, or set coordinates = [...]."
_NO_DATA = [999, 999.9, 999.99, 999.25, 6999, 7999, 9999, 9999.9, 9999.99, 32767, 65535, 2**31 - 1]
_NO_DATA += [10**digit_count - 1 for digit_count in range(5, 10)]
_NO_DATA += [-x for x in (*_NO_DATA, 99, 99.9, 99.99, 888, 888.8, 7777, 8888, 2**15, 2**31)]
# The limits of the floating-point types, and the fill values of Surfer, NetCDF and MODFLOW.
_HUGE_NO_DATA = [3.4e38, 1.70141e38, 9.96921e36, 1.797e308, 1e20, 1e30, 1e32, 1e35, 1e36, 1e38]
_QUALIFIER = re.compile(
    rf"[<>≤≥]=?|UJ?|U[, ]+\w+|below .*(?:limit|lo[dq]|dl)|censored|{syntax.NON_DETECT.pattern}",
    re.I,
)
_CENSORED = re.compile(r".*\b(?:cen|censor(?:ed)?|(?:no[nt]|un) ?detect(?:ed|s)?|nd|bdl)\b.*")
_DETECTED = re.compile(r"(?:is |result )?detect(?:ed|ion)?(?: flag| yn)?|\w+ detect(?: flag)?")
_UNITS = re.compile(r"[/%°]|pp[mb]")  # a column called unit may also name a layer of rock
_CONCENTRATION = re.compile(r"[mµμunk]?(?:g|mol)/\w+|pp[mbt]")
_AGGREGATES = {"total": "sum", "average": "mean", "minimum": "min", "maximum": "max"}
_AGGREGATES |= {name: name for name in ("sum", "mean", "median", "min", "max")}


def find_axes(table: Table, space: Space) -> Axes:
    """x, y and z precede other names, except for degrees on a mesh with a projection."""
    if table.file.coordinates:
        return dict(enumerate(map(table.get_column, table.file.coordinates)))
    named = [column for column in table.columns if column.axis is not None]
    plain = [column for column in named if column.is_named(syntax.PLAIN_AXIS)]
    degrees = [column for column in named if column.is_named(syntax.GEOGRAPHIC)]
    columns = plain if any(column.axis != 2 for column in plain) else named
    if has_projection(space.crs) and len(degrees) == 2:
        columns = degrees + [column for column in columns if column.axis == 2]
    if not space.is_flat(2) and all(column.axis != 2 for column in columns):
        columns = columns + [column for column in named if column.axis == 2]
    axes = {column.axis or 0: column for column in columns}
    if len(axes) < max(len(columns), 1):
        cause = "a coordinate twice" if axes else 'no coordinate, and there is no locations = "..."'
        labels = tables.join_labels(table.columns)
        raise InputError(f"its header, {labels}, names {cause}. {NAME_AXES}")
    return dict(sorted(axes.items()))


def split_headerless(table: Table, space: Space) -> list[Column]:
    """Return the columns of a table without a header, except for a first one of names."""
    if table.file.coordinates or (table.file.name or "value").lower() != "value":
        raise InputError("it has no header, and so no column of a given name.")
    columns = table.columns[int(not table.columns[0].is_numeric) :]
    if len(columns) > 2:
        if [column.parsed[0][0] for column in columns] == [*range(len(columns))]:
            raise InputError(f"its first row may be a point or the header of pandas. {NAME_AXES}")
        steps = np.diff(columns[0].parsed[0][1:])
        if space.dimension > 1 and len(steps) and (steps == 1).all():
            raise InputError(f"its first column may be an index or x. {NAME_AXES}")
    return columns


def extract_points(table: Table, axes: Axes, value: Any, space: Space) -> tuple[Mask, Axes, Floats]:
    """Return the complete rows, the axes that count, and those rows' x, y, z and value."""
    axes = {axis: column for axis, column in axes.items() if column is not value}
    if len(axes) < space.dimension:
        counts = f"{len(axes)} coordinate(s), but the mesh has {space.dimension} dimensions"
        raise InputError(f"it has {counts}. {NAME_AXES}")
    required = [axis for axis in axes if table.file.coordinates or not space.is_flat(axis)]
    rows = np.all([axes[axis].parsed[1] != MISSING for axis in required], axis=0)
    if value:
        states = _find_states(table, value)
        rows &= states != MISSING
    numbers = np.full((len(table), 4), np.nan, order="F")
    for axis, column in axes.items() if rows.any() else ():
        x = parse_coordinate(table, column, axis, rows, space)
        is_inside = (space.low[axis] <= x) & (x <= space.high[axis])
        is_exempt = is_inside | (axis not in required and table.file.no_data is None)
        numbers[rows, axis] = mask_no_data(table, column.take(rows), x, is_exempt)
    if value and rows.any():
        numbers[rows, 3] = _parse_values(table, value.take(rows), states[rows])
    is_complete = ~np.isnan(numbers[:, required + [3] * bool(value)]).any(axis=1)
    if not is_complete.any():
        suffix = f" and a value of {value.label}" if value else ""
        raise InputError(f"no row has all of its coordinates{suffix}.")
    for axis in axes.keys() - required:
        if not _spans_volume(table, axes[axis], numbers[is_complete][:, [*required, axis]], space):
            del axes[axis]
    rows &= ~(is_complete & np.isnan(numbers[:, [*axes]]).any(axis=1))
    if not rows.all():
        count = f"for {value.label}, {(~rows).sum()}" if value else (~rows).sum()
        table.warnings.append(
            f"{count} of its {len(table)} rows lack a value or a coordinate, and are skipped. The "
            f"first is {table.columns[0].locate(~rows)}."
        )
    rows &= is_complete
    table.roles["coordinates"] = [*axes.values()]
    _reject_summaries(table, numbers[:, [*axes] + [3] * bool(value)], rows)
    return rows, axes, numbers[rows]


def parse_coordinate(table: Table, column: Column, axis: int, rows: Mask, space: Space) -> Floats:
    """Return the `rows` of a coordinate, with negative degrees for west and south."""
    numbers = column.take(rows).get_numbers()
    is_inside = (space.low[axis] <= numbers) & (numbers <= space.high[axis]) & (numbers > 0)
    angle = re.search(r"\b(?:decimal ?)?(lon|lng|lat)", column.words)
    if not angle or (not has_projection(space.crs) and is_inside.any()):
        return numbers
    positive, negative = ("north", "south") if angle[1] == "lat" else ("east", "west")
    for following in table.columns[table.columns.index(column) + 1 :][:1]:
        if following.sample and {*following.sample} <= {positive[0].upper(), negative[0].upper()}:
            return np.where(following.text[rows] == negative[0].upper(), -abs(numbers), numbers)
    words = {word.removeprefix("deg") for word in re.findall("[a-z]+", column.heading.lower())}
    if words & {positive, positive[0]} or not words & {negative, negative[0]}:
        return numbers
    hint = f"The column has both signs, so remove the direction {negative} from its name."
    column.take(rows).reject((numbers > 0) & (numbers < 0).any(), hint)
    return -abs(numbers)


def _spans_volume(table: Table, column: Column, points: Floats, space: Space) -> bool:
    """Whether the last coordinate, across a flat mesh, is an axis and not a station's elevation."""
    *others, heights = points[~np.isnan(points[:, -1])].T
    if not len(heights) or np.ptp(heights) == 0:
        return False
    if tables.varies_within(tables.assign_groups(*others), heights):
        return True
    is_around = 0.2 < (heights > space.low[column.axis or 2]).mean() < 0.8
    if not table.has_header or (is_around and np.ptp(heights) < 4 * max(space.high - space.low)):
        hint = "Name the axes in a header and in coordinates = [...]."
        raise InputError(f"its {column.label} may be a coordinate or an elevation. {hint}")
    return False


def find_declared_crs(table: Table, axes: Axes, space: Space) -> str | None:
    """Return `DEGREES` if x and y are named as longitude and latitude, and the mesh is a map."""
    if not all(axis in axes and axes[axis].is_named(syntax.GEOGRAPHIC) for axis in (0, 1)):
        return None
    if has_projection(space.crs) and axes[0].axis == 1:
        raise InputError("coordinates must name the longitude first.")
    is_map = space.crs or sum(not space.is_flat(axis) for axis in range(3)) <= len(axes)
    if not (is_map or table.file.coordinates):
        raise InputError("the mesh is not flat. To use degrees as x and y, set coordinates.")
    return DEGREES if is_map else None


def mask_no_data(
    table: Table, column: Column, numbers: Floats, is_exempt: Any = np.False_
) -> Floats:
    """Replace the numbers in `no_data` by NaN. Without that key, refuse outliers such as -9999."""
    if (markers := table.file.no_data) is not None:
        is_marker = np.isclose(numbers[:, None] / 2, np.divide(markers, 2), 1e-7, 0).any(axis=1)
        return np.where(is_marker & ~is_exempt, np.nan, numbers)
    is_marker, is_huge = abs(numbers) >= 99, abs(numbers) > 1e19
    is_marker[is_marker] = np.isin(numbers[is_marker], _NO_DATA)
    is_marker[is_huge] = (abs(abs(numbers[is_huge, None]) / _HUGE_NO_DATA - 1) < 2e-3).any(axis=1)
    others = numbers[~is_marker & ~np.isnan(numbers)]
    is_marker &= (numbers / 2 > others.max(initial=0)) | (numbers / 1.25 < others.min(initial=0))
    hint = f"If it marks a missing value, set no_data = {np.unique(numbers[is_marker]).tolist()}"
    column.reject(is_marker & ~is_exempt, f"{hint}; otherwise set no_data = [].")
    return numbers


def _parse_values(table: Table, column: Column, states: Indices) -> Floats:
    """Return the values after `no_data` and `non_detects`, with NaN for a row to leave out."""
    numbers = mask_no_data(table, column, column.get_numbers(allow_unit=True, allow_limits=True))
    policy, is_censored = table.file.non_detects, states >= BELOW_LIMIT
    if policy is None:
        hint = 'Set non_detects = "drop", or "half" of the detection limit, or the "limit".'
        column.reject(is_censored, f"{is_censored.sum()} row(s) are non-detects. {hint}")
    elif policy != "drop":
        hint = 'It has no detection limit to use. Set non_detects = "drop".'
        column.reject(is_censored & ~(numbers > 0), hint)
        column.reject((states == ABOVE_LIMIT) & (policy == "half"), hint)
    factor = {"half": 0.5, "limit": 1.0}.get(policy or "", np.nan)
    return np.where(is_censored, factor * numbers, numbers)


def is_flag(column: Column) -> bool:
    """Whether a column has qualifiers, or a yes or no, that can mark non-detects."""
    has_signs = column.is_mostly(lambda cell: cell in "<=>≤≥") or column.label.startswith("<")
    is_named = re.search(r"qual(s|ifiers?)?\b|flag|remark|detection cond", column.words)
    if not (is_named or has_signs or column.is_named(_CENSORED, _DETECTED)):
        return False
    return not column.is_numeric or bool(np.isin(np.nan_to_num(column.parsed[0]), (0, 1)).all())


def _find_states(table: Table, value: Column) -> Indices:
    """Return the state of each value, with the non-detects that a column of flags marks."""
    states, flags = value.parsed[1], [c for c in table.columns if c is not value and is_flag(c)]
    measured = [c for c in table.columns if c not in flags and c.holds_measurements]
    stems = [flag.words.rstrip(" 0123456789") for flag in flags]
    for flag, stem in zip(flags, stems, strict=True):
        # Of several substances side by side, a flag names its own, or else adjoins it.
        owners = [c for c in measured if c.axis is None and f" {c.words} " in f" {flag.words} "]
        if not owners and stems.count(stem) > 1:
            offset = 1 if flag.is_mostly(lambda cell: cell in "<=>≤≥") else -1
            owners = table.columns[table.columns.index(flag) + offset :][:1]
        if owners and value not in owners:
            continue
        cells = pd.Series(flag.text).str.lower()
        is_flagged = flag.map_cells(lambda cell: bool(_QUALIFIER.fullmatch(cell)))
        if flag.is_named(_CENSORED) or flag.label.startswith("<"):
            is_flagged |= cells.isin(["y", "yes", "t", "true", "1", "x"]).to_numpy()
        elif flag.is_named(_DETECTED):
            is_flagged |= cells.isin(["n", "no", "f", "false", "0"]).to_numpy()
        limits = np.where(cells.str.startswith((">", "≥")), ABOVE_LIMIT, BELOW_LIMIT)
        states = np.where(is_flagged, limits, states)
    return states


def _reject_summaries(table: Table, numbers: Floats, rows: Mask) -> None:
    """Refuse a row called Total or Mean whose `numbers` are all that aggregate of the others."""
    selected = table.get_selected_columns()
    spellings = {text for name in _AGGREGATES for text in (name, name.title(), name.upper())}
    for column in (c for c in table.columns if c.typed is None and c not in selected):
        cells = sorted(spellings.intersection(column.text))
        for cell in cells:
            others = pd.DataFrame(numbers[rows & ~np.isin(column.text, cells)])
            aggregate = others.agg(_AGGREGATES[cell.lower()])
            is_equal = np.isclose(numbers, aggregate, 0.01, 0).all(axis=1)
            select = tables.format_select(column, "*")
            hint = f"It summarises the other rows. Remove it, or keep it with {select}."
            column.reject(rows & is_equal & (column.text == cell) & (len(others) > 1), hint)


def check_pooling(table: Table, rows: Mask, groups: Indices, values: Any) -> None:
    """Refuse a column that tells measurements apart, unless it has a role or is in `select`.

    `groups` numbers the `rows` by point and time. `values` is None for probes.
    """
    select, selected = table.file.select, table.get_selected_columns()
    columns = [c.take(rows) for c in table.get_free_columns() if not (c in selected or c.is_joined)]
    has_repeats = groups.max() + 1 < len(groups)
    has_repeats = has_repeats and (values is None or tables.varies_within(groups, values))
    if table.blocks and "block" not in select and values is not None:
        blocks = table.blocks.take(rows)
        if table.has_titled_blocks or (has_repeats and tables.varies_within(groups, blocks.text)):
            _reject_mixture(blocks)
    for column in columns if values is not None else ():
        has_units = column.is_named(syntax.UNIT) and bool(_UNITS.search("".join(column.sample)))
        has_units = has_units or column.is_mostly(_CONCENTRATION.fullmatch)
        if has_units or (column.is_named(syntax.SUBSTANCE) and not column.is_numeric):
            _reject_mixture(column)
    if not has_repeats:
        return
    counters = [c for c in table.columns if c in selected or c.is_named(syntax.REPLICATE)]
    subgroups = tables.assign_groups(groups, *(column.text[rows] for column in counters))
    for column in sorted(columns, key=times.is_time, reverse=True):
        if column.is_named(syntax.RECORD, syntax.INDEX, syntax.SIGMA) or is_flag(column):
            continue
        if times.is_time(column) and tables.varies_within(groups, column.text):
            raise InputError(
                f"its column {column.label} has {len(column.factorized[1])} times for the same "
                f"points. {times.NEEDS_START} Name the columns that give t in time = [...], or "
                f"keep one time, as in {tables.format_select(column, column.text[0])}."
            )
        if values is not None and tables.varies_within(subgroups, column.text):
            is_repeated = np.bincount(subgroups)[subgroups] > 1
            _reject_mixture(column.take(is_repeated), " at the same points")


def _reject_mixture(column: Column, remark: str = "") -> None:
    cells = [cell for cell in column.factorized[1] if not syntax.MISSING.fullmatch(cell)]
    if remark or len({*map(syntax.normalize_unit, cells)}) > 1:
        one, every = (tables.format_select(column, cell) for cell in ([*cells, ""][0], "*"))
        raise InputError(
            f"its column {column.label} has {tables.join_cells(cells)}{remark}. If they measure "
            f"the same quantity, set {every}. Otherwise choose, as in {one}."
        )
