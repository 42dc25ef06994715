"""Kriging on coarse meshes, against dense kriging with the Matérn kernel."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as meshes
from gaussian import Conditioned
from scipy import special, stats
from scipy.spatial.distance import cdist
from support import COMM, domain_of, jittered, values_at

from fracopt import FractionalLaplacian, Neumann, Prior, Sensors

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("ignore:.*(of a wall|sensors the prior|The mesh moves)"),
]
RANGE, SIGMA, SENSOR_COUNT, PROBE_COUNT = 0.3, 0.05, 40, 60
slow = pytest.mark.slow


def compute_matern(points, nu):
    scaled = np.maximum((8 * nu) ** 0.5 / RANGE * cdist(points, points), 1e-30)
    return 2 ** (1 - nu) / special.gamma(nu) * scaled**nu * special.kv(nu, scaled)


def sample_points(dimension):
    """Return the sensors and then the probes. The first probes coincide with sensors."""
    points = np.random.default_rng(0).uniform(0.3, 0.7, (SENSOR_COUNT + PROBE_COUNT, dimension))
    points[SENSOR_COUNT : SENSOR_COUNT + 3] = points[:3]
    return points


def krige_dense(covariance):
    """Return simulated measurements, and the posterior that they give."""
    identity = np.eye(len(covariance))
    noisy = (covariance + SIGMA**2 * identity)[:SENSOR_COUNT, :SENSOR_COUNT]
    values = np.linalg.cholesky(noisy) @ np.random.default_rng(1).standard_normal(SENSOR_COUNT)
    level = np.ones((len(covariance), 1))
    return values, Conditioned(covariance, [identity[:SENSOR_COUNT]], values, SIGMA, level)


def create_operator(mesh, s, prior=None, **options):
    prior = Prior(RANGE, 1, trend=1, **{"rank": 0} | (prior or {}))
    return FractionalLaplacian(mesh, s, prior=prior, **{"boundary": Neumann("all")} | options)


def assert_calibrated(result, exact):
    mean, covariance = exact.posterior()
    posterior = stats.norm(mean[SENSOR_COUNT:], covariance.diagonal()[SENSOR_COUNT:] ** 0.5)
    coverage = posterior.cdf(result.probes["upper"]) - posterior.cdf(result.probes["lower"])
    assert 0.93 < coverage.mean() < 0.98
    assert coverage.min() > 0.85
    assert 0.9 < np.median(result.probes["sd"] / posterior.std()) < 1.3
    assert 0.9 < np.median(result.sensors["left_out_sd"] / exact.left_out()[1]) < 1.3
    assert abs(result.summary["log_likelihood"] - exact.log_likelihood) < 0.2 * SENSOR_COUNT


@pytest.mark.parametrize("nu", [pytest.param(1, marks=slow), pytest.param(1.5, marks=slow), 0.5])
@pytest.mark.parametrize(
    ("dimension", "n", "options"),
    [
        (1, 24, {}),
        pytest.param(3, 7, {}, marks=slow),
        pytest.param(2, 16, {"mass": "consistent"}, marks=slow),
        pytest.param(2, 6, {"degree": 3}, marks=slow),
        pytest.param(2, 16, {"diffusion": [[1, 0], [0, 0.1]]}, marks=slow),
        (2, 16, {}),
    ],
)
def test_intervals_are_calibrated(dimension, n, options, nu):
    points, diffusion = sample_points(dimension), options.get("diffusion", np.eye(dimension))
    covariance = compute_matern(points / np.diag(diffusion) ** 0.5, nu)
    values, exact = krige_dense(covariance / np.linalg.det(diffusion) ** 0.5)
    operator = create_operator(
        domain_of(*jittered(n, dimension)), nu / 2 + dimension / 4, **options
    )
    sensors = Sensors(points[:SENSOR_COUNT], values, SIGMA)
    assert_calibrated(operator.infer(sensors, probes=Sensors(points[SENSOR_COUNT:])), exact)


@slow
@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_graded_mesh_with_oblique_anisotropy(cell_type):
    mesh = meshes.create_unit_square(COMM, 24, 24, meshes.CellType[cell_type])
    x = mesh.geometry.x[:, :2]
    x[:] = 0.5 + (x - 0.5) * (0.5 + np.abs(x - 0.5))
    points, diffusion = sample_points(2), np.array([[1, -0.8], [-0.8, 1]])
    mapped = np.linalg.solve(np.linalg.cholesky(diffusion), points.T).T
    values, exact = krige_dense(compute_matern(mapped, 0.5) / 0.6)
    operator = create_operator(mesh, 0.75, diffusion=diffusion.tolist())
    sensors = Sensors(points[:SENSOR_COUNT], values, SIGMA)
    assert_calibrated(operator.infer(sensors, probes=Sensors(points[SENSOR_COUNT:])), exact)


@slow
@pytest.mark.parametrize("radius", [0.005, 0.03])
def test_sensors_with_a_radius(radius):
    points, indices = sample_points(2), np.arange(50) + 0.5
    spiral = radius * np.sqrt(indices / 50) * np.exp(1j * np.pi * (3 - 5**0.5) * indices)
    disks = points[:SENSOR_COUNT, None] + np.column_stack([spiral.real, spiral.imag])
    samples = np.vstack([*disks, points[SENSOR_COUNT:]])
    owners = np.append(np.arange(SENSOR_COUNT).repeat(50), np.arange(SENSOR_COUNT, len(points)))
    means = np.equal.outer(np.arange(len(points)), owners) / np.bincount(owners)[:, None]
    values, exact = krige_dense(means @ np.exp(-2 / RANGE * cdist(samples, samples)) @ means.T)
    sensors = Sensors(points[:SENSOR_COUNT], values, SIGMA, radius=radius)
    operator = create_operator(domain_of(*jittered(16)), 0.75)
    assert_calibrated(operator.infer(sensors, probes=Sensors(points[SENSOR_COUNT:])), exact)


def test_variable_diffusion_and_dirichlet_boundary_give_a_brownian_bridge():
    """For s = 1/2 and no reaction the state is such a bridge, in the time ∫dx/K."""
    points = sample_points(1)
    times, end = np.expm1(3 * points[:, 0]) / 3, np.expm1(3) / 3
    values, exact = krige_dense(np.minimum.outer(times, times) - np.outer(times, times) / end)
    domain, prior = domain_of(*jittered(16, 1)), Prior(mu=1, trend=1, rank=0)
    operator = FractionalLaplacian(domain, 0.5, diffusion="exp(-3*x)", prior=prior)
    sensors = Sensors(points[:SENSOR_COUNT], values, SIGMA)
    assert_calibrated(operator.infer(sensors, probes=Sensors(points[SENSOR_COUNT:])), exact)


@pytest.fixture
def coarse():
    """Return a mesh whose nodes lack much variance, and sensors of which one is at a node."""
    points, cells = jittered(6)
    x = np.vstack([points[16], sample_points(2)[:9]])
    return points, cells, Sensors(x, np.sin(9 * x[:, 0]), SIGMA)


@pytest.mark.parametrize("degree", [2, 1])
def test_nodes_probes_and_ranks_agree(coarse, degree):
    points, cells, sensors = coarse
    parallel, serial = (
        create_operator(domain_of(points, cells, comm=comm), 0.6, degree=degree).infer(
            sensors, probes=Sensors(points)
        )
        for comm in (COMM, MPI.COMM_SELF)
    )
    for field, column in ((parallel.state, "model"), (parallel.state_sd, "sd")):
        np.testing.assert_allclose(values_at(field, points), serial.probes[column], atol=1e-4)
        np.testing.assert_allclose(parallel.probes[column], serial.probes[column], atol=1e-4)
    assert parallel.probes["sd"][16] == pytest.approx(SIGMA, 0.01)
    assert parallel.probes["model"][16] == pytest.approx(parallel.sensors["model"][0], abs=1e-4)


def test_units_change_nothing(coarse):
    points, cells, sensors = coarse
    expected = create_operator(domain_of(points, cells), 0.6).infer(sensors)
    domain, prior = domain_of(1e5 * (points + 300), cells), Prior(1e5 * RANGE, 1e-7, trend=1)
    operator = FractionalLaplacian(domain, 0.6, prior=prior, boundary=Neumann("all"))
    scaled = Sensors(1e5 * (sensors.points + 300), 1e-7 * sensors.values, 1e-7 * SIGMA)
    sd = operator.infer(scaled).sensors["left_out_sd"]
    np.testing.assert_allclose(np.multiply(1e7, sd), expected.sensors["left_out_sd"], 1e-4)


def test_gains_are_the_variance_that_new_sensors_remove(coarse):
    points, cells, sensors = coarse
    operator = create_operator(domain_of(points, cells), 0.6, {"rank": 3})
    candidates = sensors.points + 0.02
    result = operator.infer(sensors, probes=Sensors(candidates))
    picks = np.argsort(result.probes["rank"])[:3]
    x = np.vstack([sensors.points, candidates[picks]])
    areas = np.abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]))
    before, after = (
        areas @ (values_at(posterior.state_sd, points) ** 2)[cells].sum(axis=1)
        for posterior in (result, operator.infer(Sensors(x, x[:, 0], SIGMA)))
    )
    assert np.take(result.probes["gain"], picks).sum() == pytest.approx(1 - after / before, 1e-4)


@slow
def test_samples_and_draws_have_the_subgrid_variance(coarse):
    points, cells, sensors = coarse
    domain, probes = domain_of(points, cells), Sensors(sensors.points + 0.01)
    exact = create_operator(domain, 0.6, {"samples": 400}).infer(sensors, probes=probes)
    samples = np.array([values_at(sample, points) for sample in exact.samples])
    np.testing.assert_allclose(samples.std(axis=0), values_at(exact.state_sd, points), 0.15)
    sampled = create_operator(domain, 0.6, preconditioner="gamg").infer(sensors, probes=probes)
    assert sampled.summary["state_sd_error"] == pytest.approx(0.05)
    np.testing.assert_allclose(sampled.probes["sd"], exact.probes["sd"], 0.15)


@slow
def test_fit_does_not_take_the_subgrid_variance_for_noise():
    random = np.random.default_rng(2)
    points = random.uniform(0.25, 0.75, (150, 2))
    noisy = compute_matern(points, 0.5) + 0.1**2 * np.eye(150)
    values = np.linalg.cholesky(noisy) @ random.standard_normal((150, 10))
    operator = create_operator(domain_of(*jittered(16)), 0.75)
    ranges = {"sd": (0.1, 10), "sigma": (0.01, 1)}
    fit = operator.fit(0, Sensors(points, values, 0.3), ranges).summary["fit"]
    assert fit["sigma"]["value"] == pytest.approx(0.1, abs=0.04)
    assert fit["sd"]["value"] == pytest.approx(1, 0.1)
