"""Higher degrees: one solve, and accuracy against time. Adapting starts from 81 irregular nodes."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from continuum import control_problem, true_error, unit_source
from measuring import Row, timed
from units import in_units

from fracopt import ControlProblem, Domain, FractionalLaplacian
from fracopt.base.arrays import Floats
from fracopt.base.front import behind

_TOLERANCES = {
    1: (1e-2, 1e-3, 1e-4),
    2: (1e-2, 1e-3, 1e-4, 1e-5),
    3: (1e-3, 1e-4, 1e-5),
    4: (1e-3, 1e-4, 1e-5),
    5: (1e-4, 1e-5, 1e-6),
}


def quadratic_state(domain: Domain) -> Iterator[Row]:
    """In Poisson solves of the same space."""

    def prepare(**settings: Any) -> tuple[FractionalLaplacian, Callable[[], Floats]]:
        operator = FractionalLaplacian(domain, 0.5, degree=2, **settings)
        return operator, partial(behind(operator).apply, behind(operator).source_load(1))

    tight, solve = prepare(tolerance=1e-10)
    reference, norm = solve(), behind(tight).discretization.norm
    row, found = in_units(prepare)
    nodes = behind(tight).domain.nodes.global_count
    yield {"nodes": nodes, **row, "error": norm(found - reference) / norm(reference)}


def against_time(domain: Domain) -> Iterator[Row]:
    """Whole adaptive runs for s = 0.1 and the source 1, one each."""
    for degree, tolerances in _TOLERANCES.items():
        operator = FractionalLaplacian(domain, 0.1, degree=degree)
        operator.adapt(1, 0.1)  # compiles the forms
        for tolerance in tolerances:
            seconds, result = timed(operator.adapt, 1, tolerance)
            error = true_error(
                result.state, partial(unit_source, s=0.1, dimension=2), samples=10**5
            )
            row = {"degree": degree, "tolerance": tolerance, "nodes": result.summary["nodes"]}
            yield row | {"error": error, "seconds": seconds}


def control(domain: Domain) -> Iterator[Row]:
    """A variational control with active bounds, for s = 0.2, adapted to 1e-4."""
    arguments, errors = control_problem(0.2)
    for degree in (1, 3):
        operator = FractionalLaplacian(domain, 0.2, degree=degree)
        problem = ControlProblem(operator, discretization="variational", **arguments)
        problem.adapt(0.1)
        seconds, result = timed(problem.adapt, 1e-4)
        yield {
            "degree": degree,
            "nodes": result.summary["nodes"],
            **errors(result),
            "seconds": seconds,
        }
