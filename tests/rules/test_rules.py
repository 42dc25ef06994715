import math
import runpy

import numpy as np
import pytest
from support import ROOT

from fracopt import ConvergenceError
from fracopt.rules.rational import rational_rule
from fracopt.rules.sinc import paper_step, sinc_rule

SHIFTS = runpy.run_path(ROOT / "demos/published.py")["SHIFTS"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_sinc_has_the_papers_number_of_systems(dimension):
    for n, row in SHIFTS[dimension].items():
        for s, split in zip((0.05, 0.5, 0.95), row, strict=False):
            assert sinc_rule(
                s, paper_step(dimension**0.5 / n), 1, 4 * dimension * n**2
            ).terms == sum(split)


@pytest.mark.parametrize("s", [0.01, 0.3, 0.99])
def test_merged_tails_equal_the_papers_sum(s):
    k, eigenvalues = 1 / math.log(300), np.geomspace(10, 1e6, 9)
    above, below = (math.ceil(math.pi**2 / (4 * each * k**2)) for each in (s, 1 - s))
    t = k * np.arange(-below, above + 1)
    terms = np.exp((1 - s) * t - np.logaddexp(t, np.log(eigenvalues)[:, None]))
    expected = k * math.sin(s * math.pi) / math.pi * terms.sum(axis=1)
    with np.errstate(all="raise"):
        np.testing.assert_allclose(sinc_rule(s, k, 1, 1e6)(eigenvalues), expected, rtol=1e-12)


@pytest.mark.parametrize("s", [1e-9, 0.001, 0.05, 0.5, 0.95, 0.999, 1 - 1e-9])
@pytest.mark.parametrize("ratio", [1, 300, 1e6, 1e13])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-8, 1e-11])
def test_rational_rule_meets_its_tolerance_everywhere(s, ratio, tolerance):
    lowest = 3e-5
    rule = rational_rule(s, lowest, lowest * ratio, tolerance)
    eigenvalues = np.geomspace(lowest, lowest * ratio, 10_007)
    error = np.abs(rule(eigenvalues) * eigenvalues**s - 1).max()
    assert error <= min(tolerance, 1.05 * rule.error + 1e-14)
    assert (rule.shifts > 0).all()
    assert (rule.weights > 0).all()


def test_rational_rule_is_short():
    assert rational_rule(0.5, 20, 2e6, 1e-8).terms <= 17


def test_unreachable_tolerance_raises():
    with pytest.raises(ConvergenceError, match="Raise the tolerance"):
        rational_rule(0.5, 1, 1e8, 1e-17)
