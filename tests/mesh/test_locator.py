"""Finding points, and the built-in shapes on several ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from support import COMM, jittered

from fracopt.mesh.search.locator import Locator
from fracopt.mesh.serial import SerialMesh
from fracopt.mesh.shapes import SHAPES

KINDS = {
    "interval": (1, False),
    "triangle": (2, False),
    "quadrilateral": (2, True),
    "tetrahedron": (3, False),
    "hexahedron": (3, True),
}


@pytest.mark.parametrize(("offset", "sides"), [(0, [1, 1, 1]), (1e5, [10, 1e-2, 1])])
@pytest.mark.parametrize("kind", KINDS)
def test_points_are_found_inside_and_outside(kind, offset, sides):
    dimension, boxes = KINDS[kind]
    points, cells = jittered(8, dimension, boxes)
    sides = np.array(sides)[:dimension]
    locator = Locator(SerialMesh(kind, offset + sides * points, cells))
    unit = np.random.default_rng(1).uniform(-0.2, 1.2, (500, dimension))
    found, basis, outside = locator.locate(
        np.pad(offset + sides * unit, ((0, 0), (0, 3 - dimension))).T
    )
    feet = np.einsum("pc,pcx->px", basis, points[cells[found]])
    inside = ((unit >= 0) & (unit <= 1)).all(axis=1)
    assert basis.min() >= -1e-15
    assert np.abs(feet - unit)[inside].max() < 1e-8
    assert outside[inside].max() < 1e-9 < outside[~inside].min()
    if not offset:
        assert np.abs(feet - unit.clip(0, 1)).max() < 1 / 8


@pytest.mark.ranks
@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_has_the_same_cells_on_any_ranks(name, n):
    def centres(comm):
        cells = SHAPES[name].create(comm, n).cells
        parts = comm.allgather(cells.points(cells.owned, cells.centre)[:, :, 0].T)
        return sorted(map(tuple, np.concatenate(parts).round(12))), [len(part) for part in parts]

    shared, counts = centres(COMM)
    assert shared == centres(MPI.COMM_SELF)[0]
    assert n == 1 or max(counts) <= 1.5 * min(counts)
