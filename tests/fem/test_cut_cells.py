"""Integrals over cut cells, against divided differences (the Hermite-Genocchi formula)."""

from math import factorial

import numpy as np
import pytest
from support import domain_of

from fracopt.base.front import behind
from fracopt.fem.clipped import Clipped
from fracopt.fem.cutcells import cut_quadrature


def mean_of_positive_part(values, power):
    """Return the mean of max(f, 0)^power on a simplex, for distinct values of f at the corners."""
    d = len(values) - 1
    terms = [
        max(v, 0) ** (power + d) / np.prod(v - np.delete(values, i)) for i, v in enumerate(values)
    ]
    return sum(terms) * factorial(d) * factorial(power) / factorial(power + d)


def integrals(dimension, function):
    cells = behind(domain_of(np.eye(dimension + 1)[:, 1:], np.arange(dimension + 1)[None])).cells
    points = cut_quadrature(cells, cells.owned, function.kinks(cells.owned), 2)
    weights, z = points.weights * factorial(dimension), function.at(points)
    assert (weights >= 0).all()
    assert weights.sum() == pytest.approx(1, abs=1e-14)
    return weights, z


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("seed", range(12))
def test_clipped_and_shrunk_linear_functions(dimension, seed):
    random = np.random.default_rng(seed)
    f = 2 * random.standard_normal(dimension + 1)
    lower, upper = -random.uniform(0.1, 1, dimension + 1), random.uniform(0.1, 1, dimension + 1)
    t, part = 0.3 * (seed % 2), mean_of_positive_part
    weights, z = integrals(dimension, Clipped(f[None], t, lower[None], upper[None]))
    expected = part(f - t, 1) - part(f - t - upper, 1) - part(-f - t, 1) + part(lower - f - t, 1)
    assert weights @ z == pytest.approx(expected, abs=1e-11)

    weights, z = integrals(dimension, Clipped(f[None], t, None, np.full((1, dimension + 1), 0.5)))
    squares = part(f - t, 2) - part(f - t - 0.5, 2) - part(f - t - 0.5, 1) + part(-f - t, 2)
    assert weights @ z**2 == pytest.approx(squares, abs=1e-11)
    assert weights @ (z == 0.5) == pytest.approx(part(f - t - 0.5, 0), abs=1e-11)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([0, 1, -1], 1 / 6),
        ([0, 0, 1], 1 / 3),
        ([0, 0, 0], 0),
        ([0, 0, 1, -1], 1 / 8),
        ([1, 1, -1, -1], 3 / 16),
    ],
)
def test_kinks_through_corners(values, expected):
    f = np.array([values], float)
    weights, z = integrals(len(values) - 1, Clipped(f, 0, 0 * f))
    assert weights @ z == pytest.approx(expected, abs=1e-15)
