"""The commands, keys and files that this release added. Never edit these to pass."""

import csv
import json
import runpy
import shutil
import sys
import tomllib
from pathlib import Path

import pytest

HERE = Path(__file__).parent
FIGURES = json.loads((HERE / "figures.json").read_text())
NO_ESTIMATE = "solver.estimate=false"
IN_TIME = "series.h5 time.csv time.png"
READINGS = "sensors.csv sensors.png"
FILES = {
    "heat": f"{IN_TIME} {READINGS}",
    "caputo": f"{IN_TIME} {READINGS}",
    "tracer": f"{IN_TIME} {READINGS}",
    "steering": IN_TIME,
    "wells": f"{READINGS} mu.png",
    "adapted": "adapt.png",
}
COLUMNS = {
    "heat": {"sensors.csv": "well x y t model", "time.csv": "t state_l2 state_max mass"},
    "tracer": {"sensors.csv": "x t value sigma model residual"},
    "steering": {"time.csv": "t state_l2 state_max mass control_l2"},
    "wells": {"sensors.csv": "well depth x y value sigma model residual"},
}
ENTRIES = {
    "heat": {"time_history": "t state_l2 state_max mass"},
    "tracer": {"fit_history": "values sensor_misfit"},
    "steering": {"time_history": "t state_l2 state_max mass control_l2"},
    "wells": {"mu_history": "mu sensor_misfit"},
    "adapted": {"adapt_history": "nodes cells error_estimate seconds"},
}


@pytest.fixture
def run(folder, monkeypatch):
    """Run `python -m fracopt` in this process, with `--set` for each change. Return its status."""
    monkeypatch.chdir(folder)

    def status(*words, changes=()):
        sets = [word for change in changes for word in ("--set", change)]
        monkeypatch.setattr(sys, "argv", ["fracopt", *map(str, words), *sets])
        with pytest.raises(SystemExit) as leaving:
            runpy.run_module("fracopt", run_name="__main__")
        return leaving.value.code

    return status


@pytest.fixture
def solved(run):
    """Solve or fit a case of this folder into `out`, and return the summary."""

    def summary_of(name, *changes, command="solve", restart=None):
        words = ["--restart", restart] if restart else []
        assert run(command, HERE / f"{name}.toml", "-o", "out", *words, changes=changes) == 0
        return summary("out")

    return summary_of


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def assert_figures(found, released, rel):
    """A name such as `fit.s.value` or `time_history.2.mass` leads into the summary."""
    for name, value in released.items():
        inner = found
        for key in name.split("."):
            inner = inner[int(key) if isinstance(inner, list) else key]
        assert inner == (pytest.approx(value, rel=rel) if isinstance(value, float) else value), name


def assert_released(found, name):
    """`loose` figures depend on a search, on an estimate or on adapted meshes."""
    assert_figures(found, FIGURES[name].get("tight", {}), 3e-6)
    assert_figures(found, FIGURES[name].get("loose", {}), FIGURES[name].get("within"))


def stored(name):
    Path(name).mkdir()
    for path in (HERE / "stored" / name).iterdir():
        shutil.copyfile(path, Path(name, path.name))  # without a read-only mode
    return name


@pytest.mark.parametrize("name", FIGURES)
def test_figures_files_and_columns(name, solved):
    changes = [] if name == "adapted" else [NO_ESTIMATE]
    found = solved(f"cases/{name}", *changes, command="fit" if name == "tracer" else "solve")
    assert found["converged"] is True
    assert_released(found, name)
    files = f"solution.xdmf solution.h5 solution.png summary.json {FILES.get(name, '')}"
    assert set(files.split()) <= {path.name for path in Path("out").iterdir()}
    for file, columns in COLUMNS.get(name, {}).items():
        assert set(columns.split()) <= set(rows(Path("out", file))[0])
    for key, inner in ENTRIES.get(name, {}).items():
        assert set(inner.split()) <= set(found[key][-1])
    if name == "adapted":
        assert max(found["error_estimate"]["state"], found["error_estimate"]["control"]) <= 0.08


@pytest.mark.slow
def test_tables_in_time_have_the_same_rows(solved):
    solved("cases/heat", NO_ESTIMATE)
    for file in ("sensors.csv", "time.csv"):
        released = rows(HERE / "stored/heat" / file)
        for now, then in zip(rows(Path("out", file)), released, strict=True):
            assert now.get("well") == then.pop("well", None)
            numbers = {key: float(value) for key, value in then.items()}
            assert {key: float(now[key]) for key in then} == pytest.approx(numbers, rel=3e-6)


def test_residuals_and_the_misfit(solved):
    found = solved("cases/wells", "control.mu=100", "sensors.radius=0.15")
    table = rows("out/sensors.csv")
    assert [row["well"] for row in table] == ["W1", "W2", "W3", "W4", "W5"]
    residuals = [float(row["model"]) - float(row["value"]) for row in table]
    assert [float(row["residual"]) for row in table] == pytest.approx(residuals)
    squares = sum((each / 0.004) ** 2 for each in residuals)
    assert (found["mu"], found["sensor_misfit"]) == pytest.approx((100, (squares / 5) ** 0.5))
    assert found["objective"] == pytest.approx(squares / 2 + 50 * found["control_l2"] ** 2)
    assert found["control_l2"] == pytest.approx(0.555253, rel=0.01)


def test_defaults(run):
    least = "[mesh]\nshape = 'interval'\nn = 4\n[equation]\ns = 1\n"
    Path("one.csv").write_text("x,value\n0.5,1\n")
    Path("timed.toml").write_text(least + "source = 1\n[time]\nend = 1\nsteps = 2\n")
    Path("sensed.toml").write_text(least + "[sensors]\nfile = 'one.csv'\n[control]\nmu = 1\n")
    Path("adapted.toml").write_text(least + "source = 1\n[adapt]\n")
    names = "timed", "sensed", "adapted"
    assert [run("solve", f"{name}.toml") for name in names] == [0, 0, 0]
    timed, sensed, adapted = (summary(f"results/{n}")["case"] for n in names)
    assert {"initial": 0, "order": 1, "save_every": 1}.items() <= timed["time"].items()
    sensors = {"name": None, "coordinates": None, "sigma": None, "radius": 0}
    assert sensors.items() <= sensed["sensors"].items()
    assert {"target": None, "final_target": 0, "final_weight": 0}.items() <= sensed[
        "control"
    ].items()
    assert sensed["solver"]["estimate"] == "auto"
    assert {"tolerance": 1e-3, "max_nodes": 2_000_000}.items() <= adapted["adapt"].items()
    residual = float(rows("results/sensed/sensors.csv")[0]["residual"])
    assert summary("results/sensed")["sensor_misfit"] == pytest.approx(abs(residual))


def test_the_estimate_can_be_asked_for_and_left_out(solved):
    for changes in ([], ["solver.estimate=true"]):
        found = solved("cases/tagged", *changes)
        assert 0.1 < found["error_estimate"]["state"] < 0.8
        assert found["seconds"]["estimate"] > 0
    found = solved("cases/tagged", NO_ESTIMATE)
    assert found["error_estimate"] is None
    assert found["not_estimated"]
    mesh = {"facet_file": "walls.xdmf", "tags": ["material", "wall"]}
    assert mesh.items() <= found["case"]["mesh"].items()


@pytest.mark.slow
def test_set_changes_a_parameter_and_solve_ignores_the_fit(solved):
    states = [
        solved("cases/tracer", NO_ESTIMATE, "time.initial=0", *more)
        for more in ([], ["parameters.q=3"])
    ]
    assert states[1]["case"]["parameters"] == {"q": 3}
    assert states[1]["state_l2"] == pytest.approx(2 * states[0]["state_l2"], rel=3e-6)


@pytest.mark.slow
def test_statuses(run):
    adapted, heat = HERE / "cases/adapted.toml", HERE / "cases/heat.toml"
    assert run("fit", heat) == run("info", "absent.msh") == 2
    assert run("solve", heat, changes=["time.steps=0"]) == 2
    assert run("solve", adapted, "-o", "out", changes=["adapt.max_nodes=30"]) == 3
    assert summary("out")["converged"] is False
    assert summary("out")["nodes"] <= 30


def test_info_on_files(run, capsys):
    cases = HERE / "cases"
    assert run("info", cases / "wells.csv") == 0
    assert "depth" in capsys.readouterr().out
    words = ["--facet-file", cases / "walls.xdmf", "--tags", "material"]
    assert run("info", cases / "plate.xdmf", *words) == 0
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("triangle", "material", "paint"))


@pytest.mark.slow
def test_restart_from_the_command_line(solved):
    assert_released(solved("cases/heat", NO_ESTIMATE, restart=stored("heat_stopped")), "heat")
    found = solved("cases/steering", NO_ESTIMATE, restart=stored("steering_stopped"))
    assert found["history"][0]["objective"] < 1.05 * found["objective"]
    assert_released(found, "steering")


@pytest.mark.slow
def test_a_study_in_time(run):
    Path("decay.toml").write_text(
        "[mesh]\nshape = 'interval'\nn = 8\n[equation]\ns = 0.5\n"
        "[time]\nend = 0.5\nsteps = 4\ninitial = 'sin(pi*x)'\n"
        "[exact]\nstate = 'exp(-pi*t)*sin(pi*x)'\n"
    )
    assert run("study", "decay.toml", "--levels", "2", "-o", "out") == 0
    assert float(rows("out/study.csv")[-1]["state_l2_rate"]) == pytest.approx(2, abs=0.15)


def test_the_template(run, solved):
    assert run("init") == 0
    now = tomllib.loads(Path("case.toml").read_text(encoding="utf-8"))
    for table, keys in tomllib.loads((HERE / "manual/template.toml").read_text()).items():
        assert keys.items() <= now[table].items()
    found = solved("manual/template", "mesh.n=12", NO_ESTIMATE)
    assert found["objective"] == pytest.approx(0.113169, rel=1e-4)


@pytest.mark.slow
def test_the_manuals_adaptive_run(solved):
    found = solved("manual/template", "mesh.n=8", "adapt.tolerance=1e-3")
    assert max(found["error_estimate"]["state"], found["error_estimate"]["control"]) <= 1e-3
    assert_figures(found, {"objective": 0.11105, "state_l2": 0.053607}, 2e-3)


def sizes(*smaller):
    return pytest.mark.parametrize(
        "changes",
        [[NO_ESTIMATE, *smaller], pytest.param([], marks=pytest.mark.slow)],
        ids=["smaller", "whole"],
    )


@sizes("mesh.n=16", "time.steps=10")
def test_the_manuals_plume(changes, solved):
    found = solved("manual/plume", *changes)
    assert found["time_history"][-1]["mass"] == pytest.approx(1.0472, rel=0.01 if changes else 1e-3)
    assert found["state_l2"] == pytest.approx(0.672996, rel=0.04 if changes else 5e-3)


@sizes("mesh.n=6")
def test_the_manuals_control_in_time(changes, solved):
    found = solved("manual/steering", *changes)
    assert found["objective"] == pytest.approx(0.0431245 if changes else 0.0327301, rel=1e-3)
    assert 0 < found["zero_fraction"] < 1
    assert found["active_fraction"] > 0


@pytest.mark.slow
def test_the_manuals_fit(solved):
    fit = solved("manual/aquifer", command="fit")["fit"]
    assert (fit["s"]["value"], fit["k"]["value"]) == pytest.approx((0.705219, 1.93687), rel=2e-3)
    errors = fit["s"]["standard_error"], fit["k"]["standard_error"]
    assert errors == pytest.approx((0.00937, 0.0965), rel=0.02)
    assert fit["s"]["correlations"]["k"] == pytest.approx(-0.993, abs=2e-3)


@pytest.mark.slow
def test_the_manuals_recovery(solved):
    found = solved("manual/recovery")
    assert found["noise_reached"] is True
    assert found["sensor_misfit"] == pytest.approx(1, rel=0.01)
    assert found["control_l2"] == pytest.approx(0.253449, rel=0.02)
