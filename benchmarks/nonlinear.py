"""The benchmark's nonlinear equations, and its bounds on the state."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import meshes
from measuring import REPEATS, Row
from units import in_units, side_of, state

from fracopt import ControlProblem, Domain, FractionalLaplacian, Neumann, Time
from fracopt.base.front import behind
from fracopt.control.forward.stationary import StateProblem
from fracopt.control.start import Start, unwatched

_STATE, _ADJOINT = "(2*sin(pi*x)*sin(pi*y))", "(0.5*sin(2*pi*x)*sin(pi*y))"
_SOURCE = f"(2*pi^2)^0.4*{_STATE} + {_STATE}^3"
_WORK = "newton_iterations", "linear_iterations", "iterations", "models", "operator_applications"

Work = Callable[[], Any]


def _cubic(domain: Domain) -> FractionalLaplacian:
    return FractionalLaplacian(domain, 0.4, nonlinear="u^3")


def _steady(domain: Domain) -> Work:
    problem = StateProblem(behind(_cubic(domain)), _SOURCE, None, None)
    return lambda: problem.solve(Start(), unwatched).result


def _controlled(domain: Domain) -> Work:
    """Its optimal state and adjoint are the ones above."""
    target = f"{_STATE} - ((5*pi^2)^0.4 + 3*{_STATE}^2)*{_ADJOINT}"
    source = f"{_SOURCE} - clip(-{_ADJOINT}/0.1, -3, 3)"
    return ControlProblem(_cubic(domain), target, 0.1, lower=-3, upper=3, source=source).solve


def _allen_cahn(domain: Domain) -> Work:
    operator = FractionalLaplacian(
        domain, 0.6, diffusion=0.002, boundary=Neumann("all"), nonlinear="u^3 - u", transient=True
    )
    return partial(operator.evolve, 0, Time(4, 100, "0.1 + 0.4*cos(2*pi*x)*cos(pi*y)"))


def _capped(domain: Domain) -> Work:
    operator, target = FractionalLaplacian(domain, 0.5), "0.3*sin(pi*x)*sin(pi*y)*(1 + x)"
    return ControlProblem(operator, target, 1e-3, state_upper=0.25).solve


def _rows(domain: Domain, problem: Callable[[Domain], Work], repeats: int) -> Iterator[Row]:
    """The first row has the iterations on a mesh with a sixteenth of the cells a side."""
    coarse = Domain(meshes.create(f"square-{max(side_of(domain) // 16, 4)}"))
    state(FractionalLaplacian(domain, 0.5))  # both solves compile the loops
    summary = problem(coarse)().summary
    yield {key: summary[key] for key in ("nodes", *_WORK) if key in summary}
    row, result = in_units(lambda: (FractionalLaplacian(domain, 0.5), problem(domain)), repeats)
    yield row | {key: result.summary[key] for key in _WORK if key in result.summary}


steady = partial(_rows, problem=_steady, repeats=REPEATS)
controlled = partial(_rows, problem=_controlled, repeats=1)
allen_cahn = partial(_rows, problem=_allen_cahn, repeats=1)
capped = partial(_rows, problem=_capped, repeats=1)
