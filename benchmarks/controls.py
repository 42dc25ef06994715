"""The benchmark's control problems."""

import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import meshes
import numpy as np
from measuring import REPEATS, Row, peak_gib, resident_mib
from units import in_units, poisson_seconds, side_of, state

from fracopt import ControlProblem, Domain, FractionalLaplacian, Time, solve_case

_WORK = ("optimizer", "iterations", "operator_applications")


def _in_units(domain: Domain, s: float, target: str, mu: float, **bounds: float) -> Row:
    def prepare() -> tuple[FractionalLaplacian, Callable[[], Any]]:
        operator = FractionalLaplacian(domain, s)
        return operator, ControlProblem(operator, target, mu, **bounds).solve

    FractionalLaplacian(Domain(meshes.create("square-8")), s, preconditioner="cholesky").solve(1)
    state(FractionalLaplacian(domain, s))  # both compile the loops
    row, result = in_units(prepare)
    return {"s": s, **row, **{key: result.summary[key] for key in _WORK}}


def papers(domain: Domain) -> Iterator[Row]:
    for s in (0.5, 0.05):
        yield _in_units(domain, s, "sin(2*pi*x)*sin(2*pi*y)", 0.1, lower=-0.8, upper=0.8)


def small_mu(domain: Domain) -> Iterator[Row]:
    yield _in_units(domain, 0.5, "hypot(x - 0.5, y - 0.5) < 0.25", 1e-5, lower=0, upper=30)


def in_time(domain: Domain) -> Iterator[Row]:
    """The given mesh is the unit's, and the control's has half its cells a side.

    The time includes the integration of the target. The memory is all that the first solve adds.
    """
    coarse, steps = Domain(meshes.create(f"square-{side_of(domain) // 2}")), 100

    def solve(mesh: Domain) -> Row:
        operator, target = FractionalLaplacian(mesh, 0.6), "sin(pi*t)*sin(pi*x)*sin(2*pi*y)"
        problem = ControlProblem(operator, target, 0.01, lower=-2, upper=2, time=Time(1, steps))
        return problem.solve().summary

    solve(Domain(meshes.create("square-4")))  # compiles the forms and the loops
    before, cells = resident_mib(), solve(coarse)["cells"]
    added = (peak_gib() * 2**10 - before) * 2**20
    row, summary = in_units(lambda: (FractionalLaplacian(domain, 0.5), partial(solve, coarse)))
    yield (
        row | {key: summary[key] for key in _WORK} | {"bytes_a_cell_step": added / (cells * steps)}
    )


def solved_strip(n: int, s: float) -> Row:
    case = tomllib.loads(Path(__file__).with_name("strip.toml").read_text())
    case |= {
        "mesh": {"shape": "square", "n": n},
        "equation": {"s": s},
        "solver": {"estimate": False},
    }
    summary = solve_case(case).summary
    row = {key: summary[key] for key in ("nodes", "preconditioner", "operator_applications")}
    return {"s": s, **row, "seconds": summary["seconds"]["solve"]}


def strip(domain: Domain) -> Iterator[Row]:
    """The given mesh is the unit's."""
    operator = FractionalLaplacian(domain, 0.5)
    rounds = [
        (poisson_seconds(operator), solved_strip(side_of(domain) * 3 // 16, 0.5))
        for _ in range(REPEATS)
    ]
    unit, seconds = np.median([(unit, row["seconds"]) for unit, row in rounds], axis=0)
    yield rounds[0][1] | {"seconds": seconds, "unit": unit, "units": seconds / unit}


def large_strip(domain: Domain) -> Iterator[Row]:
    runs = [solved_strip(side_of(domain), 0.25) for _ in range(REPEATS)]
    yield sorted(runs, key=lambda row: row["seconds"])[REPEATS // 2]
