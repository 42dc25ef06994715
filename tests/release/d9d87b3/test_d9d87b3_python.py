"""Python programs written against the release. Never edit these to pass."""

import inspect
import json
import os
import signal
from functools import reduce
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import fracopt

HERE = Path(__file__).parent
CASES = HERE / "cases"
SIGNATURES = json.loads((HERE / "signatures.json").read_text())
FIGURES = json.loads((HERE / "figures.json").read_text())
WORLD = MPI.COMM_WORLD


def interval(cells):
    return dolfinx.mesh.create_unit_interval(WORLD, cells)


def at(operator, field, *places):
    return operator.probe(field, fracopt.Sensors([[x] for x in places]))


@pytest.mark.slow
@pytest.mark.ranks
def test_the_manuals_examples(folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec((HERE / "manual/python.py.txt").read_text(encoding="utf-8"), names)
    assert names["result"].converged


def test_public_names():
    assert {name.partition(".")[0] for name in SIGNATURES} <= set(fracopt.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    """A star marks an argument that was passed by keyword only, and `...` any default."""
    now = inspect.signature(reduce(getattr, name.split("."), fracopt)).parameters
    now = {key: parameter for key, parameter in now.items() if key != "self"}
    for place, released in enumerate(SIGNATURES[name]):
        key, _, default = released.lstrip("*").partition("=")
        assert now[key].kind is not inspect.Parameter.POSITIONAL_ONLY
        if not released.startswith("*"):
            assert list(now)[place] == key
            assert now[key].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD
        if default == "COMM_WORLD":
            assert now[key].default == MPI.COMM_WORLD
        elif default == "...":
            assert now[key].default is not inspect.Parameter.empty
        elif default:
            assert json.loads(json.dumps(now[key].default)) == json.loads(default)
    old = {released.lstrip("*").partition("=")[0] for released in SIGNATURES[name]}
    assert not [key for key in now.keys() - old if now[key].default is inspect.Parameter.empty]


def test_attributes_of_times_sensors_and_noise():
    time = fracopt.Time(2, 10, "x", 0.5, 3)
    assert (time.end, time.steps, time.initial, time.order, time.save_every) == (2, 10, "x", 0.5, 3)
    assert fracopt.WhiteNoise(7).seed == 7

    timed = fracopt.Sensors([[0.1], [0.2]], [1, 2], 0.5, radius=0.1, times=[0, 1])
    assert (list(timed.values), list(timed.times), timed.radius) == ([1, 2], [0, 1], 0.1)
    assert np.all(timed.sigma == 0.5)
    assert fracopt.Sensors([[0.1]]).values is None

    mesh = dolfinx.mesh.create_unit_square(WORLD, 2, 2)
    keywords = {"coordinates": ["a", "b"], "sigma": 0.25, "radius": 0.1}
    wells = fracopt.read_sensors(CASES / "wells.csv", mesh, "head", **keywords)
    assert (list(wells.points[1][:2]), wells.values[1], wells.radius) == ([0.55, 0.45], 0.082, 0.1)
    assert (wells.labels["well"][1], wells.times) == ("W2", None)
    assert np.all(wells.sigma == 0.25)


@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
def test_a_table_with_its_own_names_of_coordinates():
    mesh = dolfinx.mesh.create_unit_square(WORLD, 2, 2)
    depth = fracopt.read_field(CASES / "wells.csv", mesh, "depth", coordinates=["a", "b"])
    assert depth(np.array([[0.55], [0.45], [0]])) == pytest.approx([15])


@pytest.mark.ranks
def test_a_mesh_with_two_files_and_white_noise():
    files = {"facet_file": CASES / "walls.xdmf", "tags": ["material", "wall"]}
    domain = fracopt.read_mesh(CASES / "plate.xdmf", **files).refined()
    tagged = fracopt.FractionalLaplacian(
        domain, 0.7, diffusion={1: 1, 2: 10}, boundary=[fracopt.Neumann(5)]
    )
    matern = fracopt.FractionalLaplacian(
        dolfinx.mesh.create_unit_square(WORLD, 4, 4), 1, reaction=9
    )
    for name, state in (
        ("tagged", tagged.solve(1)),
        ("noise", matern.solve(fracopt.WhiteNoise(7))),
    ):
        peak = WORLD.allreduce(state.x.array.max(initial=0), MPI.MAX)
        assert peak == pytest.approx(FIGURES[name]["tight"]["state_max"], rel=3e-6)


def test_an_operators_arguments_can_be_assigned():
    mesh = interval(8)
    operator = fracopt.FractionalLaplacian(mesh, 0.5)
    changes = {"s": 0.7, "diffusion": "1 + x", "reaction": 2, "mass": "consistent"}
    changes |= {"method": "sinc", "sinc_step": 0.3, "preconditioner": "cholesky", "tolerance": 1e-9}
    for name, value in changes.items():
        setattr(operator, name, value)
        assert getattr(operator, name) == value
    operator.boundary = walls = [fracopt.Neumann("x > 0.5")]
    fresh = fracopt.FractionalLaplacian(mesh, boundary=walls, **changes)
    np.testing.assert_allclose(operator.solve(1).x.array, fresh.solve(1).x.array, rtol=3e-6)


def test_shift_apply_probe_and_update():
    mesh = interval(8)
    k = dolfinx.fem.Constant(mesh, 1.0)
    operator = fracopt.FractionalLaplacian(mesh, 0.5, diffusion=k, mass="consistent")
    # The interpolant of sin(πx) is an eigenvector of the discrete problem.
    mode = dolfinx.fem.Function(operator.function_space)
    mode.interpolate(lambda x: np.sin(np.pi * x[0]))
    root = (6 * 64 * (1 - np.cos(np.pi / 8)) / (2 + np.cos(np.pi / 8))) ** 0.5
    assert at(operator, operator.apply(mode), 0.5) == pytest.approx([root], rel=3e-6)
    assert at(operator, operator.solve(mode, 3), 0.5) == pytest.approx([1 / (root + 3)], rel=3e-6)
    assert at(operator, "2*x", 0.3, 0.9) == pytest.approx([0.6, 1.8])
    k.value = 4.0
    operator.update()
    assert at(operator, operator.solve(mode), 0.5) == pytest.approx([0.5 / root], rel=3e-6)


@pytest.mark.ranks
def test_a_source_in_time_with_readings_between_steps(folder):
    """The state is 1 + sin(3t)/3 everywhere, and is met within the error of the steps."""
    operator = fracopt.FractionalLaplacian(
        interval(4), 0.5, boundary=fracopt.Neumann("all"), transient=True
    )
    times, entries = np.array([0.33, 0.77]), []
    result = operator.evolve(
        lambda x, t: np.cos(3 * t) + 0 * x[0],
        fracopt.Time(1, 10, initial=1, save_every=4),
        folder,
        sensors=fracopt.Sensors([[0.3], [0.6]], times=times, labels={"well": ["A", "B"]}),
        callback=entries.append,
    )
    assert list(result.sensors["well"]) == ["A", "B"]
    assert result.sensors["model"] == pytest.approx(1 + np.sin(3 * times) / 3, abs=8e-3)
    assert [entry["step"] for entry in entries] == list(range(11))
    assert {"t", "state_l2", "state_max", "mass", "state"} <= set(entries[0])
    assert list(result.series.times) == pytest.approx([0, 0.4, 0.8, 1])
    assert len(result.series) == 4
    for index, time in enumerate(result.series.times):
        state = result.series[index]["state"].x.array
        np.testing.assert_allclose(state, 1 + np.sin(3 * time) / 3, atol=3e-3)
    for last in (result.series[-1]["state"], entries[-1]["state"]):
        np.testing.assert_allclose(last.x.array, result.state.x.array)
    assert operator.evolve(1, fracopt.Time(1, 2)).series is None


def test_a_problem_in_time_by_its_attributes():
    operator = fracopt.FractionalLaplacian(dolfinx.mesh.create_unit_square(WORLD, 4, 4), 0.6)
    problem = fracopt.ControlProblem(operator, 1, 0.01, time=fracopt.Time(2, 2), source="x")
    changes = {"time": fracopt.Time(1, 4, "x*y*(1 - x)"), "target": lambda x, t: t * (x[0] - 0.3)}
    changes |= {"final_target": "y*(1 - y)", "final_weight": 2, "sensors": None}
    changes |= {"lower": -0.2, "upper": "1 + t", "sparsity": 0.004}
    for name, value in changes.items():
        setattr(problem, name, value)
        assert getattr(problem, name) == value
    result = problem.solve()
    assert result.objective == pytest.approx(FIGURES["steering"]["tight"]["objective"], rel=3e-6)
    assert list(result.series.times) == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    for name in ("state", "control", "adjoint", "active_set"):
        np.testing.assert_allclose(result.series[-1][name].x.array, getattr(result, name).x.array)


def test_a_fit_keeps_its_values():
    mesh, points, entries = interval(8), [[0.15], [0.3], [0.5], [0.8]], []
    truth = fracopt.FractionalLaplacian(mesh, 0.7, diffusion=2)
    values = truth.probe(truth.solve("x"), fracopt.Sensors(points))
    k = dolfinx.fem.Constant(mesh, 1.0)
    operator = fracopt.FractionalLaplacian(mesh, 0.5, diffusion=k)
    ranges = {"s": (0.1, 1.5), "k": (k, 0.1, 10)}
    result = operator.fit(
        "x", fracopt.Sensors(points, values, 1e-4), ranges, callback=entries.append
    )
    assert (operator.s, float(k.value)) == pytest.approx((0.7, 2), rel=1e-3)
    assert result.summary["fit"]["k"]["value"] == pytest.approx(float(k.value))
    assert entries == result.summary["fit_history"]
    assert result.sensors["model"] == pytest.approx(values, abs=1e-5)


@pytest.mark.slow
def test_a_fit_in_time():
    mesh = interval(8)
    q, entries = dolfinx.fem.Constant(mesh, 1.9), []
    source = q * ufl.SpatialCoordinate(mesh)[0]
    fit = fracopt.FractionalLaplacian(mesh, 0.7).fit(
        source,
        fracopt.read_sensors(CASES / "curves.csv", mesh, sigma=0.001),
        {"s": (0.1, 1), "order": (0.2, 1), "q": (q, 0.5, 5)},
        time=fracopt.Time(1, 4, "4*x*(1 - x)", 0.7),
    )
    for result in (fit, fracopt.fit_case(CASES / "tracer.toml", callback=entries.append)):
        for name in ("s", "order", "q"):
            released = FIGURES["tracer"]["loose"][f"fit.{name}.value"]
            assert result.summary["fit"][name]["value"] == pytest.approx(released, rel=2e-3)
    assert entries == result.summary["fit_history"]


def test_estimates_and_adapting():
    """With s = 1 the state is x(1 − x)/2, and its nodal values are exact."""
    operator, entries = fracopt.FractionalLaplacian(interval(4), 1), []
    assert 0.5 < operator.estimate_error(1) / (1 / 16) < 2
    result = operator.adapt(1, 5e-3, callback=entries.append)
    assert result.estimate_error()["state"] <= 5e-3
    assert result.summary["state_l2"] == pytest.approx(120**-0.5, rel=1e-2)
    assert entries[-1]["nodes"] == result.summary["adapt_history"][-1]["nodes"] > 5
    assert result.state.function_space.mesh is result.domain.mesh is not operator.mesh
    with pytest.raises(fracopt.ConvergenceError) as failure:
        operator.adapt(1, 1e-6, max_nodes=12)
    assert not failure.value.result.converged

    problem = fracopt.ControlProblem(operator, 1, 0.01)
    coarse = problem.solve()
    estimate = coarse.estimate_error()
    assert coarse.summary["error_estimate"] == estimate
    larger = max(estimate["state"], estimate["control"])
    assert np.linalg.norm(coarse.error_indicator.x.array) == pytest.approx(larger, rel=1e-6)
    finer = problem.adapt(0.01).estimate_error()
    assert max(finer["state"], finer["control"]) <= 0.01 < larger


def test_a_result_plots_itself():
    result = fracopt.ControlProblem(fracopt.FractionalLaplacian(interval(4), 1), 1, 0.01).solve()
    assert result.plot().axes


def test_a_signal_leaves_a_checkpoint_in_time(folder):
    def stop(entry):
        if entry["step"] == 3:
            os.kill(os.getpid(), signal.SIGUSR1)

    with pytest.raises(KeyboardInterrupt):
        fracopt.solve_case(CASES / "heat.toml", folder, callback=stop)
    entries = []
    result = fracopt.solve_case(
        CASES / "heat.toml", folder, restart=folder, callback=entries.append
    )
    assert entries[0]["step"] >= 3
    assert result.summary["state_l2"] == pytest.approx(
        FIGURES["heat"]["tight"]["state_l2"], rel=3e-6
    )
    assert 0.008 < result.summary["error_estimate"]["state"] < 0.08
