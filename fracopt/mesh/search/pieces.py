"""Sends each rank the part of a file's mesh that surrounds its own cells, for interpolation."""

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices
from fracopt.base.exchange import from_each
from fracopt.base.parallel import shared_errors
from fracopt.mesh.cells import Cells
from fracopt.mesh.serial import MeshWithFields, SerialMesh

# A rank describes where it is by the occupied boxes of a grid with this many a side.
_BOXES = 32
_LANDMARKS = 20_000


def piece_around(cells: Cells, held: MeshWithFields | None) -> MeshWithFields:
    """Return every stored cell that can be the nearest to a point of an own cell. Collective.

    Rank 0 holds the stored mesh, or else several ranks hold a piece each.
    """
    comm = cells.comm
    if comm.size == 1:
        assert held is not None
        return held
    holders = comm.allreduce(int(held is not None))
    with shared_errors(comm):
        cutter = _Cutter(held, _LANDMARKS // holders + 1) if held else None
    outlines = [each for each in comm.allgather(cutter and (cutter.landmarks, cutter.size)) if each]
    landmarks, size = np.vstack([x for x, _ in outlines]), max(size for _, size in outlines)
    points, radius = _whereabouts(cells)
    box = landmarks[0], landmarks[0]  # even a rank without cells needs one to search in
    if len(points):
        reach = (KDTree(landmarks).query(points)[0] + 2 * radius + size)[:, None]
        box = (points - reach).min(axis=0), (points + reach).max(axis=0)
    boxes = comm.allgather(box)
    pieces = from_each(comm, lambda rank: cutter.within(*boxes[rank]) if cutter else None)
    return joined([piece for piece in pieces if piece])


def joined(pieces: list[MeshWithFields]) -> MeshWithFields:
    """Put pieces side by side. A node that they share is repeated."""
    meshes = [piece.mesh for piece in pieces]
    width = max(mesh.points.shape[1] for mesh in meshes)
    points = [np.pad(mesh.points, ((0, 0), (0, width - mesh.points.shape[1]))) for mesh in meshes]
    offsets = np.cumsum([0, *map(len, points)])
    cells = [mesh.cells + offset for mesh, offset in zip(meshes, offsets, strict=False)]
    at_nodes, at_cells, polynomials = (
        {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        for tables in zip(
            *((p.node_fields, p.cell_fields, p.polynomials) for p in pieces), strict=True
        )
    )
    mesh = SerialMesh(meshes[0].cell_type, np.concatenate(points), np.concatenate(cells))
    shapes = [piece.shapes for piece in pieces if piece.shapes is not None]
    all_shapes = np.concatenate(shapes) if len(shapes) == len(pieces) else None
    return MeshWithFields(mesh, at_nodes, at_cells, polynomials, shapes=all_shapes)


def _whereabouts(cells: Cells) -> tuple[Floats, float]:
    """Return points, and a distance within which they come to every point of the own cells."""
    if not len(cells.owned):
        return np.zeros((0, 3)), 0.0
    midpoints = cells.points(cells.owned, cells.centre)[:, :, 0].T
    low, side = midpoints.min(axis=0), np.ptp(midpoints, axis=0) / _BOXES
    boxes = np.rint((midpoints - low) / np.where(side > 0, side, 1)) @ (_BOXES + 1) ** np.arange(3)
    first = np.unique(boxes, return_index=True)[1]
    return midpoints[first], float(np.linalg.norm(side) + 2 * cells.diameters.max())


class _Cutter:
    """Cuts pieces out of a mesh.

    Attributes:
        landmarks: The midpoints of some cells.
        size: That of the largest cell.
    """

    def __init__(self, whole: MeshWithFields, landmarks: int) -> None:
        self._whole, mesh = whole, whole.mesh
        self._low, self._high = np.zeros((2, 3, len(mesh.cells)))
        for axis, low, high in zip(mesh.points.T, self._low, self._high, strict=False):
            corners = axis[mesh.cells]
            low[:], high[:] = corners.min(axis=1), corners.max(axis=1)
        every = len(mesh.cells) // landmarks + 1
        self.landmarks = self._low[:, ::every].T / 2 + self._high[:, ::every].T / 2
        self.size = float(np.linalg.norm(self._high - self._low, axis=0).max())
        self._box = self._low.min(axis=1), self._high.max(axis=1)

    def within(self, low: Floats, high: Floats) -> MeshWithFields | None:
        if (self._box[1] < low).any() or (self._box[0] > high).any():
            return None
        touches = (self._high >= low[:, None]) & (self._low <= high[:, None])
        return self._cut(rows) if len(rows := np.flatnonzero(touches.all(axis=0))) else None

    def _cut(self, rows: Indices) -> MeshWithFields:
        whole, cells = self._whole, self._whole.mesh.cells[rows]
        used = np.zeros(len(whole.mesh.points), bool)
        used[cells] = True
        return MeshWithFields(
            SerialMesh(whole.mesh.cell_type, whole.mesh.points[used], (np.cumsum(used) - 1)[cells]),
            {name: values[used] for name, values in whole.node_fields.items()},
            {name: values[rows] for name, values in whole.cell_fields.items()},
            {name: values[rows] for name, values in whole.polynomials.items()},
            shapes=None if whole.shapes is None else whole.shapes[rows],
        )
