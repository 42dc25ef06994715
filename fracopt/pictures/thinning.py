"""Gathers no more of a large mesh than a picture can show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import Comm, largest, smallest
from fracopt.mesh.flat import FlatMesh, is_discontinuous
from fracopt.mesh.nodes import Function
from fracopt.mesh.search.pieces import joined
from fracopt.mesh.serial import MeshWithFields, SerialMesh

PIXELS = 300
_MOST_CELLS = 300_000


@dataclass(frozen=True)
class Plane:
    """Where a solid is cut: across its thinnest axis, off centre, where fields may vanish."""

    normal: int
    level: float

    @classmethod
    def through(cls, comm: Comm, points: Floats, cells: Indices) -> Plane:
        low, sides = _box(comm, points)
        normal = 2 - int(sides[::-1].argmin())
        # A plane through a cell's midpoint cannot fall into a gap between two parts.
        heights = points[:, normal].copy()
        midpoints = sum(heights[corner] for corner in cells.T) / cells.shape[1]
        misses = np.abs(midpoints - low[normal] - 0.4 * sides[normal])
        return cls(normal, smallest(comm, midpoints[misses == smallest(comm, misses)]))

    def crosses(self, points: Floats, cells: Indices) -> Mask:
        above = points[:, self.normal] > self.level
        return sum(above[corner].astype(np.int8) for corner in cells.T) % cells.shape[1] > 0


@dataclass
class Visible:
    stored: MeshWithFields
    plane: Plane | None
    window: Floats | None = None


def visible(fields: Mapping[Any, Function], window: Floats | None = None) -> Visible | None:
    """Give rank 0 the cells that can be seen: of the tiny ones, one a pixel. Collective.

    A plane mesh may be seen through a `window`, whose rows are its lower and upper corner.
    """
    flat = FlatMesh.for_all(fields.values(), any(map(is_discontinuous, fields.values())))
    comm, dimension, points = flat.mesh.comm, flat.mesh.topology.dim, flat.points
    cells, values = _own_corners(flat), {}
    for name, function in fields.items():
        centre, own = flat.values(function)
        values[name] = centre, own.repeat(len(flat.sub_cells)) if centre == "Cell" else own
    plane = Plane.through(comm, points, cells) if dimension == 3 else None
    rows = np.arange(len(cells)) if plane is None else np.flatnonzero(plane.crosses(points, cells))
    if window is not None:
        corners = points[cells, :2]
        rows = rows[
            ((corners.max(axis=1) > window[0]) & (corners.min(axis=1) < window[1])).all(axis=1)
        ]
    low, sides = _box(comm, points if window is None else points[cells[rows]].reshape(-1, 3))
    if dimension > 1 and comm.allreduce(len(rows)) > PIXELS**2 and len(rows):
        # The extremes stay, since they set the colours.
        places = {"Cell": rows, "Node": cells[rows, 0]}
        seen = (own[places[centre]] for centre, own in values.values())
        extremes = [int(place) for each in seen for place in (each.argmin(), each.argmax())]
        pixels = (points - low).T * (PIXELS / sides.max())
        rows = rows[_one_a_pixel(pixels, cells.take(rows, 0), extremes)]

    return _gathered(flat, rows, values, plane, window)


def largest_cells(mesh: Mesh) -> Visible | None:
    """Give rank 0 the cells that can be seen, without the smallest of a huge mesh. Collective."""
    comm, points, cells = mesh.comm, mesh.geometry.x, _own_corners(flat := FlatMesh(mesh))
    plane = Plane.through(comm, points, cells) if mesh.topology.dim == 3 else None
    rows = np.arange(len(cells)) if plane is None else np.flatnonzero(plane.crosses(points, cells))
    # They would only blacken what is black already.
    most = -(-len(rows) * _MOST_CELLS // comm.allreduce(len(rows)))
    if most < len(rows):
        rows = rows[np.argsort(-np.ptp(points[cells[rows]], axis=1).max(axis=1))[:most]]
    return _gathered(flat, rows, {}, plane, None)


def _own_corners(flat: FlatMesh) -> Indices:
    size = flat.sub_cells.shape[1]
    return (
        flat.cells[:, flat.sub_cells].reshape(-1, size) if flat.degree > 1 else flat.cells[:, :size]
    )


def _gathered(
    flat: FlatMesh,
    rows: Indices,
    values: Mapping[Any, tuple[str, Floats]],
    plane: Plane | None,
    window: Floats | None,
) -> Visible | None:
    mesh = flat.mesh
    used, renumbered = np.unique(cells := _own_corners(flat)[rows], return_inverse=True)
    points, places = flat.points[used, : mesh.geometry.dim], {"Node": used, "Cell": rows}
    at_nodes, at_cells = (
        {name: own[chosen] for name, (centre, own) in values.items() if centre == kind}
        for kind, chosen in places.items()
    )
    own = SerialMesh(mesh.topology.cell_name(), points, renumbered.reshape(cells.shape))
    pieces = mesh.comm.gather(MeshWithFields(own, at_nodes, at_cells))
    return pieces and Visible(joined(pieces), plane, window)


def _box(comm: Comm, points: Floats) -> tuple[Floats, Floats]:
    low = np.array([smallest(comm, axis) for axis in points.T])
    return low, np.array([largest(comm, axis) for axis in points.T]) - low


def _one_a_pixel(pixels: Floats, cells: Indices, wanted: list[int]) -> Mask:
    """`pixels` are the nodes' coordinates, counted in pixels."""
    kept, keys, corners = np.zeros(len(cells), bool), np.zeros(len(cells), np.int32), cells.T.copy()
    for axis in (axis.astype(np.float32) for axis in pixels if axis.any()):
        places = [axis.take(corner) for corner in corners]
        kept |= reduce(np.maximum, places) - reduce(np.minimum, places) >= 1
        keys = keys * (PIXELS + 1) + places[0].astype(np.int32)
    last = np.zeros(keys.max() + 1, np.int32)
    last[keys] = np.arange(1, len(cells) + 1)
    kept[last[last > 0] - 1] = kept[wanted] = True
    return kept
