"""The features of a control problem, and the comparison with a dense optimum."""

import numpy as np
import pytest
from support import values_at

BOX = {"lower": -0.8, "upper": 0.8}


def target(x):
    return 12 * x[0] * (1 - x[0]) * (x[1] - 0.4)


FEATURES = {
    "free": {},
    "box": BOX,
    "one-sided": {"upper": 0.3},
    "zero excluded": {"lower": 0.2, "upper": 0.9, "sparsity": 0.01},
    "varying bounds": {"lower": lambda x: -(x[0] ** 2), "upper": lambda x: x[0] * x[1]},
    "pinned": {"lower": lambda x: -1.0 * (x[0] > 0.5), "upper": lambda x: 1.0 * (x[0] > 0.5)},
    "sparse": BOX | {"sparsity": 0.05},
    "region": {"region": lambda x: x[0] < 0.5, "lower": 0.1},
    "observe": {"observe": lambda x: x[1] > 0.6, "source": lambda x: x[0]},
    "together": {
        "lower": lambda x: -1 - x[0],
        "upper": 2,
        "sparsity": 0.02,
        "region": lambda x: x[0] + x[1] > 0.6,
        "observe": lambda x: x[0] < 0.7,
        "source": lambda x: -x[1],
    },
}


def check(result, oracle, control, objective, exact_zeros=False):
    found = values_at(result.control, oracle.midpoints)
    assert result.converged
    assert result.objective == pytest.approx(objective, rel=1e-7)
    distance = np.sqrt(oracle.volumes @ (found - control) ** 2)
    assert distance <= 2e-6 * np.sqrt(oracle.volumes @ control**2)
    if exact_zeros:
        assert 0 < (control == 0).sum() < len(control)
        np.testing.assert_array_equal(found == 0, control == 0)


def gradient_of(reduced, iterate):
    return iterate.control.projected_gradient(reduced.space.read(iterate.adjoint), reduced.mu)
