"""Estimates and adapted meshes for sources smaller than the cells, against sine series."""

import numpy as np
import pytest
from scipy.special import j1
from support import COMM, shape, warns

from fracopt import ConvergenceError, FractionalLaplacian
from fracopt.base.front import behind
from fracopt.drivers.accuracy import adapt
from fracopt.drivers.accuracy.estimate import Estimate

pytestmark = pytest.mark.ranks
A, B = 0.31, 0.62
WAVES = np.pi * np.arange(1, 301)
K = np.hypot(WAVES[:, None], WAVES)
POINT = 4 * np.outer(np.sin(WAVES * A), np.sin(WAVES * B))


def true_error(domain, state, coefficients):
    """By Parseval's identity, which needs the series only for its product with the state."""
    inner = behind(domain)
    cells, rule = inner.cells, inner.cells.quadrature(20)
    values = state.x.array[inner.nodes.of_cells] @ cells.basis(rule[0]).T
    x, y, _ = cells.points(cells.owned, rule[0]).reshape(3, -1, 1)
    exact = (np.sin(x * WAVES) @ coefficients * np.sin(y * WAVES)).sum(axis=1)
    weighted = values * cells.weights(cells.owned, rule)
    change = COMM.allreduce(weighted.ravel() @ (values.ravel() - 2 * exact))
    return (1 + 4 * change / (coefficients**2).sum()) ** 0.5


@pytest.mark.parametrize(("s", "background"), [(0.9, 0), (0.5, 0), (0.1, 0.1)])
def test_the_estimate_for_a_small_disk(s, background):
    domain, radius = shape("square", 8), 0.02
    source = f"{background}*sin(pi*x)*sin(pi*y) + (hypot(x - {A}, y - {B}) < {radius})"
    coefficients = POINT * 2 * np.pi * radius * j1(radius * K) / K
    coefficients[0, 0] += background
    operator = FractionalLaplacian(domain, s)
    error = true_error(domain, operator.solve(source), coefficients / K ** (2 * s))
    assert 0.6 < operator.estimate_error(source) / error < 1.6


@pytest.mark.slow
def test_adapting_to_a_narrow_peak():
    source = f"exp(-((x - {A})^2 + (y - {B})^2)/0.001^2)"
    result = FractionalLaplacian(shape("square", 8), 0.75).adapt(source, 0.03)
    coefficients = POINT * np.pi * 1e-6 * np.exp(-((K * 0.001) ** 2) / 4) / K**1.5
    assert result.summary["state_l2"] == pytest.approx(np.linalg.norm(coefficients) / 2, rel=0.02)


def test_adapting_does_not_converge_on_what_it_has_not_seen():
    operator = FractionalLaplacian(shape("square", 4), 0.5)
    with pytest.raises(ConvergenceError, match="0 wherever it was evaluated"):
        operator.adapt(lambda x: np.hypot(x[0] - A, x[1] - B) < 1e-7, 0.01)
    assert operator.adapt("0*x", 0.01).summary["converged"]
    with warns("outside the mesh"):
        operator.adapt("x > 2", 0.01)


@pytest.mark.parametrize(("error", "cause"), [(3e8, "max_nodes"), (np.nan, "not finite")])
def test_adapting_survives_any_estimate(monkeypatch, error, cause):
    def estimate(model, domain, *_, **__):
        cells = domain.cells
        shares = 1 + np.array([1, np.pi, 0]) @ cells.points(cells.owned, cells.centre)[:, :, 0]
        return Estimate(error, None, error**2 * shares / COMM.allreduce(shares.sum()))

    monkeypatch.setattr(adapt, "estimate", estimate)
    with pytest.raises(ConvergenceError, match=cause):
        FractionalLaplacian(shape("square", 4), 0.5).adapt(1, 0.01, max_nodes=150)
