"""What all kinds of field files share: their frames, and the check that they cover the mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, shared_errors, total, warn_once
from fracopt.fem.fields.series import Frames
from fracopt.mesh.cells import Cells, chunks
from fracopt.mesh.serial import MeshWithFields
from fracopt.readers.tables.types import Measurements

_MAX_PROBE_COUNT = 2000
_NEAREST_VALUE = "The nearest value is used there."


@dataclass
class Timeline:
    """The frames of a field on a mesh or on points.

    Attributes:
        read: Returns a frame's layout and its values. A layout is a field of indices into the
            values. It is the same object until the mesh or the points change.
        is_stepwise: Whether a frame is constant since the previous one.
    """

    times: list[float]
    read: Callable[[int], tuple[MeshWithFields | Measurements, Floats]]
    is_stepwise: bool = False


@dataclass
class OpenField:
    """A field's `last` frame. `create_timeline` is None unless the file may have several."""

    last: MeshWithFields | Measurements
    notes: list[str]
    create_timeline: Callable[[], Timeline] | None = None
    frame_count: int = 1
    frame_bytes: int = 0


def is_short_series(frame_count: int, frame_bytes: int) -> bool:
    """Return whether all frames may be read before it is known that they are needed."""
    return frame_count <= 128 and frame_count * frame_bytes <= 2**25


def read_stamp(path: Path) -> tuple[int, int] | None:
    """Return a file's modification time and size, or None if it does not exist."""
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def check_unchanged(path: Path, stamp: tuple[int, int] | None) -> None:
    if read_stamp(path) != stamp:
        raise InputError(
            f"{path} has changed or gone since it was opened, and more of its data is needed. "
            "Read it from a copy that stays, and that every rank can see."
        )


class Coverage:
    """Warns if a field covers only a part of the required cells, and refuses one that covers none.

    Args:
        rule: The reference points and the weights at which each cell is tested.
        overlaps: Whether the data is known to lie in the mesh, though it may cover no such point.
    """

    def __init__(
        self, path: Path, field: Any, cells: Cells, required: Mask, rule: Any, overlaps: bool
    ) -> None:
        self._path, comm = path, cells.comm
        indices, volumes, probes = cells.owned[required], np.zeros(2), []
        stride = len(indices) * len(rule[1]) * comm.size // _MAX_PROBE_COUNT + 1
        with shared_errors(comm):
            for chunk in chunks(indices):
                is_covered = field.covers(x := cells.points(chunk, rule[0]).reshape(3, -1))
                weights = np.outer(cells.volumes[chunk], rule[1]).ravel()
                volumes += np.bincount(is_covered, weights, 2)
                probes.append(x[:, is_covered][:, ::stride].copy())
        # For each rank, a sample of its points that the last frame covers.
        self._probes = comm.allgather(np.hstack(probes))
        missing, covered = (total(comm, volume) for volume in volumes)
        if missing and not covered and not overlaps:
            raise InputError(
                f"{path} does not cover the mesh at all: the mesh lies outside of it, or on "
                "no-data cells. Check that both have the same units, and check crs."
            )
        if missing:
            percentage = f"{100 * missing / (missing + covered):.3g}%"
            message = f"{path} does not cover {percentage} of the cells that need it."
            warn_once(comm, f"{message} {_NEAREST_VALUE}")

    def check_frames(self, comm: Comm, frames: Frames) -> Frames:
        """Compare each frame with the last one, and add a warning to `frames`. Collective."""
        x = self._probes[comm.rank] if comm.size > 1 else np.hstack(self._probes)
        with shared_errors(comm):
            counts = [np.count_nonzero(~field.covers(x)) for field in frames.layouts.values()]
        counts = comm.allreduce(np.array(counts))
        if counts.any():
            fraction = counts.max() / sum(probes.shape[1] for probes in self._probes)
            frame = f"its frame at t = {frames.times[[*frames.layouts][counts.argmax()]]:g}"
            if fraction == 1:
                raise InputError(f"{self._path}: {frame} does not cover the mesh at all. Drop it.")
            message = f"{frame} does not cover {100 * fraction:.3g}% of what its last one covers."
            frames.notes.append(f"{message} {_NEAREST_VALUE}")
        return frames
