"""Control problems with sensors, against a dense solve, and the μ that their noise chooses."""

import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
from controls import FEATURES, check, target
from oracles import Dense
from scipy.optimize import brentq
from support import MULTIGRIDS, domain_of, jittered, relative_error, shape, values_at, warns

from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Sensors,
)

pytestmark = pytest.mark.ranks
MESH, S = jittered(6), 0.7
RANDOM = np.random.default_rng(3)
POINTS, SIGMA = RANDOM.uniform(0.1, 0.9, (9, 2)), RANDOM.uniform(0.01, 0.03, 9)
READINGS = POINTS, 0.2 * target(POINTS.T) + 0.05 + SIGMA * RANDOM.standard_normal(9), SIGMA


@cache
def oracle():
    return Dense(*MESH)


def problem(wanted=None, mu=20.0, readings=READINGS, **settings):
    operator = FractionalLaplacian(domain_of(*MESH), S)
    return ControlProblem(operator, wanted, mu, sensors=Sensors(*readings), **settings)


# At the smaller μ, rounding decides whether BLMVM gets there or hands over to Newton's method.
@pytest.mark.parametrize(("optimizer", "mu"), [("blmvm", 300), ("bqnls", 20), ("newton", 20)])
@pytest.mark.parametrize("feature", FEATURES)
def test_features(feature, optimizer, mu):
    settings = FEATURES[feature] | {"sparsity": 200 * FEATURES[feature].get("sparsity", 0)}
    wanted = target if "observe" in settings or feature == "box" else None
    result = problem(wanted, mu, optimizer=optimizer, **settings).solve()
    check(result, oracle(), *oracle().optimum(S, wanted, mu, sensors=READINGS, **settings))
    model = oracle().reader(POINTS) @ values_at(result.state, MESH[0])
    np.testing.assert_allclose(result.sensors["residual"], model - READINGS[1], atol=1e-12)
    misfit = np.sqrt(np.mean(((model - READINGS[1]) / SIGMA) ** 2))
    assert result.summary["sensor_misfit"] == pytest.approx(misfit)


@pytest.mark.parametrize("wanted", [None, target])
@pytest.mark.parametrize("mu", [1e-5, 1e-2])
def test_a_small_mu(mu, wanted):
    result = problem(wanted, mu, lower=-3).solve()
    check(result, oracle(), *oracle().optimum(S, wanted, mu, -3, sensors=READINGS))


def test_more_sensors_than_are_kept():
    points = np.random.default_rng(0).uniform(0, 1, (400, 2))
    readings = points, 0.1 * target(points.T), np.full(400, 0.05)
    result = problem(None, 0.5, readings, upper=1).solve()
    check(result, oracle(), *oracle().optimum(S, None, 0.5, upper=1, sensors=readings))


def test_other_units_with_an_offset():
    length, size, level = 2500.0, 1e-3, 290.0
    operator = FractionalLaplacian(
        domain_of(length * MESH[0] + 1e5, MESH[1]), S, boundary=Dirichlet("all", level)
    )
    sensors = Sensors(length * POINTS + 1e5, level + size * READINGS[1], size * SIGMA)
    mu = 20 * length ** (4 * S - 2) / size**2
    result = ControlProblem(operator, mu=mu, sensors=sensors, lower=0).solve()
    assert result.objective == pytest.approx(
        oracle().optimum(S, None, 20, 0, sensors=READINGS)[1], rel=1e-6
    )


def test_insulated_walls_with_a_tiny_reaction():
    dense = Dense(*MESH, reaction=lambda x: 1e-4 + 0 * x[0], dirichlet=None).sharpened()
    operator = FractionalLaplacian(domain_of(*MESH), S, reaction=1e-4, boundary=Neumann("all"))
    result = ControlProblem(operator, mu=20, sensors=Sensors(*READINGS), upper=1).solve()
    assert result.objective == pytest.approx(
        dense.optimum(S, None, 20, upper=1, sensors=READINGS)[1], rel=1e-6
    )


def test_a_variational_control_without_bounds_is_a_sum_of_responses():
    rows = oracle().reader(POINTS) @ oracle().inverse(S)
    pulls = np.linalg.solve(rows @ oracle().mass @ rows.T + 20 * np.diag(SIGMA**2), READINGS[1])
    result = problem(discretization="variational").solve()
    assert relative_error(values_at(result.control, MESH[0]), pulls @ rows) < 1e-6


def test_automatic_mu_without_sigma_is_refused():
    operator = FractionalLaplacian(domain_of(*MESH), 0.8)
    with pytest.raises(InputError, match="no sigma"):
        ControlProblem(operator, mu="auto", sensors=Sensors(*READINGS[:2])).solve()


def test_point_sensors_warn_at_a_low_order():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5)
    with warns("depends on the mesh. Give the sensors a radius"):
        ControlProblem(operator, mu="auto", sensors=Sensors(*READINGS)).solve()
    assert ControlProblem(operator, mu=20, sensors=Sensors(*READINGS, radius=0.1)).solve().converged


@pytest.mark.parametrize("settings", [{}, {"lower": -1, "sparsity": 0.5}, {"wanted": target}])
def test_the_noise_chooses_mu(settings):
    limits = {key: value for key, value in settings.items() if key != "wanted"}
    rows = rows_of(POINTS)

    def excess(power):
        z = oracle().optimum(S, settings.get("wanted"), 10**power, sensors=READINGS, **limits)[0]
        return np.mean(((rows @ z - READINGS[1]) / SIGMA) ** 2) - 1

    summary = problem(mu="auto", **settings).solve().summary
    assert summary["mu"] == pytest.approx(10 ** brentq(excess, -2, 3, xtol=1e-5), rel=3e-3)
    assert summary["sensor_misfit"] == pytest.approx(1, abs=1e-3)
    assert summary["noise_reached"]


def test_when_no_mu_meets_the_noise():
    with warns("stays above .* the bounds"):
        summary = problem(mu="auto", lower=0, upper=0.2).solve().summary
    assert summary["sensor_misfit"] > 1
    assert not summary["noise_reached"]
    with warns("No control is needed"):
        result = problem(None, "auto", (POINTS, SIGMA / 2, SIGMA)).solve()
    assert result.summary["sensor_misfit"] == pytest.approx(0.5, rel=1e-5)
    assert not result.summary["noise_reached"]


def rows_of(points):
    return oracle().reader(points) @ oracle().inverse(S) @ oracle().cell_loads()


def dense_mu(points, values, sigma):
    """Morozov's μ, from the singular values of the map from controls to readings in sigmas."""
    scaled = rows_of(points) / sigma[:, None] / oracle().volumes ** 0.5
    left, gains, _ = np.linalg.svd(scaled, full_matrices=False)
    shares = left.T @ (values / sigma)
    return 10 ** brentq(lambda p: np.mean((shares / (1 + gains**2 / 10**p)) ** 2) - 1, -20, 20)


def chosen(readings, **settings):
    """With so few digits left, the optimiser may warn of rounding."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Rounding limits the bound")
        return problem(None, "auto", readings, **settings).solve().summary


@pytest.mark.parametrize(
    "sigma",
    [
        pytest.param(np.r_[1e-8, SIGMA[1:]], marks=pytest.mark.slow),
        np.geomspace(3e-9, 3e-2, 9),
    ],
    ids=["one precise sensor", "seven decades"],
)
@pytest.mark.slow
def test_sigmas_that_are_decades_apart(sigma):
    readings = POINTS, READINGS[1], sigma
    summary = chosen(readings)
    assert summary["mu"] == pytest.approx(dense_mu(*readings), rel=3e-3)
    assert summary["sensor_misfit"] == pytest.approx(1, abs=2e-3)
    assert summary["noise_reached"]


def twins(gap):
    """Two sensors that disagree by 0.2."""
    points, values = np.vstack([POINTS, POINTS[0] + gap]), np.r_[READINGS[1], READINGS[1][0] + 0.2]
    return points, values, np.full(10, 0.01)


@pytest.mark.slow
def test_a_flat_stretch_is_not_the_end_of_the_curve():
    assert chosen(twins(1e-5))["mu"] == pytest.approx(dense_mu(*twins(1e-5)), rel=3e-3)
    with warns("No mu .* stays above 4.47"):
        assert not chosen(twins(0))["noise_reached"]


@pytest.mark.slow
def test_rounding_is_not_taken_for_the_end_of_the_curve():
    with warns("Rounding, or the optimiser, stops the search"):
        summary = chosen((POINTS, READINGS[1], np.r_[1e-13, SIGMA[1:]]))
    assert not summary["noise_reached"]


def test_a_failure_while_choosing_is_no_success():
    with pytest.raises(ConvergenceError, match="While choosing mu") as caught:
        problem(mu="auto", lower=0, max_iterations=1).solve()
    assert not caught.value.result.converged


def wells(operator, count):
    random = np.random.default_rng(4)
    points = random.uniform(0.05, 0.95, (count, 2))
    clean = operator.probe(operator.solve("exp(-30*((x - 0.4)^2 + (y - 0.6)^2))"), Sensors(points))
    return Sensors(points, clean + 1e-3 * random.standard_normal(count), 1.1e-3)


@pytest.mark.slow
def test_choosing_mu_takes_about_an_application_a_sensor():
    operator = FractionalLaplacian(shape("square", 32), 0.75, preconditioner=MULTIGRIDS[-1])
    result = ControlProblem(operator, mu="auto", sensors=wells(operator, 50), lower=0).solve()
    assert result.summary["operator_applications"] <= 80


@pytest.mark.slow
def test_memory_is_not_sensors_times_nodes():
    operator = FractionalLaplacian(shape("square", 64), 0.75)
    sensors = wells(operator, 10_000)
    tracemalloc.start()
    ControlProblem(operator, mu=1e7, sensors=sensors, lower=0).solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 8 * 10_000 * 65**2


@pytest.mark.slow
def test_adapting_with_sensors():
    sensors = Sensors(*READINGS, radius=0.1)
    coarse, fine = (
        ControlProblem(FractionalLaplacian(shape("square", n), S), mu=20, sensors=sensors, lower=0)
        for n in (6, 96)
    )
    result, truth = coarse.adapt(0.02), fine.solve()
    assert len(result.summary["adapt_history"]) > 1
    assert relative_error(*(np.array(each.sensors["model"]) for each in (result, truth))) < 0.02


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mu": 1}, "target is missing"),
        ({"target": 1, "mu": "auto"}, "needs sensors"),
        ({"mu": 1, "sensors": Sensors(POINTS)}, "only probes"),
        ({"mu": 1, "sensors": Sensors(*READINGS), "observe": "x < 1"}, "there is none"),
        ({"mu": 1, "sensors": POINTS}, "must be fracopt.Sensors"),
        ({"mu": 1, "sensors": Sensors(POINTS[[0, 0]], [1, 2], times=[0, 1])}, "several times"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        ControlProblem(FractionalLaplacian(shape("square", 3), S), **settings)
