import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fracopt import InputError
from fracopt.base.formula import MAX_LENGTH, Formula

POINT = np.array([[0.3], [-0.7], [1.9]])


def value(text):
    return Formula(text, "source")(POINT, 0.25)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x^2", 0.18),
        ("-x**2", -0.09),
        ("2^3^2", 512),
        ("1 - 2 - 3 + 4", 0),
        ("SIN(Pi*S)^2", 0.5),
        ("0 < x < 0.2", 0),
        ("(x > 0) + (y < 0) - (not z > 0)", 2),
        ("x > 1 or y < 0 and z > 0", 1),
        ("y > 0 and sqrt(y) > 1", 0),
        ("where(y > 0, log(y), 1e-1)", 0.1),
        ("min(x, y, z) + max(x, 1) + clip(z, 0, 1.5) + abs(y)", 2.5),
        ("atan2(1, 1)*4 − π", 0),
        ("+".join(["x"] * 300), 90),
    ],
)
def test_meaning(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["9^9^9^9", "sqrt(y) > 0", "where(log(y) < 1, 1, 2)", "1" * 400])
def test_undefined_values_are_not_hidden(text):
    assert not math.isfinite(value(text))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "no meaning"),
        ("x.real", "not allowed"),
        ("x if y else z", "not allowed"),
        ("exec(x)", "no function"),
        ("sine(x)", "Did you mean 'sin"),
        ("t", "unknown"),
        ("2x", "operator is missing"),
        ("0,5", "decimals"),
        ("clip(x, 1)", "takes 3"),
        ("", "brackets"),
        ("-" * 3000 + "x", "nested"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("x" + " " * MAX_LENGTH, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_key_and_cause(text, cause):
    with pytest.raises(InputError, match=f"^source: .*{cause}"):
        value(text)


def _grow(children):
    binary = {
        "({} + {})": lambda a, b: a + b,
        "({} - {})": lambda a, b: a - b,
        "({}*{})": lambda a, b: a * b,
        "max({}, {})": max,
        "({} < {})": lambda a, b: float(a < b),
        "(cos({})^2/(2 + sin({})))": lambda a, b: np.cos(a) ** 2 / (2 + np.sin(b)),
    }
    return st.builds(
        lambda form, a, b: (form.format(a[0], b[0]), binary[form](a[1], b[1])),
        st.sampled_from(list(binary)),
        children,
        children,
    )


LEAVES = st.sampled_from([("x", 0.3), ("y", -0.7), ("z", 1.9), ("s", 0.25), ("pi", math.pi)])
NUMBERS = st.floats(-9, 9).map(lambda number: (f"({number!r})", number))


@given(st.recursive(LEAVES | NUMBERS, _grow, max_leaves=12))
def test_random_formulas_mean_what_they_say(pair):
    assert value(pair[0]) == pytest.approx(pair[1], rel=1e-9, abs=1e-9)


WORDS = [*"xs1.e()+-*/^,<=_ '[", "sin", "max", " and ", " not ", " in ", "lambda", "1j", "none"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS)).map("".join) | st.text())
def test_any_text_gives_a_number_or_an_input_error(text):
    try:
        result = value(text)
    except InputError as error:
        assert str(error).startswith("source: ")
    else:
        assert isinstance(result, float)


@pytest.mark.parametrize(
    "text",
    [
        "t",
        "x",
        "exp(-50*((x - 0.2 - t)^2 + (y - s)^2))",
        "where(0 < x < t and y > 0.3, x*t, max(x, y, t))",
    ],
)
def test_fixed_points_give_the_same_values(text):
    x, formula = np.random.default_rng(0).uniform(0, 1, (3, 50)), Formula(text, "f", ["t"])
    at, _ = formula.at_fixed_points(x, 0.4)
    for t in (0.0, 0.7):
        np.testing.assert_array_equal(at(t), formula(x, 0.4, t))
