"""The stationary nonlinear equation: where Newton's method starts, and what its end means."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import anywhere, warn_once
from fracopt.equations.nonlinear.newton import NO_SOLUTION, Newton, NoRoot, Root
from fracopt.equations.nonlinear.system import Nonlinear, System
from fracopt.equations.settings import NO_GUESS
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.field import FieldLike

# The two rows of a guess's pair count as agreeing to this share.
_GUESS_NOISE = 1e-3
_APPLICATIONS = 25


@dataclass(frozen=True)
class SteadyState:
    """`values` are over all own nodes.

    Attributes:
        failure: Why they have not converged, if they have not.
        iterations: Newton's, and those of GMRES, if the equation is nonlinear.
    """

    values: Floats
    failure: str | None
    iterations: tuple[int, int] | None = None


def steady_state(
    equation: StationaryEquation, load: Floats, shift: float = 0.0, guess: FieldLike = None
) -> SteadyState:
    """Solve (Lˢ + shift) u + g(u) = f. A `guess` stands in place of the equation's own."""
    if equation.term is None:
        if guess is not None:
            raise InputError(NO_GUESS)
        return SteadyState(*equation.state(load, shift))
    require_steady(equation)
    discretization, tolerance = equation.discretization, equation.inverse.tolerance
    lifting = discretization.boundary_values
    equation.setup.expect(_APPLICATIONS)
    try:
        lifting = equation.lifting()
        root = root_for(equation, load, start := guessed(equation, guess), tolerance, shift)
    except NoRoot as error:
        values = lifting + discretization.extend(error.result.pair[0])
        return SteadyState(values, explained(error), error.result.iterations)
    except ConvergenceError as error:
        return SteadyState(lifting, str(error))
    assert root.jacobian is not None
    if not root.jacobian.is_definite and start is None:
        warn_once(
            equation.comm,
            "This solution is unstable: a small change would grow in time. There may be others, "
            "and a guess chooses among them.",
        )
    size = discretization.pencil.norm(root.pair[0])
    is_zero = size <= (1e-6 * discretization.pencil.norm(start.pair[0]) if start else 0)
    if root.error > 2 * tolerance * size and not is_zero:
        warn_once(
            equation.comm,
            f"Rounding limits the state to a relative error of about {root.error / size:.0e}. "
            "The linearisation is nearly singular, or the terms of the equation cancel.",
        )
    return SteadyState(lifting + discretization.extend(root.pair[0]), None, root.iterations)


def require_steady(equation: StationaryEquation) -> None:
    """Refuse what only a problem in time may have. A nonlinear term may fix a free constant."""
    equation.require_stationary(shifted=equation.term is not None)
    if equation.term and equation.term.formula.uses_t:
        raise InputError("nonlinear depends on t, so this operator serves problems in time alone.")


def root_for(
    equation: StationaryEquation,
    load: Floats,
    start: Root | None,
    tolerance: float,
    shift: float = 0.0,
) -> Root:
    """The root's state leaves out the lifting."""
    discretization, term, lifting = equation.discretization, equation.term, equation.lifting()
    assert term is not None
    load = (
        load + equation.inflow(discretization.wall_load) - shift * discretization.weighted(lifting)
    )
    reaction = Nonlinear(discretization, term, lifting, 0.0)
    system = System(discretization, reaction, load[discretization.free], shift)
    return Newton(term, equation.inverse, tolerance).solve(system, start)


def guessed(equation: StationaryEquation, guess: FieldLike = None) -> Root | None:
    """Return the start for a guess, or else for the equation's own, if it has one."""
    if (guess := equation.coefficients.guess if guess is None else guess) is None:
        return None
    pencil, free = equation.discretization.pencil, equation.discretization.free
    values = equation.nodal_values(guess, "guess")
    if not anywhere(equation.comm, state := (values - equation.lifting())[free]):
        return Root(np.zeros((2, len(state))), 0.0)
    # Above s = 1 the power of a kink is so large that it takes all the digits.
    exact = equation.using(equation.inverse.tightened(0.0)) if equation.s > 1 else equation
    power = pencil.mass_times(exact.power(values)[free])
    return Root(np.array([state, power]), _GUESS_NOISE * pencil.norm(state))


def explained(error: NoRoot) -> str:
    advice = (
        "The equation may have none. If it has, give a guess that is near it."
        if str(error) == NO_SOLUTION
        else "Try a guess, and guard a root or a logarithm with max(...)."
        if "not finite" in str(error)
        else "The equation may have none, or many. A guess that is near one may help."
    )
    return f"Newton's method found no solution: {error}. {advice}"
