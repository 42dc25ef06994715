"""A fit by tangents finds what one by differences finds, and solves less often."""

import numpy as np
import pandas as pd
import pytest
from dolfinx import fem
from support import shape

import fracopt
from fracopt.drivers.fitting.least_squares import Fit

POINTS = pd.DataFrame(np.random.default_rng(0).uniform(0.05, 0.95, (30, 2)), columns=["x", "y"])
OPEN = {"where": "all", "type": "robin", "coefficient": 2}
# What the equation and the walls make of the parameter k.
PLACES = {
    "matrix": ({"diffusion": [["k", 0.2], [0.2, "1 + k*x"]]}, []),
    "regions": ({"diffusion": {"all": 1, "x < 0.5": "k"}, "reaction": "k^2"}, []),
    "a jump in the source": ({"source": "1 + (x < k/4)"}, []),
    "nonlinear": ({"nonlinear": "10*k*u^3"}, []),
    "walls": ({}, [OPEN | {"coefficient": "k", "value": "s"}, {"where": "x < 1e-9", "value": "k"}]),
}


@pytest.mark.ranks
@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.slow
def test_values_and_standard_errors_are_those_of_differences(place, monkeypatch):
    equation, walls = PLACES[place]
    case = {"mesh": {"shape": "square", "n": 8}, "boundary": walls, "solver": {"estimate": False}}
    case |= {"equation": {"s": 0.7, "source": 3} | equation, "parameters": {"k": 1.7}}
    clean = fracopt.solve_case(case | {"probes": {"file": POINTS}}).probes["model"]
    readings = POINTS.assign(value=clean + 1e-3 * np.cos(np.arange(30.0) ** 2), sigma=1e-3)
    case |= {"sensors": {"file": readings}, "fit": {"s": [0.1, 1], "k": [0.5, 3]}}
    case["parameters"]["k"], case["equation"]["s"] = 1.2, 0.5

    def fitted():
        solves.clear()
        return fracopt.fit_case(case).summary["fit"], len(solves)

    solves, solve = [], Fit._point
    monkeypatch.setattr(Fit, "_point", lambda *given: solves.append(1) or solve(*given))
    by_tangents, fewer = fitted()
    monkeypatch.setattr(Fit, "_has_tangents", False)
    by_differences, more = fitted()
    assert fewer < 0.45 * more
    for name, expected in by_differences.items():
        error = expected["standard_error"]
        assert by_tangents[name]["value"] == pytest.approx(expected["value"], abs=0.01 * error)
        assert by_tangents[name]["standard_error"] == pytest.approx(error, rel=1e-3)


@pytest.mark.ranks
def test_a_value_that_no_site_shows_is_still_found():
    square = shape("square", 6).mesh
    level, space = fem.Constant(square, 2.0), fem.functionspace(square, ("Lagrange", 1))
    left = fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9)
    boundary = [fracopt.Neumann("all"), fem.dirichletbc(level, left, space)]
    operator, places = fracopt.FractionalLaplacian(space, 0.6, boundary=boundary), POINTS.to_numpy()
    readings = fracopt.Sensors(places, operator.probe(operator.solve(1), fracopt.Sensors(places)))
    level.value, operator.s = 1, 0.4
    operator.fit(1, readings, {"s": (0.1, 1), "level": (level, 0, 5)}, estimate=False)
    assert [operator.s, float(level.value)] == pytest.approx([0.6, 2], rel=1e-6)


@pytest.mark.ranks
def test_a_constant_that_a_coefficients_callable_reads():
    k = fem.Constant(square := shape("square", 6).mesh, 2.0)
    operator = fracopt.FractionalLaplacian(square, 0.6, diffusion=lambda x: 1 + k.value * x[0])
    places = POINTS.to_numpy()
    readings = fracopt.Sensors(places, operator.probe(operator.solve(k), fracopt.Sensors(places)))
    k.value = 1
    operator.fit(k, readings, {"k": (k, 0.1, 5)}, estimate=False)
    assert float(k.value) == pytest.approx(2, rel=1e-6)
