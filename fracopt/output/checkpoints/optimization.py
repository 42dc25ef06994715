"""The checkpoints of a control problem. They are read by position, so the mesh may differ."""

from pathlib import Path

import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.control.start import Start
from fracopt.control.time_series import Series
from fracopt.mesh.nodes import Function, Nodes
from fracopt.mesh.serial import MeshWithFields
from fracopt.output.checkpoints.schedule import CHECKPOINT, first_stored
from fracopt.output.rows import by_position, nearest_cells
from fracopt.output.series_file import SERIES, SeriesReader, write_series
from fracopt.output.staging import settled
from fracopt.output.stored_file import StoredFile

_LARGEST_VALUE = 1e150  # its square is finite


def start_fields(nodes: Nodes, start: Start) -> dict[str, Function]:
    if start.state is None:
        return {}
    by_cell = {} if start.control is None else {"control": start.control}
    return nodes.functions({"state": start.state}, by_cell)


def read_start(nodes: Nodes, folder: Path) -> Start:
    """Read a folder's checkpoint, or else its finished result."""
    with settled(nodes.comm, folder):
        stored = first_stored(nodes.comm, folder, CHECKPOINT, "solution.h5")
    return Start(*by_position(nodes, piece_of_start(stored), control="Cell", state="Node"))


def piece_of_start(stored: StoredFile) -> MeshWithFields | None:
    path, names = stored.path, ("control", "state")
    if "control" not in stored.centres or stored.centres.get("state") != "Node":
        raise InputError(
            f"Cannot restart from {path.parent}: it does not hold a state and a control."
        )
    piece = stored.piece(*names)
    fields = piece.cell_fields | piece.node_fields | piece.polynomials if piece else {}
    for name in names:
        if anywhere(stored.comm, ~(np.abs(fields.get(name, 0)) < _LARGEST_VALUE)):
            raise InputError(f"Cannot restart from {path}: it is damaged ({name} is not finite).")
    return piece


def write_controls(nodes: Nodes, start: Start, path: Path) -> None:
    """A control in time is stored as a series."""
    rows, times = np.asarray(start.control), np.asarray(start.times)
    write_series(path, Series(times, lambda step: {"control": nodes.cell_function(rows[step], "")}))


def read_controls(nodes: Nodes, folder: Path) -> Start:
    """Evaluate a folder's checkpoint, or else its result, by position."""
    with settled(nodes.comm, folder):
        stored = first_stored(nodes.comm, folder, CHECKPOINT, SERIES)
    reader = SeriesReader(stored.file, stored.path)
    if "control" not in reader.centres or not len(reader.times):
        raise InputError(f"Cannot restart from {folder}: it does not hold a control in time.")
    rows, frames = nearest_cells(nodes, stored), range(len(reader.times))
    return Start(np.array([reader.values("control", n, rows) for n in frames]), times=reader.times)
