"""Local refinement keeps a mesh whole, and carries groups and polynomials exactly."""

import numpy as np
import pytest
from support import COMM, domain_of, jittered

from fracopt.base.front import behind
from fracopt.mesh.cells import measure
from fracopt.mesh.groups.members import pack, unpack
from fracopt.mesh.polynomials import equispaced_element
from fracopt.mesh.refinement.balance import balanced
from fracopt.mesh.refinement.bisection import Bisection
from fracopt.mesh.refinement.grading import graded_edges, set_walls
from fracopt.mesh.refinement.metric import in_metric_of, largest_angles

pytestmark = pytest.mark.ranks


def facets_of(domain):
    """Return the corners of each cell's facets, as (3, cells, facets, corners)."""
    return domain.cells.points(domain.cells.owned, domain.cells.corners)[:, :, domain.cells.facets]


def area(domain, flags):
    x = facets_of(domain)[:, flags]
    sides = np.moveaxis(x[..., 1:] - x[..., :1], 2, 0)
    return COMM.allreduce(measure(sides).sum() / len(sides) if len(sides) else flags.sum())


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize(("dimension", "n", "quadratic"), [(1, 20, 3), (2, 6, 6), (3, 2, 10)])
def test_bisection(dimension, n, quadratic, power):
    def parabola(domain):
        points = equispaced_element(domain.cells.name, quadratic).points
        x = domain.cells.points(domain.cells.owned, points)
        return x[0] ** 2 - 3 * x[0] * x[1] + x[2]

    def centres(domain):
        return domain.cells.points(domain.cells.owned, domain.cells.centre)[:, :, 0]

    domain = behind(domain_of(*jittered(n, dimension)))
    first = domain.cells.global_count
    domain.groups.cells.members[1] = pack(centres(domain)[0, :, None] < 0.5)
    domain.groups.facets.members[2] = pack((facets_of(domain)[0] == 0.5).all(axis=2))
    domain.cargo["parabola"] = parabola(domain)
    set_walls(domain, domain.exterior)
    for _ in range(4):
        marked = centres(domain).sum(axis=0) < 0.4 * dimension
        domain = balanced(Bisection(domain, marked, graded_edges(domain, power)).fine)

    assert domain.cells.global_count > 5 * first
    assert (
        max(COMM.allgather(len(domain.cells.owned))) < max(0.6 * domain.cells.global_count, 200)
        or COMM.size == 1
    )
    assert COMM.allreduce(domain.cells.volumes.sum()) == pytest.approx(1, rel=1e-12)
    # A hanging node would leave facets within the mesh with one cell.
    assert area(domain, domain.exterior) == pytest.approx(2 * dimension, rel=1e-12)
    assert np.array_equal(domain.groups.cells.members[1] == 1, centres(domain)[0] < 0.5)
    middle = unpack(domain.groups.facets.members[2], dimension + 1)
    assert np.array_equal(middle, (facets_of(domain)[0] == 0.5).all(axis=2))
    np.testing.assert_allclose(domain.cargo["parabola"], parabola(domain), atol=1e-13)


@pytest.mark.parametrize(("dimension", "n"), [(3, 2), (2, 6)])
def test_a_metric_that_jumps_keeps_the_mesh_whole(dimension, n):
    domain = behind(domain_of(*jittered(n, dimension)))
    directions = np.random.default_rng(COMM.rank).normal(size=(len(domain.cells.owned), dimension))
    matrices = directions[:, :, None] * directions[:, None] + 1e-4 * np.eye(dimension)
    domain = in_metric_of(domain, matrices)
    set_walls(domain, domain.exterior)
    for _ in range(3):
        marked = domain.cells.owned % 3 == 0
        domain = balanced(Bisection(domain, marked, graded_edges(domain, 2)).fine)
    assert COMM.allreduce(domain.cells.volumes.sum()) == pytest.approx(1, rel=1e-12)
    assert area(domain, domain.exterior) == pytest.approx(2 * dimension, rel=1e-12)


def test_a_metric_bisects_as_the_stretched_mesh_is_bisected():
    (points, cells), shear, angles = jittered(4), np.array([[1, 0.4], [-2, 9]]), []
    for image, matrix in ((points, np.linalg.inv(shear.T @ shear)), (points @ shear.T, np.eye(2))):
        domain = behind(domain_of(image, cells))
        domain = in_metric_of(domain, np.tile(matrix, (len(domain.cells.owned), 1, 1)))
        domain = Bisection(domain, domain.cells.owned >= 0, graded_edges(domain, 1)).fine
        angles.append(np.sort(np.concatenate(COMM.allgather(largest_angles(domain)))))
    np.testing.assert_allclose(*angles)
