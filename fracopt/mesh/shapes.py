"""The built-in meshes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import dolfinx
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import Comm
from fracopt.mesh.construction import create_mesh
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.serial import SerialMesh, distribute, on_used_points


@dataclass(frozen=True)
class Shape:
    """How to mesh a shape with n cells a side, and about how many cells that gives."""

    dimension: int
    cells_per_box: float
    create: Callable[[Comm, int], GroupedMesh]
    doubling_n_refines: bool = True


def _box(dimension: int, comm: Comm, n: int) -> GroupedMesh:
    mesh = dolfinx.mesh
    create = (mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube)
    if comm.size == 1:
        return GroupedMesh(create[dimension - 1](comm, *[n] * dimension))
    # Each rank repeats DOLFINx's cells of one box over a block of its own.
    one = create[dimension - 1](MPI.COMM_SELF, *[1] * dimension)
    strides = (n + 1) ** np.arange(dimension)
    node_offsets = np.rint(one.geometry.x[:, :dimension]).astype(int) @ strides
    pattern = node_offsets[one.geometry.dofmaps[0]]
    parts = MPI.Compute_dims(comm.size, dimension)[::-1]
    places, origins = np.unravel_index(comm.rank, parts, order="F"), np.zeros(1, int)
    for part, place, stride in zip(parts, places, strides, strict=True):
        origins = np.add.outer(stride * _share(n, part, int(place)), origins).ravel()
    steps = _share((n + 1) ** dimension, comm.size, comm.rank)[:, None] // strides % (n + 1)
    points = steps * (1 / n)  # rounded as by DOLFINx, so that a region's edge falls alike
    cells = np.add.outer(origins, pattern).reshape(-1, dimension + 1)
    return GroupedMesh(create_mesh(comm, one.topology.cell_name(), cells, points, partition=False))


def _share(count: int, parts: int, part: int) -> Indices:
    return np.arange(count * part // parts, count * (part + 1) // parts)


def _lattice(n: int) -> tuple[Floats, Indices]:
    """Return the integer points of [−n, n]² and their triangles, with right diagonals."""
    side = np.arange(-n, n + 1.0)
    points = np.column_stack([np.tile(side, len(side)), np.repeat(side, len(side))])
    low = np.arange(len(points)).reshape(len(side), -1)[:-1, :-1].reshape(-1, 1)
    halves = [low + np.array([0, beside, len(side) + 1]) for beside in (1, len(side))]
    return points, np.concatenate(halves)


def _lshape(n: int) -> SerialMesh:
    """Three unit squares: (−1, 1)² without the quadrant x > 0, y < 0."""
    points, cells = _lattice(n)
    x, y = points[cells].mean(axis=1).T
    return on_used_points("triangle", points / n, cells[(x < 0) | (y > 0)])


def _disk(n: int) -> SerialMesh:
    """The unit disk: a hexagon of equilateral triangles, with its rings bent into circles."""
    rings = (n + 1) // 2
    points, cells = _lattice(rings)
    i, j = points.T
    ring = np.max(np.abs([i, j, i - j]), axis=0)
    hexagon = np.column_stack([i - j / 2, j * np.sqrt(3) / 2])
    stretch = ring / rings / np.maximum(np.linalg.norm(hexagon, axis=1), 0.5)
    inside = cells[(ring[cells] <= rings).all(axis=1)]
    return on_used_points("triangle", hexagon * stretch[:, None], inside)


def _from_root(build: Callable[[int], SerialMesh], comm: Comm, n: int) -> GroupedMesh:
    if comm.rank > 0:
        return distribute(comm, None, np.zeros(0, int))
    whole = build(n)
    return distribute(comm, whole, _bisected(whole.points[whole.cells[:, 0]], comm.size))


def _bisected(points: Floats, parts: int) -> Indices:
    """Share points out by cuts across their longest side, which suits these plain shapes."""
    owners = np.zeros(len(points), int)
    if parts > 1 and len(points):
        half = parts // 2
        cut = len(points) * half // parts
        along = points[:, np.argmax([np.ptp(x) for x in points.T])]
        near, far = np.split(np.argsort(along, kind="stable"), [cut])
        owners[near] = _bisected(points[near], half)
        owners[far] = half + _bisected(points[far], parts - half)
    return owners


def _create_disk(comm: Comm, n: int) -> GroupedMesh:
    domain = _from_root(_disk, comm, n)
    domain.onto_boundary = lambda x: x / np.linalg.norm(x, axis=1, keepdims=True)
    return domain


SHAPES = {
    "interval": Shape(1, 1, partial(_box, 1)),
    "square": Shape(2, 2, partial(_box, 2)),
    "cube": Shape(3, 6, partial(_box, 3)),
    "disk": Shape(2, 1.5, _create_disk, doubling_n_refines=False),
    "lshape": Shape(2, 6, partial(_from_root, _lshape)),
}
