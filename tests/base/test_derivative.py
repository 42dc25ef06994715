"""Derivatives of formulas, against central differences."""

import numpy as np
import pytest

from fracopt.base.derivative import derivative
from fracopt.base.formula import _FUNCTIONS, Formula

U = np.array([0.11, 0.37, 0.62, 0.83])
X = np.array([U[::-1], U**2, 0 * U])
CALLS = {1: "{}(0.2 + u*x)", 2: "{}(1 + u^2, 2*u + y)", 3: "{}(u^2, 0.1 + u/9, 0.3*u + x)"}
TEXTS = [
    *(
        CALLS[count or 3].format(name).replace("cosh(0.2", "cosh(1.2")
        for name, (_, count) in _FUNCTIONS.items()
    ),
    "u^3 - u",
    "-u/(1 + u)^s + (+u)*2^u - x^u + u^u",
    "where(u > 0.5 and not x > 2, u^2, -3*u)*(u < 0.7)",
    "x + 1",
    "+".join(f"u^{n}/{n}" for n in range(1, 200)),
]


@pytest.mark.parametrize("text", TEXTS, ids=lambda text: text[:30])
def test_against_differences(text):
    formula = Formula(text, "g", ["u"])

    def at(formula, u):
        return formula.with_values(X, {"u": u, "s": 0.4})

    expected = (at(formula, U + 1e-6) - at(formula, U - 1e-6)) / 2e-6
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(at(derivative(formula, "u"), U), expected, 1e-7, 1e-9)
