"""Runs the benchmark: `python benchmarks/run.py [PART ...]`, on an otherwise idle machine.

The unit is one Poisson solve: CG with the same AMG, set-up included, to 1e-8, on the same matrix
and ranks, in the same process. Tables are printed, and saved with a plot.
"""

import argparse
import json
from pathlib import Path
from typing import Any

from processes import (
    HERE,
    Row,
    against,
    field_from_result,
    launch,
    memory_of_ranks,
    quick_start,
    whole_runs,
)

from fracopt.pictures.figures import new_figure

# Each part: its jobs, as (job, mesh, ranks).
PARTS = {
    "methods": [("methods", "square-256", 1)],
    "states": [("orders", "square-512", 1), ("states", "square-1024", 1), ("states", "cube-64", 1)],
    "adapted": [("states", "adapted-100", 1)],
    "hard": [
        *(("states", mesh, 1) for mesh in ("unstructured-296", "graded-296")),
        ("contrast", "square-512", 1),
    ],
    "control": [("control", "square-512", 1)],
    "small-mu": [("small_mu", "square-256", 1)],
    "time-control": [("control_in_time", "square-256", 1)],
    "strip": [("strip", "square-512", 1)],
    "large-strip": [("large_strip", "square-304", 1)],
    "nonlinear": [("nonlinear_state", "square-512", 1), ("nonlinear_control", "square-512", 1)],
    "allen-cahn": [("allen_cahn", "square-512", 1)],
    "state-bound": [("state_bound", "square-512", 1)],
    "matrix-power": [("matrix_power", "square-512", 1), ("matrix_power", "cube-64", 1)],
    "derivatives": [("derivatives", "square-512", 1)],
    "fits": [("fits", "square-256", 1)],
    "accuracy": [("accuracy", "square-1024", 1)],
    "quadratic": [("quadratic", "square-256", 1)],
    "degrees": [("degrees", "jittered-8", 1)],
    "degree-control": [("degree_control", "jittered-8", 1)],
    "sensors": [("sensors", "square-256", 1)],
    "prior": [("prior_fit", "square-141", 1), ("dense_fit", "square-21", 1)],
    "large-prior": [("many_readings", "square-316", 1), ("large_fit", "square-141", 1)],
    "time": [("evolution", "square-512", 1)],
    "moving": [("moving", "square-256", 1)],
    "long-time": [("long_evolution", "square-128", 1)],
    "probes": [("probed_evolution", "square-16", 1)],
    "scaling": [("size", "square-323", 1), ("size", "square-1024", 1), ("size", "square-1024", 2)],
    "largest": [("largest", "square-2048", 2), ("largest", "cube-128", 2)],
    "repeated": [("repeated", "square-256", 2)],
}
PROCESSES = {
    "whole": whole_runs,
    "field": field_from_result,
    "quickstart": quick_start,
    "ranks": memory_of_ranks,
}


def measure(part: str, shrink: int) -> list[Row]:
    if part in PROCESSES:
        return list(PROCESSES[part](shrink))
    rows = []
    for job, mesh, ranks in PARTS[part]:
        kind, n = mesh.split("-")
        output = launch([str(HERE / "jobs.py"), job, f"{kind}-{int(n) // shrink}"], ranks)
        rows += [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    return rows


def table(rows: list[Row]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    keys = list(dict.fromkeys(key for row in rows for key in row))
    lines = [keys, ["---"] * len(keys), *([cell(row.get(key, "")) for key in keys] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(folder: Path) -> None:
    """Draw the methods of every stack whose results are in the folder."""
    saved = {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
    stacks = {name: parts["methods"] for name, parts in saved.items() if "methods" in parts}
    if not stacks:
        return
    figure = new_figure(7.5, 3.4)
    axes, height = figure.subplots(), 0.8 / len(stacks)
    for index, (name, rows) in enumerate(stacks.items()):
        places = [i + (index + 0.5) * height - 0.4 for i in range(len(rows))]
        bars = axes.barh(places, [row["units"] for row in rows], height, label=name, log=True)
        axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set_yticks(range(len(rows)), [row["method"] for row in rows])
    axes.set(xlabel=f"Poisson solves (s = 0.5, {rows[0]['nodes']:,} nodes)", xlim=(0.5, 1000))
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(folder / "methods.png")


def plot_degrees(rows: list[Row], path: Path) -> None:
    figure = new_figure(9, 3.8)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, key in zip(panels, ("seconds", "nodes"), strict=True):
        for degree in sorted({row["degree"] for row in rows}):
            points = [(row[key], row["error"]) for row in rows if row["degree"] == degree]
            axes.loglog(*zip(*points, strict=True), "o-", label=f"degree {degree}")
        axes.set_xlabel({"seconds": "Seconds of the whole adaptive run", "nodes": "Nodes"}[key])
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("True relative L² error")
    panels[1].legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    known = [*PARTS, *PROCESSES]
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"from: {', '.join(known)}")
    parser.add_argument("--against", type=Path, metavar="CHECKOUT", help="compare with a version")
    parser.add_argument("--shrink", type=int, default=1, help="divide the cells a side by this")
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmark"))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(known):
        parser.error(f"unknown part: {', '.join(unknown)}")

    info = launch(["-m", "fracopt", "info"], 1)
    print(info)
    arguments.output.mkdir(parents=True, exist_ok=True)
    path = arguments.output / f"{info.split()[-1]}.json"
    saved = json.loads(path.read_text()) if path.exists() else {}
    if arguments.against:
        print(table(list(against(arguments.against.resolve(), arguments.shrink))))
    for part in arguments.parts or ([] if arguments.against else known):
        saved[part] = measure(part, arguments.shrink)
        print(f"## {part}\n\n{table(saved[part])}\n", flush=True)
        path.write_text(json.dumps(saved, indent=1))
    plot(arguments.output)
    if "degrees" in saved:
        plot_degrees(saved["degrees"], arguments.output / "degrees.png")


if __name__ == "__main__":
    main()
