"""Reads an outline from a table of its corners, in their order."""

import re

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.readers.data_file import DataFile
from fracopt.readers.outlines.drawing import PointSet
from fracopt.readers.tables.types import Space

_RING = re.compile(r"(?:ring|part|poly(?:gon)?|hole|loop|shape)(?: ?(?:id|no|nr))?")


def outline_in_table(file: DataFile, crs: str | None) -> tuple[PointSet, list[str]]:
    """Return the corners, with a row of NaN after each ring, and the table's warnings."""
    from fracopt.readers.tables import points, selection  # these import pandas

    table, plane = selection.read_table(file), Space.plane(crs)
    with file.prefix_errors():
        if table.has_header:
            axes = points.find_axes(table, plane)
        else:
            axes = dict(enumerate(points.split_headerless(table, plane)))
        if not axes.keys() >= {0, 1}:
            raise InputError(f"an outline needs x and y. {points.NAME_AXES}")
        rows = np.ones(len(table), bool)
        corners = np.column_stack(
            [points.parse_coordinate(table, axes[axis], axis, rows, plane) for axis in (0, 1)]
        )
        if rings := [column for column in table.columns if column.is_named(_RING)]:
            changes = np.diff([column.factorized[0] for column in rings]).any(axis=0)
            corners = np.insert(corners, 1 + np.flatnonzero(changes), np.nan, axis=0)
        else:
            _check_gaps(corners, axes[0].lines, axes[0].row_word)
        declared = points.find_declared_crs(table, axes, plane)
    table.roles = {"outline": [axes[0], axes[1]], "rings": rings}
    table.log_usage(len(table))
    return PointSet(corners, declared), table.warnings


def _check_gaps(corners: Floats, lines: Indices, row_word: str) -> None:
    """Refuse a blank line or a comment that may end a ring that is never closed."""
    steps = np.diff(lines)
    # Some files have a blank line after every row.
    gaps = {*(1 + np.flatnonzero(steps > steps.min(initial=2))).tolist()}
    rows = [*map(tuple, corners.tolist())] if gaps else []
    last_index, start = {corner: index for index, corner in enumerate(rows)}, 0
    for index, corner in enumerate(rows):
        is_open = min(index - start, len(rows) - index) >= 3 and last_index[rows[start]] < index
        if index in gaps and is_open and not np.isnan(corner[0]):
            raise InputError(
                f"the gap before {row_word} {lines[index]} may end a ring. Close each ring with "
                "its first point, or number the rings in a column ring."
            )
        if np.isnan(corner[0]) or (index > start + 1 and corner == rows[start]):
            start = index + 1
