"""What the demos share: their options, printing from one rank, and pictures."""

import argparse
import re
import textwrap
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import fracopt

COMM = MPI.COMM_WORLD


def say(text: str = "") -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def plain(doc: str) -> str:
    """Return a demo's docstring for the terminal, without the marks that the gallery typesets."""
    text = re.sub(r"\[([^]]+)\]\(([^)#]+)[^)]*\)", r"\1 (\2)", doc)
    text = re.sub(r"\$([^$]+)\$", lambda formula: formula[1].replace(" ", "\0"), text)
    paragraphs = (
        each if each.startswith((" ", "- ")) else textwrap.fill(each, 88, break_on_hyphens=False)
        for each in text.strip().split("\n\n")
    )
    return "\n\n".join(paragraphs).replace("\0", " ")  # no line ends inside a formula


def options(
    script: str, doc: str | None, levels: int, paper_levels: int | None = None, solvers: bool = True
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=plain(doc or ""), formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--levels", type=int, default=levels, help="refinements (%(default)s)")
    if paper_levels:
        parser.add_argument(
            "--paper-size",
            dest="levels",
            action="store_const",
            const=paper_levels,
            help=f"the paper's meshes: --levels {paper_levels}",
        )
    if solvers:
        parser.add_argument("--method", default="auto", help="auto, rational or sinc")
        parser.add_argument("--sinc-step", type=float, help="in place of the paper's 1/|ln h|")
        parser.add_argument("--optimizer", default="auto", help="auto, newton, spg, bqnls or blmvm")
    parser.add_argument("-o", "--output", type=Path, default=Path("results", Path(script).stem))
    return parser.parse_args()


def rule(arguments: argparse.Namespace) -> dict:
    return {"method": arguments.method, "sinc_step": arguments.sinc_step}


def error_and_rate(row: dict, name: str) -> str:
    rate = row[f"{name}_rate"]
    return f"{row[name]:10.3e} {'' if rate is None else format(rate, '.2f'):>5}"


def pixels_of(operator: fracopt.FractionalLaplacian, field: Any, side: int = 160) -> np.ndarray:
    """Sample a field on the unit square."""
    points = (np.mgrid[:side, :side][::-1].reshape(2, -1).T + 0.5) / side
    return operator.probe(field, fracopt.Sensors(points)).reshape(side, side)


def draw(axes: Any, title: str, pixels: np.ndarray, **style: Any) -> None:
    axes.figure.colorbar(axes.imshow(pixels, origin="lower", extent=(0, 1, 0, 1), **style))
    axes.set_title(title)
