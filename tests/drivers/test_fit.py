"""Fits, against SciPy on a dense eigendecomposition."""

from functools import cache

import dolfinx
import numpy as np
import pytest
from oracles import Dense
from scipy.optimize import curve_fit
from support import COMM, domain_of, jittered, warns

from fracopt import ConvergenceError, Dirichlet, FractionalLaplacian, InputError, Sensors, fit_case
from fracopt.equations.stationary import StationaryEquation

pytestmark = pytest.mark.ranks
MESH, SIGMA = jittered(8), 1e-3
POINTS = np.random.default_rng(5).uniform(0.1, 0.9, (25, 2))


def source(x):
    return 30 * x[0] ** 2 * (1 - x[0]) * x[1] ** 2


@cache
def oracle():
    return Dense(*MESH)


def model(_, s, k):
    return k**-s * oracle().reader(POINTS) @ oracle().solve(s, source)


def readings(seed=0):
    return model(None, 0.4, 2.5) + SIGMA * np.random.default_rng(seed).standard_normal(len(POINTS))


def fit(values, sigma=SIGMA, s=(0.05, 1.5), unit=1.0, level=0.0):
    domain = domain_of(*MESH)
    k = dolfinx.fem.Constant(domain.mesh, 1.0)
    operator = FractionalLaplacian(domain, 0.8, diffusion=k, boundary=Dirichlet("all", level))
    sensors = Sensors(POINTS, level + unit * values, sigma and unit * sigma)
    result = operator.fit(lambda x: unit * source(x), sensors, {"s": s, "k": (k, 0.01, 100)})
    return result, operator, k


@pytest.mark.parametrize(
    ("sigma", "unit", "level"), [(SIGMA, 1, 0), (None, 1, 0), (SIGMA, 1e-9, 0), (SIGMA, 1, 1e4)]
)
@pytest.mark.slow
def test_values_errors_and_correlations(sigma, unit, level):
    spread = np.full(len(POINTS), SIGMA)
    best, covariance = curve_fit(model, POINTS[:, 0], readings(), (0.4, 2.5), spread, bool(sigma))
    errors = np.sqrt(covariance.diagonal())
    result, operator, k = fit(readings(), sigma, unit=unit, level=level)
    found = result.summary["fit"]
    np.testing.assert_allclose([found[n]["value"] for n in "sk"], best, rtol=1e-4)
    np.testing.assert_allclose([found[n]["standard_error"] for n in "sk"], errors, rtol=1e-3)
    assert found["s"]["correlations"]["k"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=1e-4
    )
    assert (operator.s, float(k.value)) == (found["s"]["value"], found["k"]["value"])
    assert result.summary["operator_applications"] <= 40
    again = operator.probe(operator.solve(lambda x: unit * source(x)), Sensors(POINTS))
    np.testing.assert_allclose(again, result.sensors["model"], rtol=1e-7)


@pytest.mark.slow
def test_a_value_at_its_bound():
    with warns("s ends at its bound, 0.6"):
        found = fit(readings(), 20 * SIGMA, s=(0.6, 1.5))[0].summary["fit"]
    assert found["s"]["at_bound"]
    assert not found["k"]["at_bound"]


def case(folder, **tables):
    path = folder / "probes.csv"
    if COMM.rank == 0:
        np.savetxt(path, np.c_[POINTS, readings()], delimiter=",", header="x,y,value", comments="")
    COMM.barrier()
    return {
        "mesh": {"shape": "square", "n": 8},
        "parameters": {"a": 1, "b": 2},
        "equation": {"s": 0.5, "source": "a*b*x^2*(1 - x)*y^2"},
        "sensors": {"file": path},
        "fit": {"s": [0.1, 0.9], "a": [0, 100]},
        "solver": {"estimate": False},
    } | tables


def test_parameters_of_the_source_need_no_new_assembly(folder, monkeypatch):
    built, original = [], StationaryEquation.__init__
    monkeypatch.setattr(StationaryEquation, "__init__", lambda *a: built.append(original(*a)))
    found = fit_case(case(folder), folder).summary["fit"]
    assert found["s"]["value"] == pytest.approx(0.4, abs=0.1)
    assert len(built) == 1


def test_parameters_that_the_data_cannot_tell_apart(folder):
    with warns("cannot tell a and b apart"):
        found = fit_case(case(folder, fit={"a": [0, 100], "b": [0, 100]})).summary["fit"]
    assert found["a"]["standard_error"] is None


def test_a_parameter_without_effect(folder):
    equation = {"s": 0.5, "source": "a + b*(x > 2)"}
    with warns("do not depend on b"):
        found = fit_case(case(folder, equation=equation, fit={"a": [0, 9], "b": [0, 9]})).summary
    assert found["fit"]["b"]["standard_error"] is None
    assert found["fit"]["a"]["standard_error"] > 0


def test_a_fit_that_has_not_settled(folder):
    with pytest.raises(ConvergenceError, match="not settled") as caught:
        fit_case(case(folder, solver={"max_iterations": 2}))
    assert not caught.value.result.converged


def test_a_failed_fit_gives_the_constants_back():
    domain = domain_of(*MESH)
    k = dolfinx.fem.Constant(domain.mesh, 1.0)
    operator = FractionalLaplacian(domain, 0.8, diffusion=k)

    def stop(entry):
        if entry["values"]["k"] != 1:
            raise RuntimeError("enough")

    with pytest.raises(RuntimeError, match="enough"):
        operator.fit(source, Sensors(POINTS, readings()), {"k": (k, 0.01, 9)}, callback=stop)
    assert k.value == 1


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"control": {"mu": 1}}, "needs a known source"),
        ({"adapt": {}, "solver": {}}, "one mesh"),
        ({"fit": {}}, "a table .fit."),
        ({"fit": {"c": [0, 1]}}, "fit.c is no order"),
        ({"fit": {"s": [0.9, 0.1]}}, "from a lower value"),
        ({"fit": {"s": [0.6, 0.9]}}, "starts at 0.5, outside"),
        ({"fit": {"s": 0.5}}, "must be a range"),
        ({"equation": {"s": 0.5, "source": "b"}}, "no formula uses it"),
        ({"equation": {"s": 0.5, "source": "a*b*c"}}, "'c' is unknown"),
        ({"parameters": {"pi": 3}}, "choose another name"),
    ],
)
def test_refusals(tables, message, folder):
    with pytest.raises(InputError, match=message):
        fit_case(case(folder, **tables))
