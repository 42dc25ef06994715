"""Measurements of whole processes, as a user starts them."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
TESTS = HERE.parent / "tests"
REPEATS = 3
Row = dict[str, Any]


def launch(command: list[str], ranks: int, folder: Path | None = None) -> str:
    beside = Path(sys.executable).with_name("mpirun")
    mpirun = str(beside) if beside.exists() else shutil.which("mpirun") or "mpirun"
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    full = [*([mpirun, "-n", str(ranks)] if ranks > 1 else []), sys.executable, *command]
    # The tests hold the continuous problem's solutions.
    paths = os.pathsep.join([*os.environ.get("PYTHONPATH", "").split(os.pathsep), str(TESTS)])
    environment = os.environ | threads | {"PYTHONPATH": paths.strip(os.pathsep)}
    return subprocess.check_output(full, env=environment, text=True, cwd=folder)


def seconds_of(command: list[str], ranks: int = 1, folder: Path | None = None) -> float:
    began = time.perf_counter()
    launch(command, ranks, folder)
    return time.perf_counter() - began


def solve(case: Path, output: Path, *changes: str) -> list[str]:
    settings = [word for change in changes for word in ("--set", change)]
    return ["-m", "fracopt", "solve", str(case), "-o", str(output), *settings]


def summary_in(folder: Path) -> Row:
    return json.loads((folder / "summary.json").read_text())


def quick_start(shrink: int) -> Iterator[Row]:
    """The first run fills the caches."""
    with tempfile.TemporaryDirectory() as folder:
        command = solve(HERE.parent / "demos/paper.toml", Path(folder))
        yield {"seconds": [seconds_of(command) for _ in range(2)][-1]}


def whole_runs(shrink: int) -> Iterator[Row]:
    """A state solve on one rank and on two, in turn with the ordinary run."""
    amg = launch(["-m", "fracopt", "info"], 1).split()[-1]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)

        def round_of(n: int) -> Row:
            ordinary = [str(HERE / "ordinary_run.py"), str(n), amg, str(folder / "ordinary.xdmf")]
            row = {"ordinary": seconds_of(ordinary)}
            for ranks in (1, 2):
                row[f"whole_{ranks}"] = seconds_of(
                    solve(HERE / "state.toml", folder, f"mesh.n={n}"), ranks
                )
                laps = summary_in(folder)["seconds"]
                row |= {
                    f"{lap}_{ranks}": laps[lap] for lap in ("mesh", "assembly", "solve", "output")
                }
            return row

        round_of(32)
        for n in (768 // shrink, 1024 // shrink):
            row = _medians([round_of(n) for _ in range(REPEATS)])
            gains = {f"{lap}_gain": row[f"{lap}_1"] / row[f"{lap}_2"] for lap in ("whole", "solve")}
            yield {"nodes": (n + 1) ** 2, "ratio": row["whole_1"] / row["ordinary"], **gains, **row}


def field_from_result(shrink: int) -> Iterator[Row]:
    """What a source from a file adds to a run, on the file's own mesh and on another."""
    n = 708 // shrink
    with tempfile.TemporaryDirectory() as scratch:
        first, second = Path(scratch, "first"), Path(scratch, "second")

        def laps(output: Path, *changes: str) -> Row:
            launch(solve(HERE / "state.toml", output, *changes), 1)
            return summary_in(output)["seconds"]

        source = f"equation.source={{file='{first / 'solution.xdmf'}'}}"
        plain = _medians([laps(first, f"mesh.n={n}") for _ in range(REPEATS)])
        for side in (n, n - 1):
            read = _medians([laps(second, f"mesh.n={side}", source) for _ in range(REPEATS)])
            added = read["assembly"] - plain["assembly"]
            yield {
                "cells": 2 * side**2,
                "field": added,
                "solve": read["solve"],
                "ratio": added / read["solve"],
            }


def memory_of_ranks(shrink: int) -> Iterator[Row]:
    """Peaks on 8 ranks: for a mesh from XDMF, then with a field from it, and for a restart."""
    with tempfile.TemporaryDirectory() as scratch:
        first, case = Path(scratch, "first"), Path(scratch, "case.toml")
        control = ("control.target=x*y", "control.mu=1", "solver.estimate=false")
        launch(solve(HERE / "state.toml", first, f"mesh.n={700 // shrink}", *control), 2)
        case.write_text('mesh.file = "first/solution.xdmf"\nequation = { s = 0.5, source = 1 }\n')
        field = "equation.source={file='first/solution.xdmf', name='state'}"
        works = {
            "mesh": solve(case, Path(scratch, "second")),
            "mesh and field": solve(case, Path(scratch, "second"), field),
            "mesh and restart": [
                *solve(case, Path(scratch, "second"), *control),
                "--restart",
                str(first),
            ],
        }
        for name, command in works.items():
            runs = (
                launch([str(HERE / "peaks.py"), *command[2:]], 8, Path(scratch))
                for _ in range(REPEATS)
            )
            yield {"read": name, **_medians([json.loads(run.splitlines()[-1]) for run in runs])}


def against(checkout: Path, shrink: int) -> Iterator[Row]:
    """The large strip for s = 0.25, here and in a checkout of another version, which runs once."""
    with tempfile.TemporaryDirectory() as scratch:
        changes = "equation.s=0.25", f"mesh.n={304 // shrink}", "solver.estimate=false"

        def run_in(folder: Path) -> Row:
            launch(solve(HERE / "strip.toml", Path(scratch), *changes), 1, folder)
            summary = summary_in(Path(scratch))
            work = summary["operator_applications"], summary["seconds"]["solve"]
            return dict(zip(("applications", "seconds"), work, strict=True))

        yield {"version": "this version", **_medians([run_in(HERE.parent) for _ in range(REPEATS)])}
        yield {"version": checkout.name, **run_in(checkout)}


def _medians(rows: list[Row]) -> Row:
    return {key: statistics.median(row[key] for row in rows) for key in rows[0]}
