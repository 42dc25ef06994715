"""Opens a table of measured points as a field. The rows of one time make a frame."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.readers.fields.source import OpenField, Timeline
from fracopt.readers.tables.types import Measurements, Space


def open_in_table(path: Path, measured: Measurements, space: Space) -> OpenField:
    if measured.times is None:
        return OpenField(measured, measured.warnings)
    order = np.argsort(measured.times, kind="stable")
    times, starts = np.unique(measured.times[order], return_index=True)
    frames = np.split(order, starts[1:])
    rows = frames[-1] if measured.has_repeats else slice(None)
    last = Measurements(measured.axes, measured.points[rows], measured.values[rows], [])
    timeline = partial(_create_timeline, path, measured, times, frames, space)
    return OpenField(last, measured.warnings, timeline, len(times), 8 * len(frames[-1]))


def _create_timeline(
    path: Path, measured: Measurements, times: Floats, frames: list[Indices], space: Space
) -> Timeline:
    label, layout = measured.time_label, replace(measured, points=np.zeros(0), times=None)
    if "step" in label.lower():
        raise InputError(f"Cannot use {path}: its column {label} counts steps. Give it a column t.")
    if not measured.has_repeats and np.median([*map(len, frames)]) <= space.dimension:
        raise InputError(
            f"Cannot use {path}: most times in its column {label} have too few points for a field. "
            "Use it for sensors, or drop that column."
        )

    def read_frame(index: int) -> tuple[Measurements, Floats]:
        nonlocal layout
        points, inverse = np.unique(measured.points[frames[index]], axis=0, return_inverse=True)
        if not np.array_equal(points, layout.points):
            layout = replace(layout, points=points, values=np.arange(len(points)))
        sums = np.bincount(inverse.ravel(), measured.values[frames[index]])
        return layout, sums / np.bincount(inverse.ravel())

    return Timeline(times.tolist(), read_frame)
