"""One set of poles serves many orders and reactions, and knows its own error."""

import numpy as np
import pytest

from fracopt.rules.fixed_poles import Extent, PowerFit, spaced_poles

EXTENT = Extent(highest=1e6, typical=5e5, dimension=2)
SPECTRUM = np.r_[0, np.geomspace(1e-3, EXTENT.highest, 20_001)]


def true_error(poles, fit, base, power):
    found = 1 / np.add.outer(SPECTRUM, poles) @ fit.weights
    exact, tail = ((1 + SPECTRUM / base) ** -each for each in (power, 1))
    return np.max(np.abs(found - exact) / (exact + 1e-6 * tail))


@pytest.mark.parametrize("power", [0.6, 1, 1.7, 2.5])
@pytest.mark.parametrize("base", [10, 70, 1e3])
def test_the_same_poles_serve_any_power_and_reaction(base, power):
    poles = spaced_poles(10, EXTENT, 6, 4)
    fit = PowerFit(poles, base, power, EXTENT)
    assert true_error(poles, fit, base, power) <= 1.5 * fit.error() <= 1e-4


def test_poles_that_cannot_serve_say_so():
    poles = spaced_poles(1e4, EXTENT, 4, 4)
    fit = PowerFit(poles, 0.1, 1.5, EXTENT)
    assert min(fit.error(), true_error(poles, fit, 0.1, 1.5)) > 1e-2
