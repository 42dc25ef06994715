"""The commands, their flags, statuses and files, as released. Never edit these to pass."""

import csv
import json
import os
import runpy
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest

HERE = Path(__file__).parent
CASE = str(HERE / "template_case.toml")
SMALL = ["--set", "mesh.n=6"]
STATE_KEYS = """format_version case versions converged nodes cells ranks h state_l2 state_max
    iterations history operator_applications method optimizer preconditioner shifts rule_error
    amg_setups seconds"""
CONTROL_KEYS = """objective control_l2 active_fraction zero_fraction optimality control_error_bound
    errors"""
INNER_KEYS = {
    "versions": "fracopt dolfinx basix ufl mpi4py numpy scipy petsc mpi python",
    "shifts": "total krylov preconditioned",
    "seconds": "total mesh assembly solve errors output",
    "errors": "state_l2 state_h1 state_hs control_l2 postprocessed_l2",
    "case": "mesh equation boundary control solver exact",
}
DEFAULTS = {
    "mesh": {"shape": "interval", "n": 64, "refine": 0},
    "equation": {"s": 0.5, "source": 0, "diffusion": 1, "reaction": 0},
    "control": {"target": 1, "mu": 1, "lower": None, "upper": None, "discretization": "p0"}
    | {"sparsity": 0, "region": None, "observe": None},
    "solver": {"method": "auto", "optimizer": "auto", "preconditioner": "auto", "mass": "lumped"}
    | {"tolerance": 1e-8, "sinc_step": None, "max_iterations": 1000, "stopping": "relative"}
    | {"gradient_tolerance": 1e-6, "checkpoint_seconds": 2},
}
CHOICES = {
    "mesh.shape": "interval square cube disk lshape",
    "control.discretization": "p0 variational",
    "solver.method": "auto rational sinc",
    "solver.optimizer": "auto newton bqnls blmvm",
    "solver.preconditioner": "auto gamg cholesky",
    "solver.mass": "lumped consistent",
    "solver.stopping": "relative paper",
}


@pytest.fixture
def run(folder, monkeypatch):
    """Run `python -m fracopt` in this process, and return its exit status."""
    monkeypatch.chdir(folder)

    def status(*words):
        monkeypatch.setattr(sys, "argv", ["fracopt", *words])
        with pytest.raises(SystemExit) as leaving:
            runpy.run_module("fracopt", run_name="__main__")
        return leaving.value.code

    return status


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_init_info_version_and_help(run, capsys):
    assert run("init") == run("init", "other") == run("info") == 0
    assert Path("case.toml").exists()
    assert run("solve", "other.toml", *SMALL) == 0
    assert summary("results/other")["converged"] is True
    assert run("--version") == run("--help") == 0
    assert "hypre" in capsys.readouterr().out
    assert callable(entry_points(group="console_scripts")["fracopt"].load())


def test_files_and_keys_of_a_control_problem(run):
    assert run("solve", str(HERE / "every_key.toml"), "--output", "out") == 0
    files = {"solution.xdmf", "solution.h5", "solution.png", "summary.json"}
    assert files <= {path.name for path in Path("out").iterdir()}
    found = summary("out")
    assert {*STATE_KEYS.split(), *CONTROL_KEYS.split()} <= set(found)
    for key, inner in INNER_KEYS.items():
        assert set(inner.split()) <= set(found[key])
    assert {"iteration", "objective", "optimality"} <= set(found["history"][0])


def test_keys_of_a_state_solve(run):
    assert run("solve", str(HERE / "mesh_file.toml"), "-o", "out") == 0
    assert set(STATE_KEYS.split()) <= set(summary("out"))
    assert (summary("out")["optimizer"], summary("out")["history"]) == (None, [])


def test_defaults(run):
    text = "[mesh]\nshape = 'interval'\n[equation]\ns = 0.5\n[control]\ntarget = 1\nmu = 1\n"
    Path("least.toml").write_text(text)
    assert run("solve", "least.toml") == 0
    case = summary("results/least")["case"]
    for table, defaults in DEFAULTS.items():
        assert defaults.items() <= case[table].items()


@pytest.mark.parametrize("key", CHOICES)
@pytest.mark.slow
def test_choices(key, run):
    table, name = key.split(".")
    for word in CHOICES[key].split():
        assert run("solve", CASE, "-o", "out", "--set", "mesh.n=3", "--set", f"{key}={word}") == 0
        assert summary("out")["case"][table][name] == word


def test_set(run):
    changes = ["Equation.S=.25", "control.target=x*y", f"mesh.file='{HERE / 'triangles.msh'}'"]
    changes += ["boundary.where=all", "boundary.2.where=floor", "boundary.2.value=1"]
    changes += ["equation.diffusion={soft = 1, hard = 2}"]
    assert run("solve", CASE, "-o", "out", *(w for each in changes for w in ("--set", each))) == 0
    case = summary("out")["case"]
    assert (case["equation"]["s"], case["control"]["target"]) == (0.25, "x*y")
    assert [entry["value"] for entry in case["boundary"]] == [0, 1]
    assert case["equation"]["diffusion"] == {"soft": 1, "hard": 2}
    assert "shape" not in case["mesh"]


def test_statuses_and_restart(run):
    assert run("solve", "absent.toml") == run("solve", CASE, "--set", "control.mu=0") == 2
    assert run("unknown") == run("study", CASE) == 2
    assert run("solve", CASE, *SMALL, "-o", "out", "--set", "solver.max_iterations=1") == 3
    assert summary("out")["converged"] is False
    assert Path("out/checkpoint.h5").exists()
    assert run("solve", CASE, *SMALL, "-o", "out", "--restart", "out") == 0
    assert summary("out")["converged"] is True


def test_study(run):
    assert run("study", CASE, "--levels", "2", "--set", "mesh.n=4", "-o", "out") == 0
    assert Path("out/study.png").exists()
    record = json.loads(Path("out/study.json").read_text())
    keys = "format_version case versions converged predicted_rates levels"
    assert set(keys.split()) <= set(record)
    errors = INNER_KEYS["errors"].split()
    columns = {"level", "nodes", "cells", "h", "iterations", *errors}
    with Path("out/study.csv").open() as file:
        assert columns | {f"{name}_rate" for name in errors} <= set(next(csv.reader(file)))
    assert [row["nodes"] for row in record["levels"]] == [25, 81, 289]


@pytest.mark.slow
def test_petsc_options_and_the_status_of_other_failures(folder):
    words = [sys.executable, "-m", "fracopt", "solve", CASE, "--set", "mesh.n=20", "-o", folder]
    options = {"capture_output": True, "text": True, "stdin": subprocess.DEVNULL}
    done = subprocess.run([*words, "--", "-ksp_monitor"], env=dict(os.environ), **options)
    assert (done.returncode, "KSP Residual norm" in done.stdout) == (0, True)
    done = subprocess.run(words, env=os.environ | {"SLURM_STEP_NUM_TASKS": "2"}, **options)
    assert done.returncode == 1
