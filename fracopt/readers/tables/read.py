"""The entry points of the table reader. They import pandas on first use, and only on rank 0."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.heap import trim_heap
from fracopt.base.parallel import Comm, on_root, warn_once
from fracopt.fem.sensors import Sensors
from fracopt.mesh.crs import in_system
from fracopt.readers.data_file import DataFile
from fracopt.readers.meshes import detection
from fracopt.readers.tables.types import Measurements, SensorOptions, Space


@dataclass(frozen=True)
class SensorTable:
    """Sensors in their file's coordinates. `declared` is their system, if the header states it."""

    sensors: Sensors
    declared: str | None
    file: DataFile

    def placed(self, comm: Comm, crs: str | None) -> Sensors:
        """Project the sensors to `crs`, and keep their degrees as labels. Collective."""
        sensors = self.sensors
        if sensors.points.shape[1] < 2:
            return sensors
        with self.file.prefix_errors():
            points, warnings = on_root(comm, lambda: in_system(sensors.points, self.declared, crs))
        for warning in warnings:
            warn_once(comm, f"{self.file.path}: {warning}")
        if np.array_equal(points, sensors.points):
            return sensors
        degrees = dict(zip(("longitude", "latitude"), sensors.points.T.tolist(), strict=False))
        return replace(sensors, points=points, labels={**sensors.labels, **degrees})


def is_table(file: DataFile) -> bool:
    return file.frame is not None or file.is_workbook() or detection.is_table(file.path)


def read_sensor_table(
    comm: Comm, file: DataFile, options: SensorOptions, space: Space
) -> SensorTable:
    def read_on_root() -> tuple[Sensors, str | None, list[str]]:
        from fracopt.readers.tables import selection, sensors

        table = selection.read_table(file, options.covariates)
        with file.prefix_errors():
            return *sensors.build_sensors(table, options, space), table.warnings

    sensors, declared, warnings = on_root(comm, read_on_root) if comm.size > 1 else read_on_root()
    trim_heap(len(sensors.points))
    for warning in warnings:
        warn_once(comm, f"{file.path}: {warning}")
    return SensorTable(sensors, declared, file)


def read_measurements(file: DataFile, space: Space) -> Measurements:
    from fracopt.readers.tables import selection, sensors

    table = selection.read_table(file)
    with file.prefix_errors():
        measurements = sensors.build_measurements(table, space)
    del table
    trim_heap(len(measurements.values))
    return measurements


def format_range(values: Floats) -> str:
    finite = values[np.isfinite(values)]
    suffix = f", {values.size - finite.size:,} missing" if finite.size < values.size else ""
    return f"{finite.min():.6g} to {finite.max():.6g}{suffix}" if finite.size else "no finite value"


def describe_tables(file: DataFile) -> Iterator[str]:
    """Yield the lines of `fracopt info`: each column, with its likely role and its contents."""
    from fracopt.readers.tables import formats

    with file.prefix_errors():
        tables = formats.load_tables(file)
    for table in tables:
        size = f"{len(table):,} rows and {len(table.columns)} columns"
        yield f"{file.path}{table.source}: a table of {size}"
        yield from (f"  {c.label!r}, {_describe_column(c)}" for c in table.columns)
        yield from (f"Note: {note}" for note in (*table.warnings, table.error) if note)


def _describe_column(column: Any) -> str:
    from fracopt.readers.tables import syntax, table, times

    patterns = {"index": syntax.INDEX, "sigma": syntax.SIGMA, "name": syntax.SENSOR}
    role = "time" if times.is_time(column) else "values" if column.holds_measurements else "labels"
    role = next((name for name, pattern in patterns.items() if column.is_named(pattern)), role)
    role = role if column.axis is None else f"coordinate {'xyz'[column.axis]}"
    if times.holds_dates(column):
        with suppress(InputError):  # an ambiguous date is shown as text
            stamps = times.parse_dates([column], None, None)[0]
            first, last = np.datetime_as_string([np.nanmin(stamps), np.nanmax(stamps)], "auto")
            return f"{role}: dates from {first} to {last}"
    if role == "name" or not column.holds_measurements:
        return f"{role}: text: {table.join_cells(column.factorized[1])}"
    numbers, states, unit = column.parsed
    suffix = f", {count:,} non-detects" if (count := sum(states >= table.BELOW_LIMIT)) else ""
    return f"{role}: {format_range(numbers[states < table.BELOW_LIMIT])} {unit}".strip() + suffix
