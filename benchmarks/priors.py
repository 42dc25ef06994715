"""The benchmark's jobs with a prior: a fit in applications, against a dense one, and at size."""

import statistics
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from measuring import REPEATS, Row, peak_gib, timed
from scipy.linalg import cho_factor, cho_solve, eigh
from scipy.optimize import minimize
from scipy.special import gammaln

from fracopt import Domain, FractionalLaplacian, Neumann, Prior, Sensors, WhiteNoise
from fracopt.base.arrays import Floats
from fracopt.base.front import behind
from fracopt.fem.observation import Observation
from fracopt.linalg.petsc.matrices import gathered

TRUTH = {"s": 1.1, "range": 0.3, "sd": 1.3, "sigma": 0.15}
START = {"s": 0.9, "range": 0.5, "sd": 1.0, "sigma": 0.3}
RANGES = {"s": (0.6, 2), "range": (0.05, 1), "sd": (0.1, 10), "sigma": (0.01, 1)}


def operator_at(domain: Domain, values: dict[str, float], **options: Any) -> FractionalLaplacian:
    prior = Prior(values["range"], values["sd"], trend=1)
    return FractionalLaplacian(domain, values["s"], boundary=Neumann("all"), prior=prior, **options)


def readings(domain: Domain, count: int, sigma: float) -> Sensors:
    random, truth = np.random.default_rng(0), operator_at(domain, TRUTH)
    points, state = random.uniform(0.02, 0.98, (count, 2)), truth.solve(WhiteNoise(1))
    clean = truth.probe(state, Sensors(points))
    values = TRUTH["sd"] * clean / clean.std() + TRUTH["sigma"] * random.standard_normal(count)
    return Sensors(points, 5 + values, sigma)


def fitted(domain: Domain, sensors: Sensors) -> dict[str, Any]:
    """With the defaults: assembly, the search, and the posterior with its sd."""
    with warnings.catch_warnings(action="ignore"):  # of the walls
        return operator_at(domain, START).fit(0, sensors, RANGES).summary


def application_seconds(domain: Domain, preconditioner: str) -> float:
    """Time one of many applications to point loads, with all the set-up done."""
    equation = behind(operator_at(domain, TRUTH, preconditioner=preconditioner))
    observation = Observation(equation.domain, readings(domain, 8, 1))
    loads = [observation.load(each) for each in np.eye(8)]
    return statistics.median([timed(equation.apply, load)[0] for load in loads][1:])


def fit_in_applications(domain: Domain) -> Iterator[Row]:
    sensors, runs = readings(domain, 155, START["sigma"]), []
    for _ in range(REPEATS):
        units = [application_seconds(domain, each) for each in ("gamg", "cholesky")]
        seconds, summary = timed(fitted, domain, sensors)
        runs.append([seconds, *(seconds / unit / 155 for unit in units)])
    seconds, by_multigrid, by_factors = np.median(runs, axis=0).tolist()
    yield {
        "steps": len(summary["fit_history"]) - 1,
        "seconds": seconds,
        "applications a reading, by multigrid": by_multigrid,
        "by factors": by_factors,
    }


def dense_fit(domain: Domain, sensors: Sensors) -> float:
    """Return the largest log-likelihood, from an eigendecomposition and SciPy's L-BFGS-B."""
    equation = behind(FractionalLaplacian(domain, 1, boundary=Neumann("all"), transient=True))
    pencil, values, count = equation.discretization.pencil, sensors.values, len(sensors.points)
    stiffness = gathered(pencil.comm, pencil.stiffness).toarray()
    eigenvalues, modes = eigh(stiffness, np.diag(pencil.lumped))
    observation = Observation(equation.domain, sensors)
    read = observation.by_own_nodes()[observation.rows] @ modes

    def minus_log_likelihood(logarithms: Floats) -> float:
        s, distance, sd, sigma = np.exp(logarithms)
        nu = 2 * s - 1
        reaction = 8 * nu / distance**2
        intensity = 4 * np.pi * sd**2 * reaction**nu * np.exp(gammaln(2 * s) - gammaln(nu))
        root = read * (eigenvalues + reaction) ** -s
        factor = cho_factor(intensity * root @ root.T + sigma**2 * np.eye(count))
        weights = cho_solve(factor, np.ones(count))
        rest = values - weights @ values / weights.sum()
        squares = rest @ cho_solve(factor, rest) + count * np.log(2 * np.pi)
        return squares / 2 + np.log(factor[0].diagonal()).sum()

    start, bounds = np.log([*START.values()]), np.log([*RANGES.values()])
    return -minimize(minus_log_likelihood, start, method="L-BFGS-B", bounds=bounds).fun


def fit_against_dense(domain: Domain) -> Iterator[Row]:
    sensors, runs = readings(domain, 500, START["sigma"]), []
    for _ in range(REPEATS):
        (dense, best), (own, summary) = (
            timed(each, domain, sensors) for each in (dense_fit, fitted)
        )
        runs.append([own, dense, own / dense])
    row = dict(zip(("seconds", "dense", "ratio"), np.median(runs, axis=0).tolist(), strict=True))
    yield row | {"log-likelihood above the dense one": summary["log_likelihood"] - best}


def many_readings(domain: Domain) -> Iterator[Row]:
    sensors = readings(domain, behind(domain).nodes.global_count // 10, TRUTH["sigma"])
    with warnings.catch_warnings(action="ignore"):  # of the walls
        seconds, result = timed(operator_at(domain, TRUTH).infer, sensors)
    yield {
        "readings": len(sensors.points),
        "seconds": seconds,
        "peak GiB": peak_gib(),
        "sampling error": result.summary["state_sd_error"],
    }


def large_fit(domain: Domain) -> Iterator[Row]:
    sensors = readings(domain, behind(domain).nodes.global_count // 10, START["sigma"])
    seconds = timed(fitted, domain, sensors)[0]
    yield {"readings": len(sensors.points), "seconds": seconds, "peak GiB": peak_gib()}
