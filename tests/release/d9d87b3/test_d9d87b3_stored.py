"""What the release has stored can be read, and its runs go on. Never edit these to pass.

The release wrote `stored/` from `cases/`, and `evolved` by the function `evolve` below. SIGUSR1
ended the runs in `*_stopped`. The pictures were left out. `stored.json` has what the results held
in memory when they were written. Neither can be made again by a later release.
"""

import json
import shutil
import tomllib
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fracopt

HERE = Path(__file__).parent
STORED = json.loads((HERE / "stored.json").read_text())
FIGURES = json.loads((HERE / "figures.json").read_text())
STOPPED_AT_STEP = 5
NODES_OF_THE_STOPPED_MESH = 68
WORLD = MPI.COMM_WORLD


@pytest.fixture
def copy(folder, monkeypatch):
    """Work among copies of the cases' files, and return a way to copy a stored run there."""
    monkeypatch.chdir(folder)

    def files(source, target):
        if WORLD.rank == 0:
            target.mkdir(exist_ok=True)
            for path in source.iterdir():
                shutil.copyfile(path, target / path.name)  # without a read-only mode
        WORLD.barrier()
        return target

    files(HERE / "cases", folder)
    return lambda name: files(HERE / "stored" / name, folder / name)


def slow(name):
    return pytest.param(name, marks=pytest.mark.slow)


def case(name, **changes):
    tables = tomllib.loads((HERE / "cases" / f"{name}.toml").read_text())
    return tables | {table: tables.get(table, {}) | keys for table, keys in changes.items()}


def evolve(end, steps, folder, **keywords):
    mesh = dolfinx.mesh.create_unit_interval(WORLD, 8)
    wall = fracopt.Dirichlet("x < 1e-9", lambda x, t: t + 0 * x[0])
    operator = fracopt.FractionalLaplacian(mesh, 0.4, boundary=[wall], transient=True)
    time = fracopt.Time(end, steps, initial="x*(1 - x)", save_every=2)
    probes = fracopt.Sensors([[0.3], [0.7]])
    return operator.evolve("1 + x", time, folder, sensors=probes, **keywords)


def forward(name, end, folder, **keywords):
    if name == "evolved":
        return evolve(end, 8 * end, folder, **keywords)
    tables = case(name, time={"end": end, "steps": 8 * end}, solver={"estimate": False})
    return fracopt.solve_case(tables, folder, **keywords)


def own(function):
    space = function.function_space
    count = space.dofmap.index_map.size_local
    return space.tabulate_dof_coordinates()[:count].T, function.x.array[:count]


def moments(function):
    """Sums that tie the values to their places, whatever the order of the nodes and cells."""
    (x, y, _), values = own(function)
    terms = values * np.exp(x + 0.37 * y), values**2 * (2 + np.sin(5 * x + 3 * y))
    return [WORLD.allreduce(float(each.sum())) for each in terms]


def assert_holds(found, released, where="", **tolerances):
    """What is found may have further keys."""
    if isinstance(released, dict):
        for key, each in released.items():
            assert_holds(found[key], each, f"{where}/{key}", **tolerances)
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for index, each in enumerate(released):
            assert_holds(found[index], each, f"{where}/{index}", **tolerances)
    elif isinstance(released, float):
        assert found == pytest.approx(released, **tolerances), where
    else:
        assert found == released, where


def contents(result, fields):
    found = {"fields": {name: moments(getattr(result, name)) for name in fields}}
    if result.series is not None:
        found["times"] = [float(time) for time in result.series.times]
        found["frames"] = [{n: moments(f) for n, f in frame.items()} for frame in result.series]
    if result.sensors is not None:
        found["sensors"] = {name: list(column) for name, column in result.sensors.items()}
    return found


def course(result):
    return contents(result, ["state"]) | {"time_history": result.summary["time_history"]}


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["heat", "caputo", "evolved", "tracer", "adapted", "steering"])
def test_a_result_is_loaded_whole(name, copy):
    result = fracopt.load_result(copy(name))
    assert_holds(contents(result, STORED[name]["fields"]), STORED[name], rel=1e-11, abs=1e-12)
    summary = json.loads((HERE / "stored" / name / "summary.json").read_text())
    del summary["format_version"]
    assert_holds(result.summary, summary, rel=1e-14, abs=0)
    assert result.converged
    assert (result.control is not None) == ("control" in STORED[name]["fields"])
    assert (result.series is not None) == ("times" in STORED[name])
    if summary["error_estimate"]:
        assert_holds(result.estimate_error(), summary["error_estimate"], rel=1e-14)


@pytest.mark.parametrize("name", STORED)
def test_fields_are_read_and_of_a_series_the_last(name, copy):
    path = copy(name) / "solution.xdmf"
    result = fracopt.load_result(path.parent)
    for field in {"state", "control", "adjoint"} & set(STORED[name]["fields"]):
        points, values = own(getattr(result, field))
        read = fracopt.read_field(path, result.state.function_space.mesh, field)
        np.testing.assert_allclose(read(points), values, atol=1e-10)


def test_a_loaded_series_can_be_saved_again(copy):
    fracopt.save_result(fracopt.load_result(copy("heat")), "again")
    found = contents(fracopt.load_result("again"), STORED["heat"]["fields"])
    assert_holds(found, STORED["heat"], rel=1e-11, abs=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["evolved", "heat", "caputo"])
def test_a_stopped_run_in_time_goes_on(name, copy):
    folder, entries = copy(f"{name}_stopped"), []
    result = forward(name, 1, folder, restart=folder, callback=entries.append)
    assert entries[0]["step"] in (STOPPED_AT_STEP, STOPPED_AT_STEP + 1)
    assert entries[-1]["step"] == 8
    summary = json.loads((HERE / "stored" / name / "summary.json").read_text())
    whole = STORED[name] | {"time_history": summary["time_history"]}
    whole["fields"] = {"state": whole["fields"]["state"]}
    for each in (result, fracopt.load_result(folder)):
        assert_holds(course(each), whole, rel=3e-6, abs=1e-8)
    assert not (folder / "checkpoint.h5").exists()


@pytest.mark.parametrize("name", [slow("evolved"), slow("heat"), "caputo"])
def test_a_finished_run_goes_on_to_a_later_end(name, copy):
    entries = []
    result = forward(name, 2, "later", restart=copy(name), callback=entries.append)
    assert entries[0]["step"] in (8, 9)
    assert list(result.series.times) == pytest.approx(np.linspace(0, 2, 9))
    assert_holds(course(result), course(forward(name, 2, "whole")), rel=3e-6, abs=1e-8)


def test_a_run_of_another_problem_does_not_go_on(copy):
    with pytest.raises(fracopt.InputError):
        fracopt.solve_case(case("heat", parameters={"k": 2}), restart=copy("heat_stopped"))


@pytest.mark.ranks
@pytest.mark.parametrize("name", [slow("steering"), "steering_stopped"])
def test_a_control_in_time_goes_on(name, copy):
    folder, least = copy(name), FIGURES["steering"]["tight"]["objective"]
    tables = case("steering", solver={"estimate": False})
    result = fracopt.solve_case(tables, folder, restart=folder)
    # Without a control the objective is 1.49 times the least.
    assert result.history[0]["objective"] < 1.05 * least
    assert result.objective == pytest.approx(least, rel=3e-6)
    found = contents(result, STORED["steering"]["fields"])
    assert_holds(found["fields"], STORED["steering"]["fields"], rel=1e-5, abs=1e-6)
    assert_holds(found["frames"][1:], STORED["steering"]["frames"][1:], rel=1e-5, abs=1e-5)
    assert not (folder / "checkpoint.h5").exists()


@pytest.mark.ranks
def test_an_adaptive_run_restarts_on_its_mesh(copy):
    """A run that began anew would meet this tolerance on the case's own mesh."""
    tables = case("adapted", adapt={"tolerance": 1})
    result = fracopt.solve_case(tables, restart=copy("adapted_stopped"))
    assert result.summary["nodes"] == NODES_OF_THE_STOPPED_MESH


@pytest.mark.slow
def test_an_adaptive_run_goes_on_to_its_tolerance(copy):
    folder = copy("adapted_stopped")
    summary = fracopt.solve_case("adapted.toml", folder, restart=folder).summary
    assert NODES_OF_THE_STOPPED_MESH in [each["nodes"] for each in summary["adapt_history"]]
    assert max(summary["error_estimate"]["state"], summary["error_estimate"]["control"]) <= 0.08
    assert_holds(summary, FIGURES["adapted"]["loose"], rel=FIGURES["adapted"]["within"])
    assert not (folder / "checkpoint.h5").exists()
