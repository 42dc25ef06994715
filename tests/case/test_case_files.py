"""Case files and the command line, in this process."""

import tomllib

import pytest
from support import COMM, MULTIGRIDS, summary_of

from fracopt.case.tables.loading import load_case
from fracopt.cli import main

CLEAN = """\
# Wärme
[mesh]
shape = "square"
n = 4

[equation]
s = 0.5

[control]
target = "sin(pi*x)"
mu = 0.1
"""


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)
    (folder / "case.toml").write_text(CLEAN, encoding="utf-8")


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n\r\n").encode(),
        CLEAN.upper().replace("SIN(PI*X)", "sin(pi*x)").encode(),
    ],
    ids=["mark", "utf-16", "code page", "crlf", "letter case"],
)
def test_spellings(content, folder):
    (folder / "other.toml").write_bytes(content)
    assert load_case(COMM, "other.toml").tables == load_case(COMM, "case.toml").tables


def refusal(capsys, *words):
    assert main(list(words)) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    return printed.err


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ("control.taget=1", "control.taget. Did you mean 'target'?"),
        ("solver.mu=1", "belongs under [control]"),
        ("solvr.mass=lumped", "Did you mean 'solver'?"),
        ("equation.s=-1", "equation.s must be"),
        ("equation.s=true", "equation.s must be"),
        ("control.mu=0", "control.mu must be"),
        ("control.mu=nan", "control.mu must be"),
        ("mesh.n=2.5", "mesh.n must be a whole"),
        ("control.lower=2 control.upper=1", "control.lower (2) must not exceed"),
        ("control.target=sqrt(x-0.5)", "target is nan at"),
        ("equation.source=1/x", "source is inf at"),
        ("equation.source=[1]", "equation.source must be"),
        ("mesh.n=100000", "GiB"),
        ("mesh.refine=9999", "GiB"),
        ("mesh.file=absent.msh", "absent.msh"),
        ("control.target={file='absent.csv'}", "absent.csv"),
        ("control.region=heater", "no group of cells called 'heater'"),
        ("control.discretization=variational solver.optimizer=blmvm", "Use 'newton'"),
        ("boundary.where=all boundary.type=neumann boundary.value=1", "takes flux"),
        ("boundary.where=all boundary.type=robin", "coefficient is missing"),
        ("boundary.where=all boundary.type=neumann", "singular"),
        ("mesh=1", "table.key=value"),
    ],
)
def test_bad_input_gets_one_message(changes, cause, capsys):
    options = [word for change in changes.split() for word in ("--set", change)]
    assert cause in refusal(capsys, "solve", "case.toml", *options)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", "0,5", "not a comma"),
        ('"square"', "square", "need quotes"),
        ("s = 0.5", "", "equation.s is missing"),
        ("n = 4", "n = 4\nN = 5", "twice"),
        ('"square"', "“square”", "straight quotes"),
        ("[mesh]", "My plate\n[mesh]", "with #"),
    ],
)
def test_broken_files(old, new, cause, folder, capsys):
    (folder / "case.toml").write_text(CLEAN.replace(old, new), encoding="utf-8")
    assert cause in refusal(capsys, "solve", "case.toml")


def test_bad_commands(capsys):
    assert "absent.toml" in refusal(capsys, "solve", "absent.toml")
    assert "output folder" in refusal(capsys, "solve", "case.toml", "-o", "case.toml/results")
    assert "Cannot restart" in refusal(capsys, "solve", "case.toml", "--restart", "absent")
    assert "levels" in refusal(capsys, "study", "case.toml", "--levels", "0")
    assert "GiB" in refusal(capsys, "study", "case.toml", "--levels", "30")
    assert "--help" in refusal(capsys, "sovle")
    assert "exists" in refusal(capsys, "init")


def test_hypre_is_used_or_refused(folder, capsys):
    words = ["solve", "case.toml", "--set", "solver.preconditioner=hypre"]
    if "hypre" in MULTIGRIDS:
        assert main(words) == 0
        assert summary_of(folder / "results/case")["preconditioner"] == "hypre"
    else:
        assert "no Hypre" in refusal(capsys, *words)


def test_init_then_solve(folder, capsys):
    assert main(["init", "first"]) == 0
    assert main(["solve", "first.toml", "--set", "mesh.n=8", "--set", "equation.s=.25"]) == 0
    summary, lines = summary_of(folder / "results/first"), capsys.readouterr().out.splitlines()
    assert sum(line.split()[0].isdigit() for line in lines) == summary["iterations"] + 1
    promised = """format_version case versions converged nodes cells ranks h state_l2 state_max
        objective control_l2 active_fraction optimality control_error_bound iterations history
        operator_applications method optimizer preconditioner shifts amg_setups seconds"""
    assert set(promised.split()) <= set(summary)
    assert {"total", "assembly", "solve", "output"} <= set(summary["seconds"])
    assert (summary["nodes"], summary["cells"], summary["h"]) == (
        81,
        128,
        pytest.approx(2**0.5 / 8),
    )
    # The recorded case is complete, and is a case itself.
    assert summary["case"]["equation"]["s"] == 0.25
    assert load_case(COMM, summary["case"]).tables == summary["case"]
    written = tomllib.loads((folder / "first.toml").read_text())
    assert written["solver"].items() <= load_case(COMM, "case.toml").tables["solver"].items()


def test_study_and_info(capsys):
    assert main(["study", "case.toml", "--levels", "2"]) == 0
    assert "No rate is predicted: target causes a layer" in capsys.readouterr().out
    assert main(["study", "case.toml", "--levels", "1", "--set", "equation.s=1"]) == 0
    assert "Predicted rates: state_l2 2" in capsys.readouterr().out
    assert main(["info"]) == 0
    assert f"multigrid  {MULTIGRIDS[-1]}" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("addition", "cause"),
    [
        ("# padding\n" * 500_000, "limit of 4 MiB"),
        ("lower" + ".a" * 2000 + " = 1", "more than 50 dotted parts"),
        ("lower = { a" + '."b c"' * 2000 + " = 1 }", "more than 50 dotted parts"),
        ("region = " + "[" * 60 + "1" + "]" * 60, "limit of 50 levels"),
    ],
    ids=["size", "dotted key", "quoted parts", "nesting"],
)
def test_limits(addition, cause, folder, capsys):
    (folder / "case.toml").write_text(CLEAN + addition, encoding="utf-8")
    assert cause in refusal(capsys, "solve", "case.toml")


def test_set_changes_one_entry_of_a_table(folder, capsys):
    regions = CLEAN.replace("s = 0.5", "s = 0.5\ndiffusion = { Plate = 1, Insert = 20 }")
    (folder / "regions.toml").write_text(regions, encoding="utf-8")
    case = load_case(COMM, "regions.toml", ["equation.diffusion.Insert=2"])
    assert case.tables["equation"]["diffusion"] == {"Plate": 1, "Insert": 2}
    assert "is no table" in refusal(capsys, "solve", "case.toml", "--set", "equation.s.a=1")
