"""A fit's answer does not depend on its range, its start or an offset. SciPy's is the oracle."""

from functools import cache

import numpy as np
import pytest
from oracles import Dense
from scipy.optimize import curve_fit
from support import on_rank_0, warns

from fracopt import InputError, fit_case

pytestmark = pytest.mark.ranks
N, S, SIGMA = 16, 0.6, 1e-5
POINTS = np.linspace(0.1, 0.9, 7)[:, None]
TRUTH = {"a": 0.995, "k": 2.5, "c": 30.0, "b": 0.4}


@cache
def oracle():
    return Dense(np.linspace(0, 1, N + 1)[:, None], np.c_[np.arange(N), np.arange(1, N + 1)])


def model(a, k, c, b):
    dense = oracle()
    free = np.ix_(dense.free, dense.free)
    root = dense.used_mass.diagonal()[dense.free] ** -0.5
    values, vectors = np.linalg.eigh(
        root[:, None] * (k * dense.stiffness + c * dense.mass)[free] * root
    )
    modes, load = root[:, None] * vectors, dense.load(lambda x: a * (1 - 4 * (x[0] - b) ** 2))
    return dense.reader(POINTS)[:, dense.free] @ (modes * values**-S @ modes.T @ load[dense.free])


def fitted(folder, values, unknowns, offset=0.0):
    path = folder / "wells.csv"
    on_rank_0(lambda: np.savetxt(path, np.c_[POINTS, values], header="x value", comments=""))
    starts = {name: each[0] for name, each in unknowns.items()}
    source = f"a*(1 - 4*(x + ({offset} - b))^2)"
    case = {
        "mesh": {"shape": "interval", "n": N},
        "parameters": TRUTH | starts,
        "equation": {"s": S, "diffusion": "k", "reaction": "c", "source": source},
        "sensors": {"file": path, "sigma": SIGMA},
        "solver": {"estimate": False},
        "fit": {name: list(each[1:]) for name, each in unknowns.items()},
    }
    return fit_case(case).summary["fit"]


@pytest.mark.parametrize(
    ("unknowns", "offset"),
    [
        ({"a": (1, 0, 1e9)}, 0),
        ({"a": (2e-6, 0, 100)}, 0),
        ({"a": (0, -1e300, 1e300)}, 0),
        ({"a": (1e9, 0, 1e9)}, 0),
        ({"a": (0.995, 0.994, 0.996)}, 0),
        ({"k": (2e-6, 0, 100)}, 0),
        ({"k": (1e9, 0, 1e9)}, 0),
        ({"k": (100, -1e9, 1e9)}, 0),
        ({"b": (5e6, 5e6 - 100, 5e6 + 100)}, 5e6),
        ({"b": (5e6, 0, 1e7)}, 5e6),
        ({"a": (0, 0, 1e9), "c": (0, 0, 1e9)}, 0),
    ],
    ids=str,
)
def test_ranges_starts_and_offsets(unknowns, offset, folder):
    values = model(**TRUTH) + SIGMA * np.random.default_rng(0).standard_normal(len(POINTS))
    best, covariance = curve_fit(
        lambda _, *p: model(**TRUTH | dict(zip(unknowns, p, strict=True))),
        POINTS[:, 0],
        values,
        [TRUTH[name] for name in unknowns],
        np.full(len(POINTS), SIGMA),
        absolute_sigma=True,
    )
    found = fitted(folder, values, unknowns, offset)
    for name, value, error in zip(unknowns, best, covariance.diagonal() ** 0.5, strict=True):
        assert found[name]["value"] - offset == pytest.approx(value, abs=0.01 * error)
        assert found[name]["standard_error"] == pytest.approx(error, rel=1e-3)
        assert not found[name]["at_bound"]


def test_a_bound_of_zero_is_reached(folder):
    with warns("c ends at its bound, 0\\."):
        found = fitted(folder, model(**TRUTH | {"c": -0.002}), {"c": (30, 0, 1e9)})["c"]
    assert (found["value"], found["at_bound"]) == (0, True)


def test_a_best_fit_where_the_model_is_not_valid(folder):
    with pytest.raises(InputError, match=r"The fit came to c = -.* Narrow the ranges"):
        fitted(folder, model(**TRUTH | {"c": -5}), {"c": (1, -100, 100)})
