"""The unit of the benchmark's times: one Poisson solve, with its set-up."""

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import REPEATS, Row, timed

from fracopt import Domain, FractionalLaplacian
from fracopt.base.arrays import Floats
from fracopt.base.front import behind
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import amg_options, create_cg, default_amg, run
from fracopt.rules.rule import RECIPROCAL, Rule


def fresh_amg_sum(operator: FractionalLaplacian, rule: Rule) -> Floats:
    """Sum a rule for the source 1, with a new AMG and CG to 1e-8 for every shift."""
    pencil = behind(operator).discretization.pencil
    settings = amg_options(default_amg(), pencil.dimension) | {"ksp_rtol": 1e-8}
    total, solution = np.full(len(pencil.lumped), rule.constant), np.empty(len(pencil.lumped))
    for shift, weight in zip(rule.shifts, rule.weights, strict=True):
        matrix = pencil.shifted(shift) if shift else pencil.stiffness
        ksp = create_cg(matrix, Options("baseline_"), settings)
        if failure := run(ksp, pencil.workspace, pencil.lumped, solution):
            raise RuntimeError(failure)
        total += weight * solution
        ksp.destroy()
        if shift:
            matrix.destroy()
    return total


def poisson_seconds(operator: FractionalLaplacian) -> float:
    return timed(fresh_amg_sum, operator, RECIPROCAL)[0]


def state(operator: FractionalLaplacian) -> Floats:
    return behind(operator).inverse.apply(behind(operator).discretization.pencil.lumped)


def in_units(
    prepare: Callable[[], tuple[FractionalLaplacian, Callable[[], Any]]], repeats: int = REPEATS
) -> tuple[Row, Any]:
    """Alternate the unit and the work, so that both see the same noise, and take medians."""
    units, seconds = [], []
    for _ in range(repeats):
        operator, work = prepare()
        units.append(poisson_seconds(operator))
        elapsed, value = timed(work)
        seconds.append(elapsed)
    unit, median = statistics.median(units), statistics.median(seconds)
    return {"unit": unit, "seconds": median, "units": median / unit}, value


def side_of(domain: Domain) -> int:
    return round(behind(domain).nodes.global_count ** 0.5) - 1
