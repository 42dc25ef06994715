"""Maximum likelihood, against a dense eigendecomposition and SciPy's optimiser."""

import dolfinx
import numpy as np
import pytest
import ufl
from gaussian import Conditioned, matern
from oracles import Dense
from scipy.optimize import minimize
from support import domain_of, jittered, shape, warns
from without_subgrid import without_subgrid  # noqa: F401

from fracopt import (
    ConvergenceError,
    FractionalLaplacian,
    InputError,
    Neumann,
    Prior,
    Sensors,
    WhiteNoise,
    fit_case,
)

pytestmark = [
    pytest.mark.ranks,
    pytest.mark.filterwarnings("ignore:.*(of a wall|sensors the prior|The mesh moves)"),
    pytest.mark.usefixtures("without_subgrid"),
]
POINTS, CELLS = jittered(12)
PLACES = np.random.default_rng(1).uniform(0.02, 0.98, (60, 2))
RANGES = {"s": (0.55, 2.5), "range": (0.05, 3), "sd": (0.1, 10), "sigma": (0.01, 1)}
ONES = np.ones((len(POINTS), 1))


def drawn(covariance, reader, sigma, replicates, mean=0.0, seed=0):
    matrix = reader @ covariance @ reader.T + sigma**2 * np.eye(len(reader))
    noise = np.random.default_rng(seed).standard_normal((len(reader), replicates))
    return np.transpose(mean + (np.linalg.cholesky(matrix) @ noise).T)


def assert_is_the_maximum(result, conditioned, replicates):
    """Compare with SciPy's, and with Fisher's information by its definition."""
    fit = result.summary["fit"]
    values, errors = (
        np.array([each[k] for each in fit.values()]) for k in ("value", "standard_error")
    )
    best = minimize(
        lambda z: -conditioned(*(values + errors * z)).log_likelihood, 0 * values, tol=1e-3
    )
    assert np.abs(best.x).max() < 0.02
    assert result.summary["log_likelihood"] == pytest.approx(-best.fun, abs=1e-3)

    here = conditioned(*values)
    inverse, slopes, means = np.linalg.inv(here.matrix), [], []
    for step in 1e-3 * np.diag(errors):
        up, down = conditioned(*(values + step)), conditioned(*(values - step))
        slopes.append(inverse @ (up.matrix - down.matrix) / (2 * step.sum()))
        means.append((up.rest - down.rest) / (2 * step.sum()))
    means = np.column_stack([*means, here.design])
    information = means.T @ inverse @ means
    information[: len(values), : len(values)] += np.einsum("aij,bji->ab", slopes, slopes) / 2
    covariance = np.linalg.inv(information)[: len(values), : len(values)]
    np.testing.assert_allclose(errors, covariance.diagonal() ** 0.5, 0.02)
    first, second = [*fit][:2]
    assert fit[first]["correlations"][second] == pytest.approx(
        covariance[0, 1] / errors[:2].prod(), abs=0.02
    )
    assert len(result.sensors["model"]) == replicates * len(PLACES)


@pytest.fixture(scope="module")
def insulated():
    dense = Dense(POINTS, CELLS, dirichlet=None)
    reader = dense.reader(PLACES)
    return dense, reader, drawn(matern(dense, 1.1, 0.5, 1.5, 2)[0], reader, 0.2, 3, 7.0)


def operator_with(prior, s=1.0, **options):
    return FractionalLaplacian(
        domain_of(POINTS, CELLS), s, boundary=Neumann("all"), prior=prior, **options
    )


@pytest.mark.parametrize("start", [(2.4, 2.9, 0.1, 1), (0.56, 0.05, 10, 0.01), (1, 0.3, 1, 0.1)])
def test_order_range_sd_and_noise_from_replicates(insulated, start):
    dense, reader, values = insulated
    operator = operator_with(Prior(*start[1:3], trend=1), start[0])
    result = operator.fit(0, Sensors(PLACES, values, start[3]), RANGES)

    def conditioned(s, range_, sd, sigma):
        return Conditioned(
            matern(dense, s, range_, sd, 2)[0], [reader] * 3, values.T.ravel(), sigma, ONES
        )

    assert_is_the_maximum(result, conditioned, 3)
    fit = result.summary["fit"]
    assert (operator.s, operator.prior.range) == (fit["s"]["value"], fit["range"]["value"])
    assert result.sensors["sigma"][0] == fit["sigma"]["value"]
    assert len(result.summary["fit_history"]) <= 30


@pytest.mark.slow
def test_mu_and_parameters_of_the_operator_and_the_source():
    def parts(mu, c, q):
        dense = Dense(POINTS, CELLS, reaction=lambda x: c + 0 * x[0])
        return dense.inverse(1.6) / mu, dense.solve(0.8, lambda x: q * x[0]), dense.reader(PLACES)

    covariance, known, reader = parts(0.01, 40, -90)
    values = drawn(covariance, reader, 0.05, 2, reader @ known)

    def conditioned(c, q, mu):
        covariance, known, _ = parts(mu, c, q)
        return Conditioned(covariance, [reader] * 2, values.T.ravel(), 0.05, ONES[:, :0], known)

    domain = domain_of(POINTS, CELLS)
    c, q = (dolfinx.fem.Constant(domain.mesh, each) for each in (10.0, 0.0))
    operator = FractionalLaplacian(domain, 0.8, reaction=c, prior=Prior(mu=0.1))
    source = q * ufl.SpatialCoordinate(domain.mesh)[0]
    ranges = {"c": (c, 1, 1000), "q": (q, -1e6, 1e6), "mu": (1e-4, 1)}
    result = operator.fit(source, Sensors(PLACES, values, 0.05), ranges)
    assert_is_the_maximum(result, conditioned, 2)
    assert float(c.value) == result.summary["fit"]["c"]["value"]


@pytest.mark.slow
def test_solves_find_what_factors_do(insulated):
    sensors, fits = Sensors(PLACES[:12], insulated[2][:12], 0.2), []
    for preconditioner in ("auto", "gamg"):
        operator = operator_with(Prior(0.5, 1, trend=1, draws=10), preconditioner=preconditioner)
        fits.append(operator.fit(0, sensors, {"range": (0.1, 2)}).summary)
    assert [each["covariance"]["method"] for each in fits] == ["factors", "solves"]
    for figure in ("value", "standard_error"):
        assert fits[1]["fit"]["range"][figure] == pytest.approx(
            fits[0]["fit"]["range"][figure], 1e-3
        )


def test_a_noise_that_nobody_states_is_fitted(insulated):
    result = operator_with(Prior(0.5, 1.5, trend=1), 1.1).fit(
        0, Sensors(PLACES, insulated[2]), {"sd": (0.1, 9)}
    )
    sigma = result.summary["fit"]["sigma"]
    assert abs(sigma["value"] - 0.2) < 3 * sigma["standard_error"] < 0.1


def test_bounds_and_flat_likelihoods_are_told(insulated):
    sensors = Sensors(PLACES, insulated[2], 0.2)
    with warns("range ends at its bound, 0.3"):
        fit = (
            operator_with(Prior(0.2, 1.5, trend=1))
            .fit(0, sensors, {"range": (0.1, 0.3)})
            .summary["fit"]
        )
    assert fit["range"]["at_bound"]
    assert fit["range"]["value"] == 0.3
    few = Sensors(PLACES[:4], insulated[2][:4, 0], 0.2)
    with warns("likelihood is flat in range"):
        operator_with(Prior(0.5, 1.5, trend=1)).fit(0, few, {"range": (0.01, 100)})
    with warns("s is sought from 0.51 on"):
        operator_with(Prior(0.5, 1.5, trend=1)).fit(0, sensors, {"s": (0.1, 2)})


def test_a_value_without_effect_has_no_standard_error(insulated):
    operator = operator_with(Prior(0.5, 1.5, trend=1))
    ranges = {"sd": (0.1, 9), "idle": (dolfinx.fem.Constant(operator.mesh, 1.0), -5, 5)}
    with warns("flat in idle"):
        fit = operator.fit(0, Sensors(PLACES, insulated[2], 0.2), ranges).summary["fit"]
    assert fit["idle"]["standard_error"] is None
    assert 0 < fit["sd"]["standard_error"] < 0.3


def test_the_mesh_s_effect_is_what_finer_meshes_show(insulated):
    def fitted(n):
        prior = Prior(0.5, 1, trend=1)
        operator = FractionalLaplacian(
            shape("square", n), 1.1, boundary=Neumann("all"), prior=prior
        )
        return operator.fit(0, Sensors(PLACES, insulated[2], 0.3), {"sd": (0.1, 9)}).summary["fit"][
            "sd"
        ]

    coarse, fine = fitted(10), fitted(50)
    assert 0.5 < coarse["discretization_error"] / abs(coarse["value"] - fine["value"]) < 2


def case_of(folder, values, **tables):
    rows = [",".join(map(repr, row)) for row in np.column_stack([PLACES, values]).tolist()]
    names = [f"v{n}" for n in range(len(np.atleast_2d(values.T)))]
    (path := folder / f"readings{len(names)}.csv").write_text(
        "\n".join([",".join(["x", "y", *names]), *rows])
    )
    return {
        "mesh": {"shape": "square", "n": 10},
        "equation": {"s": 1},
        "boundary": [{"where": "all", "type": "neumann"}],
        "sensors": {"file": path, "sigma": 0.2},
        "prior": {"range": 0.3, "sd": 1, "trend": ["1"]},
        "fit": {"range": [0.1, 2], "sd": [0.1, 9]},
    } | tables


def test_a_fit_that_is_cut_short_has_not_converged(insulated, tmp_path):
    with pytest.raises(ConvergenceError, match="not settled after 1 steps") as caught:
        fit_case(case_of(tmp_path, insulated[2][:, 0], solver={"max_iterations": 1}))
    assert not caught.value.result.converged


def test_a_fit_to_one_sample_of_noise_points_to_the_prior():
    operator = FractionalLaplacian(shape("square", 6), 1.0)
    sensors = Sensors(PLACES, operator.probe(operator.solve(WhiteNoise(1)), Sensors(PLACES)), 1)
    with warns(r"one sample of white noise.*\[prior\]"):
        operator.fit(WhiteNoise(1), sensors, {"s": (0.5, 1.5)})


def test_fits_that_are_refused(insulated, tmp_path):
    case = case_of(tmp_path, insulated[2][:, 0])
    for changes, message in [
        ({"fit": {"mu": [1, 2]}}, r"fit.mu needs a \[prior\] that gives mu"),
        ({"fit": {"sd": [0, 2]}}, "Each end of fit.sd"),
        ({"fit": {"range": [1, 2]}}, "range starts at 0.3, outside"),
        ({"parameters": {"sd": 1}}, "Rename the parameter"),
        ({"sensors": case["sensors"] | {"sigma": "5%"}, "fit": {"sigma": [0.1, 1]}}, "one sigma"),
    ]:
        with pytest.raises(InputError, match=message):
            fit_case(case | changes)
