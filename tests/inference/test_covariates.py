"""Covariates that the mesh does not resolve. Noise-free values determine the trend exactly."""

import numpy as np
import pandas as pd
import pytest
import ufl
from dolfinx import fem
from scipy import special
from support import domain_of, jittered, values_at

from fracopt import (
    FractionalLaplacian,
    InputError,
    Neumann,
    Prior,
    Sensors,
    fit_case,
    read_sensors,
    solve_case,
)

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore:.*(of a wall|Such probes)")]
POINTS = np.random.default_rng(0).uniform(0.2, 0.8, (20, 2))
ALTITUDES = np.random.default_rng(1).uniform(100, 900, 20).round()
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "altitude": ALTITUDES})
TREND = ["1", {"column": "altitude"}]


def infer_trend(domain, covariate, sensors, probes):
    prior = Prior(0.3, 1, trend=["1", covariate], rank=0)
    operator = FractionalLaplacian(domain, 1, boundary=Neumann("all"), prior=prior)
    return operator.infer(sensors, probes=probes)


def create_case(sensors, probes):
    return {
        "mesh": {"shape": "square", "n": 6},
        "equation": {"s": 1},
        "boundary": [{"where": "all", "type": "neumann"}],
        "sensors": {"file": sensors, "sigma": 0.1},
        "probes": {"file": probes},
        "prior": {"range": 0.3, "sd": 1, "trend": TREND},
    }


@pytest.mark.parametrize("kind", ["callable", "regions", "function", "ufl", "formula"])
def test_field_is_evaluated_at_the_points(kind):
    domain = domain_of(*jittered(4))
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 4)))
    function.interpolate(lambda x: x[0] ** 4)
    covariate = {
        "callable": lambda x: x[0] ** 4,
        "regions": {"all": "x^4", "x < 0.5": function},
        "function": function,
        "ufl": ufl.SpatialCoordinate(domain.mesh)[0] ** 4,
        "formula": "x^4",
    }[kind]
    values = 3 + 50 * POINTS[:, 0] ** 4
    sensors = Sensors(POINTS[:12], values[:12], 0.1)
    result = infer_trend(domain, covariate, sensors, Sensors(POINTS[12:]))
    np.testing.assert_allclose(result.probes["model"], values[12:], 1e-9)


def test_field_is_averaged_over_a_radius():
    values = 3 + np.sin(30 * POINTS[:, 0]) * 2 * special.j1(1.5) / 1.5
    sensors = Sensors(POINTS[:12], values[:12], 0.1, radius=0.05)
    result = infer_trend(domain_of(*jittered(4)), "sin(30*x)", sensors, Sensors(POINTS[12:]))
    np.testing.assert_allclose(result.probes["model"], 3 + np.sin(30 * POINTS[12:, 0]), atol=0.03)


@pytest.mark.filterwarnings("ignore:.*at the same points")
def test_column_in_a_case_and_in_python():
    table = TABLE.assign(temperature=20 - 0.0065 * ALTITUDES)
    # The last two probes share a location with another, and lie outside the mesh.
    probes = pd.concat(
        [TABLE[12:], TABLE[12:14].assign(altitude=[0, np.nan], x=[POINTS[12, 0], 5])]
    )
    points, cells = jittered(4)
    domain = domain_of(points, cells)
    sensors = read_sensors(table[:12], domain, "temperature", sigma=0.1)
    labelled = Sensors(probes[["x", "y"]], labels={"altitude": probes["altitude"]})
    in_python = infer_trend(domain, TREND[1], sensors, labelled)
    for result in (solve_case(create_case(table[:12], probes)), in_python):
        np.testing.assert_allclose(result.probes["model"], 20 - 0.0065 * probes["altitude"])
        metrics = result.summary["trend"]["column altitude"]
        assert metrics["value"] == pytest.approx(-0.0065)
        assert metrics["map_value"] == pytest.approx(ALTITUDES[:12].mean())
    np.testing.assert_allclose(values_at(in_python.state, points), table["temperature"][:12].mean())


def test_replicates_with_different_columns_match_a_perturbed_layout():
    """Moving one sensor by a rounding error separates the replicates' matrices in any case."""
    table = TABLE.assign(value=np.sin(ALTITUDES), year=[2019] * 10 + [2020] * 10)
    table.loc[10:, ["x", "y"]] = POINTS[:10]
    moved = table.assign(x=table["x"] + 1e-12 * (table["year"] - 2019))
    cases = [create_case(sensors, TABLE) for sensors in (table, moved)]
    first, second = (
        solve_case(case | {"sensors": case["sensors"] | {"replicates": "year"}}) for case in cases
    )
    np.testing.assert_allclose(first.probes["sd"], second.probes["sd"], 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
def test_fit_with_a_column_restarts(folder):
    table = TABLE.assign(value=np.sin(9 * POINTS[:, 0]) - 0.0065 * ALTITUDES)
    case = create_case(table, TABLE) | {"fit": {"sd": [0.1, 10]}}
    fitted, restarted = fit_case(case, folder).summary, solve_case(case, restart=folder).summary
    assert fitted["trend"]["column altitude"]["value"] == pytest.approx(-0.0065, abs=5e-4)
    assert restarted["log_likelihood"] == pytest.approx(fitted["log_likelihood"])


def test_missing_columns_and_values_are_refused():
    table = TABLE.assign(value=1.0)
    for sensors, probes, message in [
        (table, TABLE[["x", "y"]], "altitude"),
        (table.assign(altitude=[np.nan, *ALTITUDES[1:]]), TABLE, "needs a number in the column"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_case(create_case(sensors, probes))
    with pytest.raises(InputError, match="'altitude', which the sensors lack"):
        infer_trend(domain_of(*jittered(4)), TREND[1], Sensors(POINTS, ALTITUDES, 1), None)
    with pytest.raises(InputError, match=r"trend\.column must be the name"):
        Prior(1, 1, trend={"column": 3})
