"""A convergence study as a table, a CSV file and a plot."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fracopt.pictures.figures import new_figure

Rows = Sequence[Mapping[str, Any]]


def format_table(rows: Rows, quantities: Sequence[str]) -> str:
    lines = [
        f"{'nodes':>10} {'h':>10}" + "".join(f" {name:>17} {'rate':>5}" for name in quantities)
    ]
    for row in rows:
        line = f"{row['nodes']:>10,} {row['h']:>10.4g}"
        for name in quantities:
            error, rate = row[name], row[f"{name}_rate"]
            line += f" {'' if error is None else format(error, '.4e'):>17}"
            line += f" {'' if rate is None else format(rate, '.2f'):>5}"
        lines.append(line.rstrip())
    return "\n".join(lines)


def write_csv(path: Path, rows: Rows) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def draw_rates(
    path: Path, rows: Rows, names: Sequence[str], predicted: Mapping[str, float]
) -> None:
    figure = new_figure(7.5, 4.5)
    axes = figure.subplots()
    for name in names:
        if not (measured := [row for row in rows if row[name]]):
            continue
        sizes, errors = [row["h"] for row in measured], [row[name] for row in measured]
        rate = measured[-1][f"{name}_rate"]
        label = name if rate is None else f"{name}: rate {rate:.2f}"
        (line,) = axes.loglog(sizes, errors, "o-", label=label)
        if (slope := predicted.get(name)) is not None:
            guide = [0.7 * errors[-1] * (h / sizes[-1]) ** slope for h in sizes]
            axes.loglog(sizes, guide, ":", color=line.get_color(), label=f"predicted: {slope:.3g}")
    axes.set(xlabel="longest edge h", ylabel="error")
    axes.grid(alpha=0.3)
    if axes.lines:
        figure.legend(loc="outside right center")
    figure.savefig(path)
