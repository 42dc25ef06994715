"""Assigns roles to a table's columns, and turns it into sensors or into the samples of a field."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.fem.sensors import Sensors
from fracopt.mesh.crs import in_system
from fracopt.readers.tables import points, syntax, times
from fracopt.readers.tables import table as tables
from fracopt.readers.tables.table import Column, Table, assign_groups, join_labels, varies_within
from fracopt.readers.tables.types import PERCENTAGE, TRANSFORMS, Measurements, SensorOptions, Space


@dataclass
class _Origins(Sequence[str]):
    """The position of each sensor in its file, formatted only when a message needs it."""

    row_word: str
    lines: Indices
    path: str

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: Any) -> Any:
        return f"{self.row_word} {self.lines[index]} of {self.path}"


def build_sensors(table: Table, options: SensorOptions, space: Space) -> tuple[Sensors, str | None]:
    """Return the sensors, and the coordinate system that the header states."""
    axes, roles = _assign_roles(table, options, space), table.roles
    values: list[Any] = [*roles["values"]] or [None]
    parts = [_read_rows(table, axes, value, options, space) for value in values]
    arrays: dict[str, Any] = {key: np.concatenate([p[key] for p in parts]) for key in parts[0]}
    rows, first = arrays.pop("rows"), table.columns[0]
    used = table.get_used_columns()
    if len(roles["times"]) != 1 or not roles["times"][0].is_numeric:
        used -= {*roles["times"]}  # dates remain as labels, beside the t that they give
    labels = {c.label or "row": c.text[rows].tolist() for c in table.columns if c not in used}
    for name, column in zip(options.covariates, roles["covariates"], strict=True):
        labels[name] = [*map(repr, _parse_numbers(table, column.take(rows)).tolist())]
    arrays["_origins"] = _Origins(first.row_word, first.lines[rows], str(table.file.path))
    sensors = Sensors(**arrays, radius=options.radius, transform=options.transform, labels=labels)
    table.log_usage(int(np.count_nonzero(np.bincount(rows))))
    return sensors, points.find_declared_crs(table, axes, space)


def build_measurements(table: Table, space: Space) -> Measurements:
    axes = _assign_roles(table, SensorOptions(), space, is_field=True)
    if not table.roles["values"]:
        raise InputError('it has only coordinates. Name the column of values with name = "...".')
    rows, axes, numbers = points.extract_points(table, axes, table.roles["values"][0], space)
    result = Measurements([*axes], numbers[:, [*axes]], numbers[:, 3].copy(), table.warnings)
    groups = assign_groups(*result.points.T)
    # Other times than t only date a survey, unless its points were measured again.
    named = [c for c in table.get_free_columns() if times.has_time_name(c) and c.is_numeric]
    if any(c.words in ("t", "time") for c in named) or varies_within(groups, result.values):
        table.roles["times"] = table.roles["times"] or times.find_time_columns(table)
    if table.roles["times"] and np.ptp(frame_times := times.parse_times(table, rows, groups)):
        result.times, result.time_label = frame_times, join_labels(table.roles["times"])
        result.has_repeats = all(varies_within(groups, key) for key in (frame_times, result.values))
        groups = assign_groups(groups, frame_times)
    points.check_pooling(table, rows, groups, result.values)
    if varies_within(groups, result.values):
        table.warnings.append("some of its rows have the same point and time, and are averaged.")
    if result.axes[:2] == [0, 1]:
        declared = points.find_declared_crs(table, axes, space)
        result.points, warnings = in_system(result.points, declared, space.crs)
        table.warnings += warnings
    table.log_usage(len(groups))
    return result


def _assign_roles(
    table: Table, options: SensorOptions, space: Space, is_field: bool = False
) -> points.Axes:
    """Fill in `table.roles`, first by the user's keys, and return the candidates for the axes."""
    roles, file = table.roles, table.file
    roles["replicates"] = [table.get_column(options.replicates)] if options.replicates else []
    roles["covariates"] = [*map(table.get_column, options.covariates)]
    if isinstance(options.sigma, str) and not PERCENTAGE.fullmatch(options.sigma):
        roles["sigma"] = [table.get_column(options.sigma)]
    if not table.has_header:
        columns = points.split_headerless(table, space)
        count = max(axis + 1 for axis in range(3) if not space.is_flat(axis))
        count = min(len(columns) - 1, 3) if is_field else count
        if len(columns) > count + 1:
            raise InputError(f"its {len(columns)} columns need a header, such as x,y,value,sigma.")
        roles["values"] = [] if options.are_probes else columns[count:]
        return dict(enumerate(columns[:count]))
    axes = points.find_axes(table, space)
    axes = {a: c for a, c in axes.items() if c not in roles["covariates"] or not space.is_flat(a)}
    roles["coordinates"] = [*axes.values()]
    roles["values"] = [*map(table.get_column, filter(None, (file.name, *options.further_names)))]
    if not (roles["sigma"] or options.are_probes or is_field):
        sigmas = [c for c in table.get_free_columns() if c.is_named(syntax.SIGMA)]
        sigmas = [column for column in sigmas if column.words == "sigma"] or sigmas
        roles["sigma"] = [column for column in sigmas if column.holds_measurements]
        tables.get_single(roles["sigma"], 'Choose one with sigma = "...".')
    roles["times"] = times.find_time_columns(table) if file.time or not is_field else []
    if not (roles["values"] or options.are_probes):
        roles["values"] = _find_value_columns(table, axes, space, is_field)
        if not (options.seeks_replicates and _are_numbered(roles["values"])):
            tables.get_single(roles["values"], 'Choose one with name = "...".')
    if len({syntax.normalize_unit(column.unit) for column in roles["values"]} - {""}) > 1:
        raise InputError(f"its columns {join_labels(roles['values'])} have different units.")
    if options.seeks_replicates and not options.replicates:
        # A laboratory's replicates measure one field, and a statistician's are several fields.
        for column in {*table.get_free_columns()} - table.get_selected_columns():
            if column.words in ("rep", "replicate"):
                hint = f"or else {tables.format_select(column, '*')}"
                hint = f'For independent fields set replicates = "{column.label}", {hint}.'
                column.reject(column.text != column.text[0], hint)
    return axes


def _find_value_columns(
    table: Table, axes: points.Axes, space: Space, is_field: bool
) -> list[Column]:
    """Return the column `value`, or else those of measurements, or else z on a plane."""
    columns = [column for column in table.get_free_columns() if not column.is_joined]
    named = [c for c in columns if re.fullmatch(r"value ?\d*", c.words) and c.has_cells]
    other_roles = syntax.INDEX, syntax.SENSOR, syntax.REPLICATE, syntax.SIGMA
    columns = [c for c in columns if c.holds_measurements and not c.is_named(*other_roles)]
    columns = [c for c in columns if not (times.is_time(c) or points.is_flag(c))]
    columns = [c for c in columns if c.axis is None or (is_field and c.axis == 2)]
    flat = [c for axis, c in axes.items() if space.is_flat(axis) and not c.is_joined]
    if not is_field:  # sensors need no value, so z may only state the level of the mesh
        flat = [] if table.file.coordinates else flat
        flat = [column for column in flat if (column.parsed[0] != space.low[column.axis]).any()]
    return [column for column in named if column.words == "value"] or named or columns or flat[-1:]


def _are_numbered(columns: list[Column]) -> bool:
    """Whether the labels count, as rep1 and rep2 do, or are years. NO2 and NO3 are neither."""
    stems = {re.sub(r"[\d ]", "", column.words) for column in columns}
    numbers = sorted(int(re.sub(r"\D", "", column.words) or -1) for column in columns) or [-1]
    is_count = numbers[0] in (0, 1) and numbers[-1] - numbers[0] == len(numbers) - 1
    return len(stems) == 1 and (is_count or 1800 < numbers[0] <= numbers[-1] < 2200)


def _parse_numbers(table: Table, column: Column) -> Floats:
    return points.mask_no_data(table, column, column.get_numbers(allow_unit=True))


def _read_rows(
    table: Table, axes: points.Axes, value: Any, options: SensorOptions, space: Space
) -> Any:
    """Return the arrays of `Sensors` for one `value` column or None, and their rows' indices."""
    rows, axes, numbers = points.extract_points(table, axes, value, space)
    if missing := [a for a in range(max(axes)) if a not in axes and not space.is_flat(a)]:
        raise InputError(f"it has no column for {'xyz'[missing[0]]}. {points.NAME_AXES}")
    coordinates = np.where(np.isin(range(3), [*axes]), numbers[:, :3], space.low)
    arrays = {"rows": np.flatnonzero(rows), "points": coordinates[:, : max(axes) + 1]}
    groups, values = assign_groups(*numbers[:, [*axes]].T), numbers[:, 3]
    if table.roles["times"]:
        arrays["times"] = times.parse_times(table, rows, groups)
        groups = assign_groups(groups, arrays["times"])
    for column in table.roles["replicates"]:
        column.reject(rows & (column.text == ""), "")
        arrays["replicates"], groups = column.text[rows], assign_groups(groups, column.text[rows])
    points.check_pooling(table, rows, groups, value and values)
    if len(table.roles["values"]) > 1:
        names = arrays.get("replicates", np.full(len(values), ""))
        arrays["replicates"] = np.array([f"{value.label} {name}".strip() for name in names])
    if value:
        arrays["values"] = values
    if options.transform:
        if not value:
            raise InputError("it has no values to transform.")
        hint = f"Leave it out with select = {{ {value.label!r} = {{ from = 1e-9 }} }}."
        value.take(rows).reject(values <= 0, f"That has no logarithm. {hint}")
        arrays["values"] = TRANSFORMS[options.transform][0](values)
    if table.roles["sigma"] or options.sigma is not None:
        arrays["sigma"] = _compute_sigmas(table, rows, np.nan_to_num(values, nan=1), options)
        if value:
            hint = "Its sigma is 0. Give sigma as a number, or leave the row out with select."
            value.take(rows).reject((arrays["sigma"] == 0) & (values == 0), hint)
    return arrays


def _compute_sigmas(table: Table, rows: Mask, values: Floats, options: SensorOptions) -> Floats:
    """A column is in the units of the table, and a plain number in the transformed values."""
    derivative = TRANSFORMS[options.transform][1](values) if options.transform else 1.0
    sigmas = np.full(len(values), options.sigma if isinstance(options.sigma, float) else np.nan)
    if match := PERCENTAGE.fullmatch(str(options.sigma)):
        sigmas = float(match[1]) / 100 * abs(values) * derivative
    for column in (column.take(rows) for column in table.roles["sigma"]):
        value_unit = next((value.unit for value in table.roles["values"]), "")
        scale = abs(values) / 100 if _is_percentage(column, value_unit) else 1
        numbers = _parse_numbers(table, column)
        sigmas = np.where(np.isnan(numbers), sigmas, numbers * scale * derivative)
        column.reject(np.isnan(sigmas), "Set sigma to a number or a percentage for such rows.")
    return sigmas


def _is_percentage(column: Column, value_unit: str) -> bool:
    """Whether a column of sigmas is in percent of each value. A confidence level is no unit."""
    heading = re.sub(r"\d+ ?%", "", f"{column.heading} {column.unit}".lower())
    is_percent, is_relative = (re.search(p, heading) for p in (r"%|pct|percent", r"\b(rel|rsd|cv)"))
    if (is_relative and not is_percent) or (is_percent and "%" in value_unit and not is_relative):
        if "absolute" not in heading:
            hint = 'Call it "relative sigma (%)" or "absolute sigma (%)".'
            raise InputError(f"its column {column.label} has an ambiguous unit. {hint}")
        return False
    if not is_percent and len({*map(syntax.normalize_unit, (column.unit, value_unit))} - {""}) > 1:
        units = f"its values are in {value_unit}, and {column.label} is in {column.unit}"
        raise InputError(f"{units}. Convert them to one unit, or name another column in sigma.")
    return bool(is_percent)
