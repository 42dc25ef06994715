"""What sensors read, and where they may stand."""

import numpy as np
import pytest
from oracles import Dense
from support import COMM, domain_of, grid, jittered, shape, sphere

from fracopt import FractionalLaplacian, InputError, Sensors
from fracopt.base.front import behind
from fracopt.fem.observation import Observation

pytestmark = pytest.mark.ranks
RANDOM = np.random.default_rng(1).uniform(0, 1, (30, 3))


def probe(domain, field, points, **more):
    return FractionalLaplacian(domain, 0.5, reaction=1).probe(field, Sensors(points, **more))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_sensor_on_a_node_or_facet_counts_once(dimension):
    points, cells = jittered(4, dimension)
    places = np.vstack([points, points[cells[:, :2]].mean(axis=1), RANDOM[:, :dimension]])
    oracle, operator = Dense(points, cells), FractionalLaplacian(domain_of(points, cells), 0.6)
    found = operator.probe(operator.solve(1), Sensors(places))
    np.testing.assert_allclose(found, oracle.reader(places) @ oracle.solve(0.6), atol=1e-8)


@pytest.mark.parametrize("dimension", [2, 3])
def test_distorted_boxes_read_linear_functions_exactly(dimension):
    places = RANDOM[:, :dimension]
    found = probe(domain_of(*jittered(3, dimension, boxes=True)), "1 + x - 2*y", places)
    np.testing.assert_allclose(found, 1 + places[:, 0] - 2 * places[:, 1], atol=1e-9)


def test_stretched_cells_far_from_the_origin():
    points, cells = jittered(6)
    scale, offset = np.array([5000, 2]), np.array([4e5, 5.3e6])
    found = probe(
        domain_of(points * scale + offset, cells), "y - 5.3e6", RANDOM[:, :2] * scale + offset
    )
    np.testing.assert_allclose(found, 2 * RANDOM[:, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "n", "centroid"),
    [("interval", 9, 1 / 2), ("square", 7, 4 / 3 / np.pi), ("cube", 3, 3 / 8)],
)
@pytest.mark.parametrize("radius", [0.01, 0.3])
def test_a_ball_that_a_wall_halves_reads_its_centroid(name, n, centroid, radius):
    domain = shape(name, n)
    places = np.array([[0, 0.45, 0.52], [0.4, 0.45, 0.52]])[:, : domain.mesh.topology.dim]
    found = probe(domain, "x", places, radius=radius)
    np.testing.assert_allclose(found, [centroid * radius, 0.4], atol=5e-3 * radius)


@pytest.mark.parametrize("radius", [0, 0.2])
def test_the_load_is_the_transpose(radius):
    domain = behind(domain_of(*grid(5, 2)))
    observation = Observation(domain, Sensors(RANDOM[[0, 1, 1, 2], :2], radius=radius))
    state, pulls = np.random.default_rng(COMM.rank).normal(size=domain.nodes.count), RANDOM[:4, 2]
    work = COMM.allreduce(observation.load(pulls) @ state)
    assert work == pytest.approx(pulls @ observation.read(state))


def test_curved_walls_and_surfaces_allow_for_their_chords():
    turns = 2 * np.pi * RANDOM[:, 0]
    rim = np.column_stack([np.cos(turns), np.sin(turns)])
    np.testing.assert_allclose(probe(shape("disk", 8), "x", rim), rim[:, 0], atol=0.02)
    around = (RANDOM - 0.5) / np.linalg.norm(RANDOM - 0.5, axis=1, keepdims=True)
    np.testing.assert_allclose(probe(domain_of(*sphere(2)), "z", around), around[:, 2], atol=0.08)
    for domain, points in ((shape("disk", 8), 1.2 * rim), (domain_of(*sphere(2)), 0.6 * around)):
        with pytest.raises(InputError, match=r"outside the mesh\. So do 29 more"):
            probe(domain, 1, points)


@pytest.mark.parametrize(
    ("name", "points", "message"),
    [
        ("square", [[0.5, 0.5], [1.001, 0.5]], "sensor 1, counting from 0 lies 0.001 outside"),
        ("lshape", [[0.02, -0.02]], "outside"),
        ("square", [[0.5, 0.5, 0.1]], "outside"),
        ("cube", [[0.5, 0.5]], "needs more"),
    ],
)
def test_sensors_outside_are_refused(name, points, message):
    with pytest.raises(InputError, match=message):
        probe(shape(name, 4), 1, points)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((2, 5)),), "one to three coordinates"),
        (([[0, 0]], [1, 2]), "1 sensors, but their values"),
        (([[0, 0]], [np.nan]), "finite"),
        (([[0, 0]], [1], 0), "sigma must be greater than 0"),
        (("here",), "array of numbers"),
    ],
)
def test_wrong_arrays(arguments, message):
    with pytest.raises(InputError, match=message):
        Sensors(*arguments)


@pytest.mark.skipif(COMM.size == 1, reason="needs two ranks")
def test_ranks_must_agree():
    with pytest.raises(InputError, match="different sensors"):
        probe(shape("square", 4), 1, [[0.1 * COMM.rank, 0.5]])
