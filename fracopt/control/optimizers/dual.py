"""The Fenchel dual of the control problem, whose unknown is a guess v of the state.

v gives an adjoint p, that gives a control by the projection formula, and at the optimum the
control's state u equals v. The duality gap is ½‖v − u‖², so the control's error is at most
‖v − u‖/√μ. For a tiny μ that is far sharper than the gradient's bound.

Everything moves by increments. An error in one application then stays what it is, a slightly
different problem, where computing p anew would shake the control by that error over μ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.spaces.sampling import Control

_LAST_DIGITS = 1e-13
_MOST_STIFF = 32


@dataclass
class Direction:
    """A change of the guess with that of its adjoint, and the error in the latter."""

    state: Floats
    adjoint: Floats
    noise: float = 0.0


def towards(problem: ReducedProblem, change: Floats, allowed_error: float = 0.0) -> Direction:
    adjoint = problem.map.apply_adjoint(problem.misfit.observe(change), allowed_error)
    return Direction(change, adjoint, problem.errors.adjoints.noise(adjoint, allowed_error))


def stiff_directions(problem: ReducedProblem) -> list[Direction]:
    states = problem.spectrum.stiff_states(problem.mu**0.5, _MOST_STIFF)
    return [towards(problem, each) for each in states]


class Dual:
    """A point of the dual, for a μ that may still be larger than the problem's.

    Attributes:
        stiff: The directions of the stiff states.
        control: The projection of the guess's adjoint.
        mismatch: v − u, for the control that was last settled.
        gap: Its norm on the observed region.
        closing: The change of the guess that would make it that control's state.
    """

    def __init__(self, problem: ReducedProblem, guess: Floats) -> None:
        self._problem, self.guess = problem, guess
        self.stiff = stiff_directions(problem)
        self._compute_adjoint()
        guess = self.guess
        # Until a control is settled, the mismatch is that of none.
        self._load = -problem.map.source
        self._state, self.mismatch = np.zeros_like(guess), guess
        self._state_noise, self.gap = 0.0, problem.errors.states.norm(guess)
        self.closing = Direction(np.zeros_like(guess), np.zeros_like(self.adjoint))
        self.set_mu(problem.mu)

    def set_mu(self, mu: float) -> None:
        self.mu, self._reading = mu, self._problem.space.read(self.adjoint)
        self._moved = np.zeros_like(self._reading)
        self.control = self._problem.space.project(self._reading, mu)

    def settle(self) -> None:
        """Balance the stiff states, and find the state of the control."""
        # A long way along one is measured too coarsely to end in the right place at once.
        for direction in self.stiff * 3:
            self._balance(direction)
        problem, solution_map = self._problem, self._problem.map
        errors = self._problem.errors.states
        fresh = errors.noise(self._state, 0.0)
        allowed = min(problem.allowed_error / solution_map.spectrum.gain, 0.1 * fresh)
        change = solution_map.apply(self.control.load - self._load, allowed)
        self._state_noise = np.hypot(self._state_noise, errors.noise(change, allowed))
        self._load, self._state = self.control.load, self._state + change
        self.mismatch = self.mismatch - change
        if self._state_noise > 3 * errors.total(self._state):  # after an excursion
            self._state = solution_map.apply(solution_map.source + self._load, 0.0)
            self._state_noise = errors.noise(self._state, 0.0)
            self.mismatch = self.guess - self._state
        for direction in self.stiff:
            self._forgive(direction)
        observed = problem.misfit.observe(self.mismatch)
        self.gap = max(dot(problem.comm, self.mismatch, observed), 0) ** 0.5

    def go_to_stage(self, mu: float, prediction: Direction) -> None:
        """Lower μ, and shed the errors of the early, large ones while that is harmless."""
        self.set_mu(mu)
        self.search(prediction)
        if self._noise > 3 * self._problem.errors.adjoints.total(self.adjoint):
            before = self.guess
            self._compute_adjoint()
            self.mismatch = self.mismatch + (self.guess - before)
            self.set_mu(mu)

    def iterate(self, by_gap: bool) -> Iterate:
        """Return the settled control, as an iterate of the problem's own μ."""
        problem, control = self._problem, self.control
        allowed = min(problem.allowed_error, problem.errors.adjoints.noise(self.adjoint, 0.0)) / 4
        self.closing = towards(problem, -self.mismatch, allowed)
        misfit = problem.misfit.evaluate(self._state)[0]
        iterate = problem.iterate(control, self._state, self.adjoint + self.closing.adjoint, misfit)
        iterate.state_guess, noise = self.guess, np.hypot(self._noise, self.closing.noise)
        if by_gap:
            assert control.pull is not None
            local = control.sampling.norm(control.projected_gradient(control.pull, problem.mu))
            iterate.distance = np.hypot(self.gap / problem.mu**0.5, local / problem.mu)
            iterate.adjoint, noise = self.adjoint, self._noise
        problem.add_noise(iterate, self._state_noise, noise)
        return iterate

    def search(self, direction: Direction) -> None:
        """Go along a Newton step until the dual has about stopped falling."""
        line = self._line(direction)
        initial, length = line.slope(0.0, 0.0), 1.0
        # A slope that is not negative at the start is rounding, next to the optimum.
        if initial < 0 and not initial / 2 < line.slope(1.0, -0.1 * initial) <= 0:
            length = line.minimum(1.0, -0.1 * initial)
        self._move(line, length)

    def _balance(self, stiff: Direction) -> None:
        """Minimise along a stiff state, in which the least imbalance makes a huge mismatch."""
        line = self._line(stiff)
        usual = min(self.gap, self._problem.spectrum.usual_gain * self.control.norm)
        initial, flat = line.slope(0.0, 0.0), 0.1 * usual * line.curvature**0.5
        if abs(initial) <= flat or line.curvature == 0:
            return
        # The step is shortest if the control is free everywhere.
        sampling = self.control.sampling
        steepest = line.curvature + sampling.norm(sampling.read(stiff.adjoint)) ** 2 / self.mu
        self._move(line, line.minimum(-initial / steepest, flat))

    def _forgive(self, stiff: Direction) -> None:
        """Drop a mismatch in a stiff state that the control's last digits would remove."""
        problem, sampling = self._problem, self.control.sampling
        observed = problem.misfit.observe(stiff.state)
        excess = dot(problem.comm, observed, self.mismatch)
        reach = sampling.norm(sampling.read(stiff.adjoint)) * self.control.norm
        if 0 < abs(excess) <= _LAST_DIGITS * reach:
            change = excess / dot(problem.comm, observed, stiff.state) * stiff.state
            self.mismatch, self._state = self.mismatch - change, self._state + change

    def _compute_adjoint(self) -> None:
        """First level the guess along the stiff states, whose huge adjoints would bury the rest."""
        problem, misfit = self._problem, self._problem.misfit
        derivative = misfit.evaluate(self.guess)[1]
        for state in (each.state for each in self.stiff):
            observed = misfit.observe(state)
            if square := dot(problem.comm, state, observed):
                excess = dot(problem.comm, state, derivative) / square
                self.guess, derivative = self.guess - excess * state, derivative - excess * observed
        self.adjoint = problem.adjoints(derivative, problem.allowed_error)
        self._noise = problem.adjoints.noise

    def _line(self, direction: Direction) -> _Line:
        space = self._problem.space
        change = space.read(direction.adjoint)

        def control_at(length: float) -> Control:
            return space.project(self._reading, self.mu, self._moved + length * change)

        return _Line(self._problem, direction, self.mismatch, self._load, self.control, control_at)

    def _move(self, line: _Line, length: float) -> None:
        direction = line.direction
        self.guess = self.guess + length * direction.state
        self.mismatch = self.mismatch + length * direction.state
        self.adjoint = self.adjoint + length * direction.adjoint
        self._noise = np.hypot(self._noise, length * direction.noise)
        self.control = line.control(length)
        # The reading is a sum of two doubles, since a tiny μ magnifies what one would round away.
        before = self._reading
        moved = self._moved + length * self._problem.space.read(direction.adjoint)
        self._reading = before + moved
        taken = self._reading - before
        self._moved = (before - (self._reading - taken)) + (moved - taken)


class _Line:
    """The dual's slope along a direction. It needs no application of the operator.

    `mismatch` belongs to the control of `load`, which may be an earlier one than `control`.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        direction: Direction,
        mismatch: Floats,
        load: Floats,
        control: Control,
        control_at: Callable[[float], Control],
    ) -> None:
        self._problem, self.direction, self._load = problem, direction, load
        observed = problem.misfit.observe(direction.state)
        self._initial = dot(problem.comm, observed, mismatch)
        self.curvature = dot(problem.comm, observed, direction.state)
        self._last, self._control_at = (0.0, control), control_at
        self._slopes: dict[float, float] = {}

    def control(self, length: float) -> Control:
        if length != self._last[0]:
            self._last = length, self._control_at(length)
        return self._last[1]

    def slope(self, length: float, flat: float) -> float:
        """Return the slope, or 0 if it is no steeper than `flat`."""
        if length not in self._slopes:
            moved = self.control(length).load - self._load
            kinks = dot(self._problem.comm, self.direction.adjoint, moved)
            self._slopes[length] = self._initial + length * self.curvature - kinks
        return 0.0 if abs(self._slopes[length]) <= flat else self._slopes[length]

    def minimum(self, guess: float, flat: float) -> float:
        """Return where the slope vanishes, which is on the side of `guess`."""
        near, far = 0.0, guess
        while self.slope(far, flat) * guess < 0:
            near, far = far, 8 * far
        return brentq(self.slope, near, far, (flat,), 1e-30 * abs(far), disp=False)
