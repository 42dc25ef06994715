"""Convergence to known solutions, and on nested meshes."""

import csv

import numpy as np
import pytest
from scipy.optimize import brentq
from support import COMM, WAVE, domain_of, jittered

import fracopt
from fracopt.base.front import behind
from fracopt.case.study import run_study
from fracopt.case.tables.loading import load_case
from fracopt.mesh.corners import has_reentrant_corner

pytestmark = pytest.mark.ranks
SINES = "sin(pi*x)*sin(pi*y)"
# With u' + 2u = 0 at x = 1, sin(kx) is an eigenfunction.
K = brentq(lambda k: k * np.cos(k) + 2 * np.sin(k), 2, 3)
# The equation's keys, its boundary, an eigenfunction and its eigenvalue, and the lifting.
KNOWN = {
    "dirichlet": ({}, [], SINES, "2*pi^2", "0"),
    "order 1": ({"s": 1}, [], SINES, "2*pi^2", "0"),
    "order 1.7": ({"s": 1.7}, [], SINES, "2*pi^2", "0"),
    "reaction": ({"diffusion": 2, "reaction": 3}, [], SINES, "4*pi^2 + 3", "0"),
    "matrix": ({"diffusion": [[3, 0], [0, 0.5]]}, [], SINES, "3.5*pi^2", "0"),
    "varying": (
        {"diffusion": [["(1 + x)^2", 0], [0, 1]]},
        [],
        "sin(pi*log2(1 + x))/sqrt(1 + x)*sin(pi*y)",
        "0.25 + (pi/log(2))^2 + pi^2",
        "0",
    ),
    "two materials": (
        {"diffusion": {"x < 0.5": [[1, 0], [0, 1]], "x > 0.5": [[1 / 9, 0], [0, 1]]}},
        [],
        "where(x < 0.5, sin(pi*x), -sin(3*pi*(1 - x)))*sin(pi*y)",
        "2*pi^2",
        "0",
    ),
    "neumann": (
        {"reaction": 1},
        [{"where": "all", "type": "neumann"}],
        "cos(pi*x)*cos(pi*y)",
        "2*pi^2 + 1",
        "0",
    ),
    "mixed": (
        {},
        [{"where": "x < 1e-9", "type": "neumann"}],
        "cos(pi*x/2)*sin(pi*y)",
        "1.25*pi^2",
        "0",
    ),
    "robin": (
        {},
        [{"where": "x > 1 - 1e-9", "type": "robin", "coefficient": 2}],
        f"sin({K}*x)*sin(pi*y)",
        f"{K}^2 + pi^2",
        "0",
    ),
    "lifting": ({}, [{"where": "all", "value": "exp(x)*cos(y)"}], SINES, "2*pi^2", "exp(x)*cos(y)"),
}


@pytest.mark.parametrize("kind", KNOWN)
def test_state_converges_at_rate_2(kind):
    equation, boundary, mode, eigenvalue, lifting = KNOWN[kind]
    case = {
        "mesh": {"shape": "square", "n": 32},
        "equation": {"s": 0.6, "source": f"({eigenvalue})^s*{mode}"} | equation,
        "boundary": boundary,
        "exact": {"state": f"{mode} + {lifting}"},
    }
    finest = fracopt.study(case, 1)[-1]
    assert finest["state_l2_rate"] == pytest.approx(2, abs=0.05)
    assert finest["state_h1_rate"] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("scheme", ["p0", "variational"])
@pytest.mark.parametrize(("name", "n", "dimension"), [("square", 32, 2), ("cube", 8, 3)])
@pytest.mark.slow
def test_control_converges_to_a_known_optimum(scheme, name, n, dimension):
    mode = "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dimension])
    power, optimum = f"({dimension}*pi^2)^s", f"clip({mode}, 0.1, 0.6)"
    control = {"target": f"(1 + 0.1*{power})*{mode}", "mu": 0.1, "lower": 0.1, "upper": 0.6}
    case = {
        "mesh": {"shape": name, "n": n},
        "equation": {"s": 0.5, "source": f"{power}*{mode} - {optimum}"},
        "control": control | {"discretization": scheme},
        "exact": {"state": mode, "control": optimum},
    }
    finest = fracopt.study(case, 1)[-1]
    expected = {
        "control_l2": 1 if scheme == "p0" else 2,
        "postprocessed_l2": 2,
        "state_l2": 2,
        "state_hs": 1.5,
    }
    for error, rate in expected.items():
        assert finest[f"{error}_rate"] == pytest.approx(rate, abs=0.15)


@pytest.mark.parametrize("scheme", ["p0", "variational"])
@pytest.mark.draws
@pytest.mark.slow
def test_rates_against_the_finest_level(scheme, folder):
    control = {"target": WAVE, "mu": 0.1, "lower": -0.8, "upper": 0.8, "discretization": scheme}
    case = {"mesh": {"shape": "square", "n": 16}, "equation": {"s": 0.5}, "control": control}
    rows = fracopt.study(case, 3, folder)
    assert rows[1]["control_l2_rate"] == pytest.approx(1 if scheme == "p0" else 2, abs=0.15)
    assert rows[1]["postprocessed_l2_rate"] == pytest.approx(2, abs=0.15)
    assert rows[-1]["state_l2"] is None
    with (folder / "study.csv").open() as file:
        assert float(next(csv.DictReader(file))["state_l2"]) == rows[0]["state_l2"]
    assert (folder / "study.png").read_bytes().startswith(b"\x89PNG")


def test_error_norms_of_a_known_difference():
    case = {
        "mesh": {"shape": "square", "n": 8},
        "equation": {"s": 0.25},
        "exact": {"state": "x^2*y"},
    }
    errors = fracopt.solve_case(case).summary["errors"]
    l2, h1 = (1 / 15) ** 0.5, (1 / 15 + 4 / 9 + 1 / 5) ** 0.5
    assert errors == pytest.approx(
        {"state_l2": l2, "state_h1": h1, "state_hs": l2**0.75 * h1**0.25}
    )


def test_the_papers_stack_gives_the_same_errors_once_its_step_is_small():
    control = {"target": WAVE, "mu": 0.1, "lower": -0.8, "upper": 0.8}
    case = {"mesh": {"shape": "square", "n": 8}, "equation": {"s": 0.5}, "control": control}
    paper = {"method": "sinc", "sinc_step": 0.15, "optimizer": "blmvm"}
    fast, slow = (fracopt.study(case | {"solver": solver}, 1)[0] for solver in ({}, paper))
    for name in ("control_l2", "postprocessed_l2", "state_l2", "state_hs"):
        assert slow[name] == pytest.approx(fast[name], rel=1e-4)


def test_rates_are_not_inflated_by_the_reference():
    """On an interval the source 1 gives a layer, and the rate 2s + 1/2."""
    case = {"mesh": {"shape": "interval", "n": 64}, "equation": {"s": 0.25, "source": 1}}
    rates = [row["state_l2_rate"] for row in fracopt.study(case, 3)]
    assert rates == [None, pytest.approx(1, abs=0.02), pytest.approx(1, abs=0.02), None]


def run_short_study(tables):
    case = {"mesh": {"shape": "square", "n": 2}, "equation": {"s": 0.5, "source": SINES}}
    for name, table in tables.items():
        case[name] = case.get(name, {}) | table if isinstance(table, dict) else table
    return run_study(COMM, load_case(COMM, case), 1, None)


@pytest.mark.parametrize(
    ("cause", "tables"),
    [
        ("mixed", {"boundary": [{"where": "x < 0.6", "type": "neumann"}]}),
        ("Dirichlet value may jump", {"boundary": [{"where": "x < 1e-9", "value": 1}]}),
        ("diffusion may jump", {"equation": {"s": 1, "diffusion": {"x < 0.5": 1, "x > 0.5": 9}}}),
        ("diffusion may jump", {"equation": {"s": 1, "diffusion": "1 + (x < 0.3)"}}),
        ("diffusion vanishes", {"equation": {"s": 1, "diffusion": "x"}}),
        ("source causes a layer", {"equation": {"source": 1}}),
        ("source is not known", {"equation": {"s": 1, "source": "hypot(x - 0.3, y - 0.3)^-1.5"}}),
        ("source is not known", {"equation": {"source": lambda x: x[0]}}),
        ("lower causes a layer", {"control": {"target": SINES, "mu": 1, "lower": 0.1}}),
        ("region may jump", {"control": {"target": SINES, "mu": 1, "region": "x < 0.5"}}),
        ("nonlinear may jump", {"equation": {"s": 1, "nonlinear": {"x < 0.5": "u", "x > 0.5": 0}}}),
        ("exact.state", {"solver": {"degree": 2}}),
        ("re-entrant", {"mesh": {"shape": "lshape"}, "equation": {"s": 1}}),
    ],
)
@pytest.mark.slow
def test_no_rate_is_predicted_if_an_assumption_fails(cause, tables):
    study = run_short_study(tables)
    assert study.predicted_rates == {}
    assert cause in " ".join(study.failed_assumptions)


@pytest.mark.parametrize(
    ("rate", "tables"),
    [
        (1.6, {"equation": {"s": 0.05, "source": "min(0.25, x, 1 - x, y, 1 - y)"}}),
        (2, {"equation": {"s": 1, "source": "x < 0.3", "nonlinear": "u^3"}}),
        (
            2,
            {
                "equation": {"source": 1, "reaction": 1},
                "boundary": [{"where": "all", "type": "neumann"}],
            },
        ),
        (2, {"time": {"end": 1, "steps": 2, "initial": SINES}}),
        (3, {"solver": {"degree": 2}, "exact": {"state": f"(2*pi^2)^(-s)*{SINES}"}}),
        (2, {"control": {"target": WAVE, "mu": 0.1, "lower": -0.8, "upper": 0.8}}),
    ],
)
@pytest.mark.slow
def test_rate_is_predicted_if_the_assumptions_hold(rate, tables):
    assert run_short_study(tables).predicted_rates["state_l2"] == pytest.approx(rate)


@pytest.mark.parametrize("boxes", [False, True])
@pytest.mark.parametrize("dimension", [2, 3])
def test_reentrant_corners_are_found(dimension, boxes):
    points, cells = jittered(2, dimension, boxes)
    assert not has_reentrant_corner(behind(domain_of(points, cells)))
    points[:, 1] += 0.3 * points[:, 1] * np.abs(points[:, 0] - 0.5)
    assert has_reentrant_corner(behind(domain_of(points, cells)))
