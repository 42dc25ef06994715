"""White noise and sensors, against Matérn's kernel and scikit-learn's regression with it."""

from mpi4py import MPI

import numpy as np
import pytest
from oracles import Dense
from scipy.spatial import Delaunay
from scipy.special import gamma, kv
from support import domain_of, grid, jittered, relative_error, shape, values_at

from fracopt import ControlProblem, FractionalLaplacian, InputError, Sensors, WhiteNoise, study
from fracopt.base.front import behind

KAPPA = 16.0


def variance(s):
    return gamma(2 * s - 1) / (gamma(2 * s) * 4 * np.pi * KAPPA ** (4 * s - 2))


def kernel(s, distances):
    nu, x = 2 * s - 1, KAPPA * np.maximum(distances, 1e-30)
    return variance(s) * 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


def resolving(sensors, n):
    """For ν = 1/2 the kernel has a cusp, so rings of nodes close in on each sensor."""
    levels, turns = np.mgrid[:16, :18].reshape(2, -1)
    rings = 4 / n * 0.75**levels * np.exp(2j * np.pi * (turns + levels / 2) / 18)
    around = sensors[:, None] + np.column_stack([rings.real, rings.imag])
    points = np.vstack([grid(n, 2)[0], sensors, *around])
    return domain_of(points, Delaunay(points).simplices)


def regression_error(s, n):
    process = pytest.importorskip("sklearn.gaussian_process")
    random, nu = np.random.default_rng(2), 2 * s - 1
    points, places = random.uniform(0.3, 0.7, (12, 2)), random.uniform(0.25, 0.75, (400, 2))
    values, sigma, mu = np.sin(9 * points[:, 0]) + points[:, 1], 0.3, variance(s)
    matern = process.kernels.Matern((2 * nu) ** 0.5 / KAPPA, nu=nu)
    theirs = process.GaussianProcessRegressor(matern, alpha=sigma**2, optimizer=None)
    operator = FractionalLaplacian(resolving(points, n), s, reaction=KAPPA**2)
    result = ControlProblem(operator, mu=mu, sensors=Sensors(points, values, sigma)).solve()
    ours = operator.probe(result.state, Sensors(places))
    return relative_error(ours, theirs.fit(points, values).predict(places))


@pytest.mark.parametrize("s", [0.75, 1.25])
@pytest.mark.slow
def test_without_bounds_the_state_is_the_kriging_mean(s):
    assert regression_error(s, 160) < 0.01


def covariance_errors(s, n, seeds):
    """Return, at four distances, the sample covariance's error in its own standard errors."""
    operator = FractionalLaplacian(shape("square", n), s, reaction=KAPPA**2, tolerance=1e-4)
    distances = np.array([0, 0.5, 1, 2]) / KAPPA
    starts = np.mgrid[20:41:2, 20:45:2].reshape(2, -1).T / 64
    sensors = Sensors(np.vstack([np.add(starts, [distance, 0]) for distance in distances]))
    fields = [operator.probe(operator.solve(WhiteNoise(seed)), sensors) for seed in range(seeds)]
    fields = np.reshape(fields, (seeds, len(distances), -1))
    products = (fields * fields[:, :1]).mean(axis=2)
    errors = products.mean(axis=0) - kernel(s, distances)
    return errors / (products.std(axis=0) / seeds**0.5), errors / variance(s)


def test_white_noise_gives_matern_fields():
    assert np.abs(covariance_errors(1.25, 64, 100)[0]).max() < 3


@pytest.mark.parametrize("mesh", [jittered(2), jittered(2, boxes=True), jittered(5, 1)])
def test_the_covariance_of_its_load_is_the_mass_matrix(mesh):
    equation, draws = behind(FractionalLaplacian(domain_of(*mesh), 1)), 1500
    function = equation.domain.nodes.function
    order = values_at(function(np.arange(len(mesh[0]), dtype=float), ""), mesh[0]).astype(int)
    loads = np.array([equation.source_load(WhiteNoise(seed))[order] for seed in range(draws)])
    mass = Dense(*mesh).mass
    spread = np.sqrt((np.outer(mass.diagonal(), mass.diagonal()) + mass**2) / draws)
    assert np.abs((loads.T @ loads / draws - mass) / spread).max() < 4


@pytest.mark.ranks
@pytest.mark.parametrize("mesh", [jittered(3, 3), jittered(5, boxes=True), jittered(6)])
def test_a_seed_gives_one_field_however_the_mesh_is_split_and_ordered(mesh):
    points, cells = mesh
    first, second, other = (
        values_at(FractionalLaplacian(domain, 0.8, reaction=9).solve(WhiteNoise(seed)), points)
        for domain, seed in (
            (domain_of(points, cells), 7),
            (domain_of(points, cells[::-1], comm=MPI.COMM_SELF), 7),
            (domain_of(points, cells), 8),
        )
    )
    assert relative_error(first, second) < 1e-7 < 0.5 < relative_error(first, other)


def test_where_white_noise_makes_no_sense():
    operator = FractionalLaplacian(shape("square", 4), 0.5)
    with pytest.raises(InputError, match="target cannot be white noise"):
        ControlProblem(operator, WhiteNoise(1), 0.1)
    with pytest.raises(InputError, match="another field on every mesh"):
        operator.adapt(WhiteNoise(1))
    equation = {"s": 1, "source": {"white_noise": 1}}
    with pytest.raises(InputError, match="another field on every mesh"):
        study({"mesh": {"shape": "square", "n": 4}, "equation": equation}, 1)
