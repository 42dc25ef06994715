"""The examples of this release's manual run, and its public signatures still accept its calls.

`figures.json` holds what the release computed for the cases in `manual/`.
"""

import inspect
import json
import os
import subprocess
import sys
import tomllib
from functools import reduce
from pathlib import Path

import pytest

import fracopt

RELEASE = Path(__file__).parent
MANUAL = RELEASE / "manual"
SIGNATURES = json.loads((RELEASE / "signatures.json").read_text())
FIGURES = json.loads((RELEASE / "figures.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")


def load_case(name):
    case = tomllib.loads((MANUAL / f"{name}.toml").read_text(encoding="utf-8"))
    if name == "tracer":  # upgrade step
        case["sensors"]["non_detects"] = "drop"
    return case


@pytest.mark.slow
@pytest.mark.ranks
@pytest.mark.parametrize("page", ["readme", "python", "nonlinear", "matrix_power"])
def test_python_examples(page, folder, monkeypatch):
    """The examples hold their own assertions."""
    monkeypatch.chdir(folder)
    exec((MANUAL / f"{page}.py.txt").read_text(encoding="utf-8"), {})


@pytest.mark.slow
def test_derivative_examples():
    """They switch a global tape on, so they get a process of their own."""
    subprocess.run([sys.executable, MANUAL / "derivatives.py.txt"], check=True, env=os.environ)


@pytest.mark.slow
@pytest.mark.parametrize("name", FIGURES)
def test_case_examples(name):
    case = load_case(name)
    case["solver"] = case.get("solver", {}) | {"estimate": False}
    summary = fracopt.solve_case(case).summary
    # Chosen steps are determined only up to `time.tolerance`.
    tolerance = 2 * case.get("time", {}).get("tolerance", 5e-6)
    assert {key: summary[key] for key in FIGURES[name]} == pytest.approx(FIGURES[name], tolerance)


@pytest.mark.slow
def test_automatic_degree_example():
    summary = fracopt.solve_case(load_case("degrees")).summary
    assert summary["degree"] > 1
    assert summary["error_estimate"]["state"] <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "documented"),
    [
        ("tracer", {"s": (0.751, 0.005), "k": (116.6, 3.3)}),
        ("soil", {"s": (1.179, 0.179), "range": (259, 50), "sd": (0.672, 0.078)}),
    ],
)
def test_fit_examples(name, documented, monkeypatch):
    """The mesher's version changes the mesh, so values hold to their documented standard errors."""
    monkeypatch.chdir(MANUAL)
    fitted = fracopt.fit_case(load_case(name) | {"solver": {"estimate": False}}).summary["fit"]
    for parameter, (value, standard_error) in documented.items():
        assert fitted[parameter]["value"] == pytest.approx(value, abs=standard_error)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature_accepts_released_calls(name):
    """`*` marks a keyword-only parameter, and `...` a default that is no literal."""
    current = inspect.signature(reduce(getattr, name.split("."), fracopt)).parameters
    current = {key: parameter for key, parameter in current.items() if key != "self"}
    required = {key for key, parameter in current.items() if parameter.default is parameter.empty}
    assert required <= {released.lstrip("*") for released in SIGNATURES[name]}
    for index, released in enumerate(SIGNATURES[name]):
        key, _, default = released.lstrip("*").partition("=")
        assert key in current
        if not released.startswith("*"):
            assert list(current)[index] == key
            assert current[key].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD
        if default not in ("", "..."):
            assert current[key].default == json.loads(default)
