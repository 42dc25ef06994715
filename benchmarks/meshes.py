"""The benchmark's meshes, each by a name such as "square-512"."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import Delaunay

from fracopt import Domain, FractionalLaplacian
from fracopt.base.front import behind
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.serial import SerialMesh, distribute
from fracopt.mesh.shapes import SHAPES


def create(name: str) -> GroupedMesh:
    kind, n = name.split("-")
    comm = MPI.COMM_WORLD
    if kind in SHAPES:
        return SHAPES[kind].create(comm, int(n))
    if kind == "jittered":
        return distribute(comm, _delaunay_square(int(n)) if comm.rank == 0 else None)
    if kind == "adapted":  # to an error of 1/n², for s = 0.1
        operator = FractionalLaplacian(Domain(create("jittered-8")), 0.1)
        return behind(operator.adapt(1, int(n) ** -2).domain)
    grading = {"unstructured": 1.0, "graded": 2.0}[kind]
    return distribute(comm, _delaunay_disk(int(n), grading) if comm.rank == 0 else None)


def _delaunay_square(n: int) -> SerialMesh:
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n
    inside = (points > 0) & (points < 1)
    points += inside * np.random.default_rng(0).uniform(-0.3, 0.3, points.shape) / n
    return SerialMesh("triangle", points, Delaunay(points).simplices)


def _delaunay_disk(rings: int, grading: float) -> SerialMesh:
    """Triangulate randomly displaced points on the unit disk, moved from r to r**grading."""
    random = np.random.default_rng(0)
    ring = np.repeat(np.arange(1, rings + 1), 6 * np.arange(1, rings + 1))
    place = np.arange(len(ring)) - 3 * ring * (ring - 1)
    along, across = random.uniform(-0.25, 0.25, (2, len(ring))) * (ring < rings)
    radius, angle = ((ring + across) / rings) ** grading, (place + along) * np.pi / (3 * ring)
    points = np.vstack([[0, 0], np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])])
    return SerialMesh("triangle", points, Delaunay(points).simplices)
