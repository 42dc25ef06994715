"""The posterior and the likelihood under a prior, against dense Gaussian conditioning."""

from mpi4py import MPI

import numpy as np
import pytest
from gaussian import Conditioned, matern, nearest_reader
from oracles import Dense, one
from scipy.stats import lognorm
from support import (
    COMM,
    MULTIGRIDS,
    domain_of,
    jittered,
    relative_error,
    shape,
    sphere,
    values_at,
    warns,
)
from without_subgrid import without_subgrid  # noqa: F401

from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Prior,
    Robin,
    Sensors,
    Time,
    load_result,
    save_result,
)
from fracopt.mesh.flat import own_cells, own_points

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("ignore:.*(of a wall|sensors the prior)"),
    pytest.mark.usefixtures("without_subgrid"),
]
INSULATED = {"boundary": Neumann("all")}


def readings(count, dimension=2, seed=1):
    random = np.random.default_rng(seed)
    points = random.uniform(0.05, 0.95, (count, dimension))
    return points, 3 + np.sin(5 * points[:, 0]) + 0.2 * random.standard_normal(count)


def linear(points):
    return np.column_stack([np.ones(len(points)), points[:, 0]])


def assert_matches(result, exact, points, tolerance=1e-5):
    mean, covariance = exact.posterior()
    sd = np.maximum(covariance.diagonal(), 0) ** 0.5
    np.testing.assert_allclose(values_at(result.state, points), mean, 0, tolerance * np.ptp(mean))
    np.testing.assert_allclose(values_at(result.state_sd, points), sd, 10 * tolerance, 1e-9)
    assert result.summary["state_sd_error"] == 0
    assert result.summary["log_likelihood"] == pytest.approx(
        exact.log_likelihood, abs=100 * tolerance
    )


def barrier(x):
    return np.where((x[0] > 0.5) & (x[1] > 0.3), 0.01, 1.0)


def square_case(s=1.1, n=10, count=25, sigma=0.2, prior=(), **options):
    """Return an operator, sensors, the exact posterior and the dense discretisation."""
    (points, cells), (x, values) = jittered(n), readings(count)
    dense = Dense(points, cells, dirichlet=None, lumped=options.get("mass") != "consistent")
    covariance = matern(dense, s, 0.6, 1.3, 2)[0]
    exact = Conditioned(covariance, [dense.reader(x)], values, sigma, linear(points))
    prior = Prior(0.6, 1.3, trend=[1, "x"], **dict(prior))
    operator = FractionalLaplacian(domain_of(points, cells), s, prior=prior, **INSULATED, **options)
    return operator, Sensors(x, values, sigma), exact, dense


@pytest.mark.parametrize(("s", "mass"), [(0.55, "lumped"), (2, "lumped"), (1.1, "consistent")])
def test_mean_variance_trend_and_cross_validation(s, mass):
    operator, sensors, exact, dense = square_case(s, mass=mass)
    result = operator.infer(sensors)
    assert_matches(result, exact, dense.points)
    trend = result.summary["trend"]
    assert [*trend] == ["1", "x"]
    assert [each["value"] for each in trend.values()] == pytest.approx(exact.coefficients, 1e-4)
    errors = [each["standard_error"] for each in trend.values()]
    assert errors == pytest.approx(exact.trend_covariance.diagonal() ** 0.5, 1e-4)
    errors, sd = exact.left_out()
    np.testing.assert_allclose(result.sensors["left_out"], sensors.values - errors, atol=1e-4)
    np.testing.assert_allclose(result.sensors["standardized"], -errors / sd, atol=1e-4)
    assert result.summary["cross_validation"] == pytest.approx(
        {"rmse": np.mean(errors**2) ** 0.5, "coverage": np.mean(abs(errors / sd) < 1.96)}, 1e-4
    )


@pytest.mark.parametrize("dimension", [1, 3])
def test_on_a_line_and_in_a_cube(dimension):
    (points, cells), (x, values) = (
        jittered(40 if dimension == 1 else 4, dimension),
        readings(12, dimension),
    )
    dense = Dense(points, cells)
    covariance = matern(dense, 1.3, 0.7, 2, dimension)[0]
    exact = Conditioned(covariance, [dense.reader(x)], values, 0.1, linear(points)[:, :1])
    operator = FractionalLaplacian(domain_of(points, cells), 1.3, prior=Prior(0.7, 2, trend=1))
    assert_matches(operator.infer(Sensors(x, values, 0.1)), exact, points)


def test_with_a_barrier():
    (points, cells), (x, values) = jittered(12), readings(30)
    by_cell = barrier(points[cells].mean(axis=1).T)
    dense = Dense(points, cells, diffusion=lambda _: by_cell.repeat(25), dirichlet=None)
    covariance = matern(dense, 1, 0.5, 1, 2)[0]
    exact = Conditioned(covariance, [dense.reader(x)], values, 0.2, linear(points))
    diffusion = {"all": 1, "x > 0.5 and y > 0.3": 0.01}
    prior = Prior(0.5, 1, trend=["1", "x"])
    operator = FractionalLaplacian(
        domain_of(points, cells), 1, diffusion=diffusion, prior=prior, **INSULATED
    )
    assert_matches(operator.infer(Sensors(x, values, 0.2)), exact, points)


def test_on_a_sphere():
    points, cells = sphere(3)
    dense, random = Dense(points, cells, 2), np.random.default_rng(0)
    x = np.einsum("pi,pix->px", random.dirichlet([2] * 3, 30), points[cells[::17][:30]])
    values = x[:, 2] + 0.1 * random.standard_normal(30)
    covariance = matern(dense, 1.25, 1.5, 1, 2)[0]
    exact = Conditioned(covariance, [nearest_reader(dense, x)], values, 0.1, points[:, :0])
    operator = FractionalLaplacian(domain_of(points, cells), 1.25, prior=Prior(1.5, 1))
    assert_matches(operator.infer(Sensors(x, values, 0.1)), exact, points)


def test_with_mu_a_known_source_and_every_kind_of_wall():
    (points, cells), (x, values) = jittered(10), readings(20)
    sigma, left = np.linspace(0.05, 0.3, 20), lambda x: x[0] < 1e-9
    dense = Dense(
        points,
        cells,
        reaction=lambda x: 5 + 9 * x[1],
        dirichlet=left,
        robin=lambda x: 2 * (x[0] > 1 - 1e-9),
    )
    known = dense.lifting(lambda x: 1 + x[1]) + dense.solve(0.8, lambda x: 9 * x[0])
    reader, covariance = dense.reader(x), dense.inverse(1.6) / 0.03
    exact = Conditioned(covariance, [reader], values, sigma, points[:, :0], known)
    walls = [Neumann("all"), Robin("x > 1 - 1e-9", 2), Dirichlet("x < 1e-9", "1 + y")]
    operator = FractionalLaplacian(
        domain_of(points, cells), 0.8, reaction="5 + 9*y", boundary=walls, prior=Prior(mu=0.03)
    )
    result = operator.infer(Sensors(x, values, sigma), "9*x")
    assert_matches(result, exact, points)
    source = dense.inverse(0.8) @ reader.T @ exact.weights / 0.03
    source += dense.load(lambda x: 9 * x[0]) / dense.load(one)
    assert relative_error(values_at(result.source, points), source) < 1e-5


@pytest.mark.parametrize(("length", "size"), [(1e-6, 1e-9), (1e5, 1e7)])
def test_units_and_offsets_change_nothing(length, size):
    _, sensors, exact, dense = square_case()
    points, level = length * (dense.points + 300), 1e6 * size
    prior = Prior(0.6 * length, 1.3 * size, trend=[1, "x"])
    operator = FractionalLaplacian(domain_of(points, dense.cells), 1.1, prior=prior, **INSULATED)
    moved = Sensors(length * (sensors.points + 300), level + size * sensors.values, 0.2 * size)
    result, (mean, covariance) = operator.infer(moved), exact.posterior()
    np.testing.assert_allclose((values_at(result.state, points) - level) / size, mean, atol=1e-4)
    np.testing.assert_allclose(
        values_at(result.state_sd, points) ** 2, size**2 * covariance.diagonal(), 1e-4
    )
    assert result.summary["log_likelihood"] + 25 * np.log(size) == pytest.approx(
        exact.log_likelihood, abs=1e-3
    )


def test_on_stretched_cells_with_a_range_far_beyond_the_mesh():
    (points, cells), (x, values) = jittered(8), readings(15)
    points, x = points * [1, 0.02], x * [1, 0.02]
    dense = Dense(points, cells, dirichlet=None).sharpened()
    covariance = matern(dense, 0.9, 20, 0.1, 2)[0]
    exact = Conditioned(covariance, [dense.reader(x)], values, 0.2, points[:, :0])
    operator = FractionalLaplacian(domain_of(points, cells), 0.9, prior=Prior(20, 0.1), **INSULATED)
    assert_matches(operator.infer(Sensors(x, values, 0.2)), exact, points, 1e-4)


@pytest.mark.parametrize(
    "options",
    [{"s": 20}, {"method": "sinc", "sinc_step": 0.25}, {"preconditioner": MULTIGRIDS[-1]}],
)
def test_without_factors_the_sd_is_sampled_and_its_error_stated(options):
    operator, sensors, exact, dense = square_case(n=6, count=8, prior={"draws": 50}, **options)
    result, (mean, covariance) = operator.infer(sensors), exact.posterior()
    assert result.summary["covariance"]["method"] == "solves"
    assert relative_error(values_at(result.state, dense.points), mean) < 1e-5
    assert result.summary["log_likelihood"] == pytest.approx(exact.log_likelihood, abs=1e-3)
    errors = values_at(result.state_sd, dense.points) / covariance.diagonal() ** 0.5 - 1
    assert result.summary["state_sd_error"] == pytest.approx(0.1)
    assert 0.01 < np.mean(errors**2) ** 0.5 < 0.15


def test_the_sd_at_an_exact_sensor_is_not_rounding():
    operator, _, _, dense = square_case(prior={"draws": 50})
    x = dense.points[14::12]
    result = operator.infer(Sensors(x, np.sin(4 * x[:, 1]), 1e-9))
    np.testing.assert_allclose(values_at(result.state_sd, x), 1e-9, 0.4)
    np.testing.assert_allclose(values_at(result.state, x), np.sin(4 * x[:, 1]), atol=1e-7)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_samples_have_the_posterior_covariance(mass):
    operator, sensors, exact, dense = square_case(n=4, count=6, prior={"samples": 300}, mass=mass)
    mean, covariance = exact.posterior()
    samples = np.array([values_at(each, dense.points) for each in operator.infer(sensors).samples])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (samples - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / 300**0.5
    assert np.abs(white @ white.T / 300 - np.eye(25)).max() < 4 * (2 / 300) ** 0.5
    assert np.mean(white**2) == pytest.approx(1, abs=3 * (2 / white.size) ** 0.5)


def test_a_seed_gives_the_same_samples_on_any_ranks():
    _, sensors, _, dense = square_case(n=6)

    def samples(comm, seed):
        domain = domain_of(dense.points, dense.cells, comm=comm)
        operator = FractionalLaplacian(domain, 1, prior=Prior(0.6, 1, samples=2, seed=seed))
        return np.array([values_at(each, dense.points) for each in operator.infer(sensors).samples])

    np.testing.assert_allclose(samples(COMM, 3), samples(MPI.COMM_SELF, 3), atol=1e-5)
    assert relative_error(samples(COMM, 3), samples(COMM, 4)) > 0.01


def test_probes_have_intervals_also_in_the_original_scale():
    operator, sensors, exact, dense = square_case()
    places, (mean, covariance) = readings(9, seed=5)[0], exact.posterior()
    logs = Sensors(sensors.points, sensors.values, 0.2, transform="log10")
    with warns("Such probes read NaN"):
        table = operator.infer(logs, probes=Sensors([*places, [2, 2]])).probes
    reader = dense.reader(places)
    mean, sd = reader @ mean, (reader @ covariance @ reader.T).diagonal() ** 0.5
    original = lognorm(np.log(10) * sd, scale=10**mean)
    expected = {
        "model": mean,
        "sd": sd,
        "lower": mean - 1.959964 * sd,
        "upper": mean + 1.959964 * sd,
    }
    expected |= {"original_mean": original.mean(), "original_sd": original.std()}
    expected |= {"original_median": original.median(), "original_lower": original.ppf(0.025)}
    for name, values in (expected | {"original_upper": original.ppf(0.975)}).items():
        np.testing.assert_allclose(table[name], [*values, np.nan], 1e-4, err_msg=name)
    assert np.isnan(table["rank"][-1])


@pytest.mark.parametrize(("count", "radius"), [(40, 0.15), (40, 0), (600, 0)])
@pytest.mark.slow
def test_the_probes_variances_where_right_angles_unlink_a_cell_s_nodes(count, radius):
    (x, values), places = readings(10), readings(count, seed=9)[0]
    operator = FractionalLaplacian(shape("square", 8), 0.9, prior=Prior(0.6, 1, rank=0))
    points, cells = (
        np.concatenate(COMM.allgather(own(operator.mesh))) for own in (own_points, own_cells)
    )
    dense, probes = Dense(points[:, :2], cells), Sensors(places, radius=radius)
    prior = matern(dense, 0.9, 0.6, 1, 2)[0]
    covariance = Conditioned(prior, [dense.reader(x)], values, 0.1, points[:, :0]).posterior()[1]
    reader = dense.reader(places)
    if radius:
        hats = (lambda y, p=p: np.isclose(y[:2].T, p).all(axis=1) * 1.0 for p in dense.points)
        reader = np.column_stack([operator.probe(hat, probes) for hat in hats])
    found = operator.infer(Sensors(x, values, 0.1), probes=probes).probes["sd"]
    np.testing.assert_allclose(found, (reader @ covariance @ reader.T).diagonal() ** 0.5, 1e-4)


def test_probes_are_ranked_by_the_variance_that_they_remove():
    operator, sensors, exact, dense = square_case(prior={"rank": 5, "observe": "x < 0.5"})
    places = readings(21, seed=7)[0]
    table = operator.infer(sensors, probes=Sensors(places)).probes
    areas = dense.load(one, (dense.midpoints[:, 0] < 0.5)[:, None])
    whole = left = areas @ exact.posterior()[1].diagonal()
    prior, chosen = matern(dense, 1.1, 0.6, 1.3, 2)[0], []

    def variance_with(more):
        reader = dense.reader(np.vstack([sensors.points, places[more]]))
        after = Conditioned(prior, [reader], np.zeros(len(reader)), 0.2, linear(dense.points))
        return areas @ after.posterior()[1].diagonal()

    for rank in range(1, 6):
        after, best = min((variance_with([*chosen, p]), p) for p in range(21) if p not in chosen)
        assert table["rank"][best] == rank
        assert table["gain"][best] == pytest.approx((left - after) / whole, 1e-3)
        chosen, left = [*chosen, best], after
    assert np.isnan(table["rank"]).sum() == 16


def test_replicates_share_the_trend_and_may_lack_readings(folder):
    operator, sensors, _, dense = square_case(count=12, prior={"samples": 2})
    values = sensors.values[:, None] + np.random.default_rng(3).standard_normal((12, 3))
    values[4, 1] = np.nan
    readers = [dense.reader(sensors.points[~np.isnan(each)]) for each in values.T]
    prior, trend = matern(dense, 1.1, 0.6, 1.3, 2)[0], linear(dense.points)
    exact = Conditioned(prior, readers, values.T[~np.isnan(values.T)], 0.2, trend)
    probes = Sensors(dense.points[[40, 70]], labels={"sd": "ab"})
    save_result(operator.infer(Sensors(sensors.points, values, 0.2), probes=probes), folder)
    result = load_result(folder)
    assert_matches(result, exact, dense.points)
    assert len(result.samples) == 2
    assert result.probes["replicate"] == [*"112233"]
    assert result.probes["sd_label"] == [*"ababab"]
    np.testing.assert_allclose(result.sensors["left_out_sd"], exact.left_out()[1], 1e-4)
    for number, field in enumerate(result.replicates):
        mean, covariance = exact.posterior(number)
        assert relative_error(values_at(field, dense.points), mean) < 1e-5
        sd = result.probes["sd"][2 * number : 2 * number + 2]
        np.testing.assert_allclose(sd, covariance.diagonal()[[40, 70]] ** 0.5, 1e-4)


def test_a_reading_that_alone_fixes_the_trend_cannot_be_left_out():
    operator, sensors, _, _ = square_case()
    operator.prior = Prior(0.6, 1.3, trend=["1", {"all": 0, "x < 0.2": 1}])
    x = np.vstack([[0.05, 0.5], sensors.points[sensors.points[:, 0] > 0.4]])
    result = operator.infer(Sensors(x, x[:, 1], 0.2))
    assert np.isnan(result.sensors["left_out"]).tolist() == [True] + [False] * (len(x) - 1)
    assert np.isfinite(result.summary["cross_validation"]["rmse"])
    assert [*result.summary["trend"]] == ["1", "field 2"]


def test_a_failed_solve_is_not_converged():
    options = {"preconditioner": "gamg", "petsc_options": {"ksp_max_it": 1, "pc_type": "none"}}
    operator, sensors, _, _ = square_case(**options)
    with pytest.raises(ConvergenceError, match="did not converge") as caught:
        operator.infer(sensors)
    assert not caught.value.result.converged


def test_what_is_refused():
    operator, sensors, _, _ = square_case(n=4)
    mesh, x = operator.mesh, sensors.points

    def with_prior(prior, s=1.0, **options):
        return FractionalLaplacian(mesh, s, prior=prior, **options)

    twice = Sensors(x[[0, 0, 1, 2]], [1, 1, 2, 3], 1e-12)
    for attempt, message in [
        (lambda: Prior(range=1), "range and sd, or else mu"),
        (lambda: Prior(1, 1, mu=1), "range and sd, or else mu"),
        (lambda: Prior(-1, 1), "range must be a number"),
        (lambda: with_prior({"mu": 1}), "must be a fracopt.Prior"),
        (lambda: with_prior(Prior(1, 1), reaction=2), "range sets the reaction"),
        (lambda: with_prior(Prior(1, 1), 0.5), "no finite variance.*above 0.5"),
        (lambda: with_prior(Prior(mu=1), **INSULATED), "singular"),
        (lambda: with_prior(None).infer(sensors), "needs a prior"),
        (lambda: operator.infer(Sensors(x)), "needs sensors with values"),
        (lambda: operator.infer(Sensors(x, sensors.values)), "need sigma"),
        (lambda: operator.infer(twice), "to within rounding"),
        (lambda: with_prior(Prior(1, 1, trend=[1, "x", "2 - x"])).infer(sensors), "field 3"),
        (lambda: ControlProblem(operator, mu=1, sensors=sensors, lower=0), "not Gaussian"),
        (lambda: with_prior(Prior(1, 1)).evolve(0, Time(1, 2)), "white noise in space"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
