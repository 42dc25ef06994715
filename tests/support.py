"""Meshes, processes and comparisons that several tests use."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import nullcontext
from itertools import permutations, product
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import geometry
from scipy.spatial import ConvexHull, Delaunay, KDTree

from fracopt import Domain, FracoptWarning
from fracopt.linalg.preconditioners import has_package
from fracopt.mesh.serial import SerialMesh, distribute
from fracopt.mesh.shapes import SHAPES

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).resolve().parents[1]
PAPER_CASE = ROOT / "demos/paper.toml"
MULTIGRIDS = ["gamg", "hypre"] if has_package("hypre") else ["gamg"]
WAVE = "sin(2*pi*x)*sin(2*pi*y)"


def shape(name, n):
    return Domain(SHAPES[name].create(COMM, n))


def grid(n, dimension):
    """Return the nodes of the unit box, and its boxes with their corners in binary order."""
    index = np.arange((n + 1) ** dimension).reshape([n + 1] * dimension)
    points = np.array(list(product(range(n + 1), repeat=dimension)))[:, ::-1] / n
    corners = product((slice(0, -1), slice(1, None)), repeat=dimension)
    return points, np.column_stack([index[corner].ravel() for corner in corners])


def jittered(n, dimension=2, boxes=False, seed=0):
    """Return an irregular mesh of the unit box, whose cells respect the plane x = 1/2."""
    points, cells = grid(n, dimension)
    movable = (points > 0) & (points < 1) & ~np.isclose(points, 0.5)
    reach = 0.3 if dimension == 2 and not boxes else 0.15
    points = points + movable * np.random.default_rng(seed).uniform(-reach, reach, points.shape) / n
    if boxes or dimension == 1:
        return points, cells
    if dimension == 2:
        halves = [np.flatnonzero(side) for side in (points[:, 0] <= 0.5, points[:, 0] >= 0.5)]
        return points, np.vstack([half[Delaunay(points[half]).simplices] for half in halves])
    paths = [np.cumsum([0, *order]) for order in permutations((1, 2, 4))]
    return points, cells[:, paths].reshape(-1, 4)


def domain_of(points, cells, cell_type=None, comm=COMM):
    names = {2: "interval", 3: "triangle", 4: "tetrahedron", 8: "hexahedron"}
    flat_boxes = cells.shape[1] == 4 and points.shape[1] == 2
    cell_type = cell_type or ("quadrilateral" if flat_boxes else names[cells.shape[1]])
    whole = SerialMesh(cell_type, points, cells) if comm.rank == 0 else None
    return Domain(distribute(comm, whole))


def values_at(function, points):
    """Return a function's values at its nodes, or cell midpoints, in the order of `points`."""
    space = function.function_space
    count = space.dofmap.index_map.size_local
    parts = space.mesh.comm.allgather(
        (space.tabulate_dof_coordinates()[:count], function.x.array[:count])
    )
    x, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    distance, nearest = KDTree(x[:, : points.shape[1]]).query(points)
    if (
        len(x) == len(points)
        and space.ufl_element().degree
        and distance.max() > 1e-9 * np.ptp(points)
    ):
        return evaluated(function, points)  # its nodes are spaced otherwise, or lie across a seam
    assert distance.max() <= 1e-9 * np.ptp(points)
    return values[nearest]


def evaluated(function, points):
    """Return a function's values at any rows of points, as DOLFINx finds them."""
    mesh, x = function.function_space.mesh, np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9 * np.ptp(points))
    cells = geometry.compute_colliding_cells(mesh, geometry.compute_collisions_points(tree, x), x)
    is_here, values = np.diff(cells.offsets) > 0, np.zeros(len(x))
    if is_here.any():
        values[is_here] = function.eval(
            x[is_here], cells.array[cells.offsets[:-1][is_here]]
        ).ravel()
    return mesh.comm.allreduce(values) / mesh.comm.allreduce(is_here * 1.0)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def on_rank_0(work):
    if COMM.rank == 0:
        work()
    COMM.barrier()


def command(*words, ranks=1):
    beside = Path(sys.executable).with_name("mpirun")
    launcher = [beside if beside.exists() else shutil.which("mpirun"), "-n", ranks]
    return [str(word) for word in (*(launcher if ranks > 1 else []), sys.executable, *words)]


def python(*words, ranks=1, env=None, cwd=None, timeout=240):
    # os.environ lacks what MPI has set in this process, which would confuse a new job.
    return subprocess.run(
        command(*words, ranks=ranks),
        env=os.environ | (env or {}),
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=timeout,
        stdin=subprocess.DEVNULL,
    )


def cli(*words, **options):
    return python("-m", "fracopt", *words, **options)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def warns(pattern):
    """Warnings are issued on rank 0."""
    return pytest.warns(FracoptWarning, match=pattern) if COMM.rank == 0 else nullcontext()


def sphere(refinements):
    """Return a triangulation of the unit sphere."""
    points = np.vstack([np.eye(3), -np.eye(3)])
    for _ in range(refinements):
        cells = ConvexHull(points).simplices
        edges = np.unique(np.sort(cells[:, [0, 1, 1, 2, 0, 2]].reshape(-1, 2)), axis=0)
        middles = points[edges].sum(axis=1)
        points = np.vstack([points, middles / np.linalg.norm(middles, axis=1, keepdims=True)])
    return points, ConvexHull(points).simplices
