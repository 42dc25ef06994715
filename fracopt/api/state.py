"""One stationary solve, as users get it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any
from weakref import WeakSet

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import Comm
from fracopt.control.start import Start, unwatched
from fracopt.drivers.accuracy.barrier import check_barrier
from fracopt.drivers.accuracy.estimate import estimable
from fracopt.drivers.model import Model
from fracopt.equations.nonlinear.stationary import steady_state
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.diffusion import Diffusion
from fracopt.fem.fields.field import FieldLike
from fracopt.mesh.nodes import Function

_checked_diffusions: WeakSet[Diffusion] = WeakSet()


def solved(
    equation: StationaryEquation,
    source: FieldLike,
    shift: float,
    guess: FieldLike,
    load: Floats | float = 0.0,
) -> Function:
    """`load` is added to the source's."""
    Model.of(equation, 0.0).refuse_conflicts(*["shift"] * bool(shift))
    found = steady_state(equation, equation.source_load(source) + load, shift, guess)
    state = equation.domain.nodes.function(found.values, "state")
    if failure := found.failure or _find_barrier_failure(equation, source):
        raise ConvergenceError(failure, state)
    return state


def _find_barrier_failure(equation: StationaryEquation, source: FieldLike) -> str | None:
    """Estimate the error without a shift, until a nonzero state has passed on this assembly."""
    diffusion = equation.discretization.diffusion
    if diffusion in _checked_diffusions or not diffusion.has_unresolved_barrier:
        return None
    model = Model.of(equation, source)
    solution = model.with_equation(equation).solve(Start(), unwatched)
    solution.result = estimable(solution, model, equation.domain)
    check_barrier(solution, diffusion)
    if not solution.failure and solution.result.summary["state_l2"]:
        _checked_diffusions.add(diffusion)
    return solution.failure


def open_tape() -> ModuleType | None:
    """Return fracopt's recorder, if the user has imported dolfinx-adjoint and it is annotating."""
    if sys.modules.get("dolfinx_adjoint") and sys.modules["pyadjoint"].annotate_tape():
        return import_module("fracopt.api.tape.record")
    return None


def guard_result[T](method: str, comm: Comm, data: Sequence[Any], result: T) -> T:
    """Return `result`. A tape that holds any of `data` raises if it differentiates through it."""
    return tape.guard_result(method, comm, data, result) if (tape := open_tape()) else result
