"""The resolvent's rule, and the exponentials of Caputo's derivative."""

import numpy as np
import pytest

from fracopt.rules.kernel import Kernel, exponentials, horizon_of
from fracopt.rules.rational import rational_rule


@pytest.mark.parametrize("s", [1e-3, 0.05, 0.5, 0.9, 0.999, 1 - 1e-9, 1])
@pytest.mark.parametrize(("lowest", "highest"), [(3, 40), (10, 1e7), (1e-9, 1e4)])
def test_the_resolvent_for_any_shift(s, lowest, highest):
    eigenvalues = np.geomspace(lowest, highest, 5003)
    for shift in (
        1e-60,
        1e-9 * lowest**s,
        lowest**s,
        (lowest * highest) ** (s / 2),
        1e3 * highest**s,
        1e30,
    ):
        for tolerance in (1e-4, 1e-11):
            rule = rational_rule(s, lowest, highest, tolerance, shift)
            assert (
                np.abs(rule(eigenvalues) * (eigenvalues**s + shift) - 1).max() <= 1.05 * tolerance
            )
            assert (rule.shifts > 0).all()
            assert (rule.weights > 0).all()


@pytest.mark.parametrize("order", [1e-6, 0.1, 0.5, 0.9, 1 - 1e-9])
def test_exponentials_in_the_right_half_plane(order):
    z = (
        1e-4 + np.outer(np.geomspace(1e-6, 12, 400), np.exp(1j * np.linspace(0, np.pi / 2, 5)))
    ).ravel()
    assert np.abs(exponentials(order, 10_000)(z) * z**order - 1).max() < 2e-8


def test_the_memory_does_not_follow_the_steps():
    terms = [
        len(Kernel.spanning(0.5, 1.0, steps).rule.shifts) for steps in (1, 2000, 10_000, 10**7)
    ]
    assert terms[0] == terms[2] <= 40
    assert terms[3] <= 55
    assert horizon_of(10_001) >= 10_001
