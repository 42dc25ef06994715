"""The mesh's and the steps' effect on fitted values, from readings of the continuous problem."""

from contextlib import nullcontext

import dolfinx
import numpy as np
import pytest
import ufl
from continuum import unit_source
from support import COMM, on_rank_0, shape, summary_of, warns

from fracopt import FractionalLaplacian, Sensors, Time, WhiteNoise
from fracopt.cli import main

pytestmark = pytest.mark.ranks
RANGE = {"s": (0.1, 1)}


def wells(dimension, sigma=1e-5, s=0.7):
    points = np.random.default_rng(2).uniform(0.15, 0.85, (12, dimension))
    return Sensors(points, unit_source(points.T, s, dimension), sigma)


def assert_near_the_shift(fitted, truth):
    assert 0.5 < fitted["discretization_error"] / abs(fitted["value"] - truth) < 2


@pytest.mark.parametrize(
    ("name", "n", "dimension", "sigma"),
    [
        ("interval", 6, 1, 2e-3),
        pytest.param("cube", 4, 3, None, marks=pytest.mark.slow),
        ("square", 6, 2, None),
    ],
)
def test_a_coarse_mesh(name, n, dimension, sigma):
    entries, operator = [], FractionalLaplacian(shape(name, n), 0.5)
    with warns("The mesh moves the fitted s by about .* Use a finer mesh\\."):
        result = operator.fit(1, wells(dimension, sigma), RANGE, callback=entries.append)
    assert_near_the_shift(result.summary["fit"]["s"], 0.7)
    assert entries == result.summary["fit_history"]


@pytest.mark.parametrize(("n", "sigma"), [(6, 0.1), (64, None)], ids=["noise", "too small"])
def test_an_error_that_does_not_matter_is_given_without_a_warning(n, sigma):
    operator = FractionalLaplacian(shape("interval", n), 0.5)
    assert_near_the_shift(operator.fit(1, wells(1, sigma), RANGE).summary["fit"]["s"], 0.7)


def test_a_constant_in_an_expression():
    mesh = dolfinx.mesh.create_unit_interval(COMM, 8)
    q, x = dolfinx.fem.Constant(mesh, 1.0), np.linspace(0.1, 0.9, 9)
    sensors = Sensors(x, 3e6 * (4 * np.pi**2) ** -0.7 * np.sin(2 * np.pi * x), 5e3)
    source = q * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(mesh)[0])
    with warns("moves the fitted q"):
        result = FractionalLaplacian(mesh, 0.7).fit(source, sensors, {"q": (q, 0, 1e9)})
    assert_near_the_shift(result.summary["fit"]["q"], 3e6)
    assert float(q.value) == result.summary["fit"]["q"]["value"]


@pytest.mark.slow
def test_correlated_values():
    mesh = dolfinx.mesh.create_unit_interval(COMM, 8)
    k, sensors = dolfinx.fem.Constant(mesh, 1.5), wells(1, None, s=0.3)
    operator = FractionalLaplacian(mesh, 0.5, diffusion=k)
    with warns("moves the fitted s .*, and k by"):
        fitted = operator.fit(1, sensors, RANGE | {"k": (k, 0.01, 100)}).summary["fit"]
    assert_near_the_shift(fitted["s"], 0.3)
    assert_near_the_shift(fitted["k"], 1)


@pytest.mark.parametrize(
    "times", [[0.01, 0.03, 0.05], [0.2, 0.4, 0.6, 0.8]], ids=["in the first step", "at step ends"]
)
@pytest.mark.slow
def test_too_few_steps_are_subdivided(times):
    values = np.exp(-(np.pi**1.4) * np.array(times)) + 5e-5 * (-1) ** np.arange(len(times))
    sensors = Sensors(np.full(len(times), 0.5), values, 1e-4, times=times)
    operator = FractionalLaplacian(shape("interval", 16), 0.5, degree=2)
    result = operator.fit(0, sensors, RANGE, time=Time(0.8, 4, "sin(pi*x)"))
    assert result.summary["fit"]["s"]["value"] == pytest.approx(0.7, rel=1e-3)


@pytest.mark.parametrize("obstacle", ["white noise", "cell size", "memory"])
def test_the_fit_outlives_its_estimate(obstacle, monkeypatch):
    mesh = dolfinx.mesh.create_unit_interval(COMM, 8)
    source = {"white noise": WhiteNoise(1), "cell size": ufl.CellDiameter(mesh)}.get(obstacle, 1)
    if obstacle == "memory":
        monkeypatch.setattr("fracopt.drivers.accuracy.reference_mesh.cells_that_fit", lambda *_: 10)
    truth, points = FractionalLaplacian(mesh, 0.7), wells(1).points
    sensors = Sensors(points, truth.probe(truth.solve(source), Sensors(points)), 1e-4)
    with warns("one sample of white noise") if obstacle == "white noise" else nullcontext():
        fitted = FractionalLaplacian(mesh, 0.5).fit(source, sensors, RANGE).summary["fit"]["s"]
    assert fitted["value"] == pytest.approx(0.7, rel=1e-6)
    assert fitted["discretization_error"] is None


@pytest.mark.parametrize("estimate", ["false", "auto"])
def test_the_command_prints_it(estimate, folder, capsys):
    sensors = wells(1)
    rows = np.c_[sensors.points, sensors.values]
    text = "[mesh]\nshape = 'interval'\nn = 6\n[equation]\ns = 0.5\nsource = 1\n"
    text += "[sensors]\nfile = 'wells.csv'\nsigma = 0.1\n[fit]\ns = [0.1, 1]\n"
    on_rank_0(lambda: np.savetxt(folder / "wells.csv", rows, header="x value", comments=""))
    on_rank_0(lambda: (folder / "case.toml").write_text(text))
    words = ["fit", str(folder / "case.toml"), "-o", str(folder)]
    assert main([*words, "--set", f"solver.estimate={estimate}"]) == 0
    fitted = summary_of(folder)["fit"]["s"]
    if estimate == "auto":
        assert_near_the_shift(fitted, 0.7)
    said = f"{fitted['discretization_error']:.2g}" if estimate == "auto" else "not estimated"
    assert (f"; discretization error {said}\n" in capsys.readouterr().out) == (COMM.rank == 0)
