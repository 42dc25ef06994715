"""The states of a nonlinear equation under a control, and its linearisations there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import largest
from fracopt.base.progress import track
from fracopt.control.maps.interface import MapSpectrum
from fracopt.control.maps.linearized import LinearizedMap
from fracopt.control.maps.row_norm import RowNorm
from fracopt.control.maps.stationary import sparse_preconditioners
from fracopt.equations.nonlinear.newton import Newton, NoRoot, Root
from fracopt.equations.nonlinear.stationary import explained, guessed, root_for
from fracopt.equations.nonlinear.system import Linearized, System
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.stepper import TimeStepper

# A gain in time is measured by power steps with this error, and taken for so many times as large.
_POWER_ERROR, _MARGIN = 0.03, 1.3

# About what a stationary control problem takes.
_APPLICATIONS = 300


@dataclass(frozen=True)
class Trajectory:
    """The nodal `state` for a control's `load`. A stationary solve nearby starts at `root`."""

    load: Floats
    state: Floats
    root: Root | None = None


class Trajectories(Protocol):
    """Both methods raise ConvergenceError, with the cause, where there is no solution.

    Attributes:
        latest_adjoint: That of a linearisation's latest adjoint solve, with a state's rows.
    """

    latest_adjoint: Floats

    def under(self, load: Floats, near: Trajectory | Floats | None, tolerance: float) -> Trajectory:
        """`near` is a solution or a state. It chooses among several solutions."""

    def linearized(self, at: Trajectory, weights: Floats, tolerance: float) -> LinearizedMap:
        """`weights` are those of the rows in a state's norm."""


def at_rest(trajectories: Trajectories, size: int, weights: Floats) -> LinearizedMap:
    """Return a rough linearisation at the state without a control, whose load has this size."""
    return trajectories.linearized(trajectories.under(np.zeros(size), None, 1e-3), weights, 1e-3)


class SteadyTrajectories:
    def __init__(self, equation: StationaryEquation, source: Floats) -> None:
        self._equation, self._source = equation, source
        self._adjoint: Root | None = None
        self.latest_adjoint = np.zeros(0)
        equation.setup.expect(_APPLICATIONS)

    def under(self, load: Floats, near: Trajectory | Floats | None, tolerance: float) -> Trajectory:
        equation = self._equation
        if isinstance(near, Trajectory):
            start = near.root
        else:
            start = guessed(
                equation, None if near is None else equation.domain.nodes.function(near, "")
            )
        try:
            root = root_for(equation, self._source + load, start, tolerance)
        except NoRoot as error:
            raise ConvergenceError(explained(error)) from None
        state = equation.lifting() + equation.discretization.extend(root.pair[0])
        return Trajectory(load, state, root)

    def linearized(self, at: Trajectory, weights: Floats, tolerance: float) -> LinearizedMap:
        equation, root = self._equation, at.root
        assert root is not None and root.jacobian is not None and equation.term is not None
        discretization, jacobian, term = equation.discretization, root.jacobian, equation.term
        reaction, scale = (
            Linearized(discretization, term, jacobian.slopes),
            float(weights[0]) ** 0.5,
        )
        zero = Root(np.zeros_like(root.pair), 0.0)

        def solve(load: Floats, transposed: bool, relative: float, allowed: float) -> Floats:
            """The adjoint of the misfit is much as it was at the linearisation before."""
            system, start = System(discretization, reaction, load[discretization.free]), zero
            adjoint = self._adjoint if transposed else None
            if adjoint and system.at(adjoint.pair).norm < system.at(zero.pair).norm / 2:
                start = adjoint
            try:
                found = Newton(term, equation.inverse, relative).solve(
                    system,
                    replace(start, jacobian=jacobian),
                    allowed / (1 if transposed else scale),
                )
            except NoRoot as error:
                raise ConvergenceError(
                    f"The linearised equation failed: {error}. It may be singular at this control, "
                    "as at a fold, or where g′ is 0 on an insulated body. Start from another, or "
                    "keep away from it with `lower` or `upper`."
                ) from None
            is_whole = transposed and not allowed and relative <= tolerance
            if is_whole and (
                start is adjoint or adjoint is None or adjoint.jacobian is not jacobian
            ):
                self._adjoint = found
            values = discretization.extend(found.pair[0])
            if transposed:
                self.latest_adjoint = values
            return values

        highest = discretization.pencil.highest**equation.s + largest(
            equation.comm, jacobian.slopes
        )
        least = scale / max(highest, 1 / jacobian.gain) / discretization.lumping_ratio
        typical = equation.using(replace(equation.inverse, shift=jacobian.typical_slope))
        gain = scale * jacobian.gain
        spectrum = MapSpectrum(gain, gain, least, **sparse_preconditioners(typical))
        states = RowNorm(equation.comm, weights, discretization.lumped)
        norms = states, replace(states, weights=np.ones(1))
        size = scale * discretization.pencil.norm(root.pair[0])
        return LinearizedMap(solve, at.load, at.state, size, norms, spectrum, tolerance)


class TrajectoriesInTime:
    """A state has a row for t = 0, and one for each stage. A load has one for each step."""

    def __init__(self, stepper: TimeStepper) -> None:
        self._stepper, self._grid, self._equation = stepper, stepper.grid, stepper.equation
        self._shape = self._grid.steps, 2, self._equation.domain.nodes.count
        self._strongest: Floats | None = None
        self.latest_adjoint = np.zeros((2 * self._grid.steps + 1) * self._shape[2])
        self._equation.setup.expect(1000 * self._grid.steps)

    def under(self, load: Floats, near: Trajectory | Floats | None, tolerance: float) -> Trajectory:
        stepper, grid = self._to(tolerance), self._grid
        moment, loads = stepper.first(), load.reshape(self._shape[::2])
        state = np.empty((2 * grid.steps + 1, self._shape[2]))
        state[0] = moment.state
        for n in track(range(grid.steps), "steps"):
            try:
                step = grid.times[n + 1], grid.lengths[n], loads[n] / grid.lengths[n]
                state[2 * n + 1 : 2 * n + 3] = stepper.advance(moment, *step)
            except ConvergenceError as error:
                raise ConvergenceError(f"At t = {moment.t:g}: {error}") from None
        return Trajectory(load, state.ravel())

    def linearized(self, at: Trajectory, weights: Floats, tolerance: float) -> LinearizedMap:
        equation, lengths, nodes = self._equation, self._grid.lengths, self._shape[2]
        states, lumped = at.state[nodes:].reshape(self._shape), equation.discretization.lumped
        norms = RowNorm(equation.comm, weights, lumped), RowNorm(equation.comm, lengths, lumped)

        def sweep(load: Floats, transposed: bool, error: float) -> Floats:
            stepper = self._to(error)
            if transposed:
                adjoint, pulls = np.empty(self._shape[::2]), load[nodes:].reshape(self._shape)
                for n, stages in stepper.linear_responses(states, pulls, transposed=True):
                    adjoint[n] = stages.sum(axis=0) / lengths[n]
                    rows = self.latest_adjoint[nodes:].reshape(self._shape)
                    rows[n] = stages / (lengths[n] * self._grid.method.weights[:, None])
                return adjoint.ravel()
            state, loads = (
                np.zeros_like(at.state),
                load.reshape(self._shape[::2]) / lengths[:, None],
            )
            rows = state[nodes:].reshape(self._shape)
            for n, stages in stepper.linear_responses(
                states, np.broadcast_to(loads[:, None], self._shape)
            ):
                rows[n] = stages
            return state

        def solve(load: Floats, transposed: bool, relative: float, allowed: float) -> Floats:
            """A small load needs few digits."""
            largest_response = gain * norms[not transposed].dual(load) if allowed else np.inf
            return sweep(
                load, transposed, max(relative, min(allowed / (largest_response or 1), 0.1))
            )

        gain = _MARGIN * self._measured_gain(sweep, *norms)
        size = norms[0]((at.state.reshape(len(weights), nodes) - equation.lifting()).ravel())
        spectrum = MapSpectrum(gain, gain)
        return LinearizedMap(solve, at.load, at.state, size, norms, spectrum, tolerance)

    def _to(self, tolerance: float) -> TimeStepper:
        tighter = self._stepper.tightened(min(tolerance, self._equation.settings.tolerance))
        return tighter.loosened(tolerance)

    def _measured_gain(
        self, sweep: Callable[[Floats, bool, float], Floats], states: RowNorm, controls: RowNorm
    ) -> float:
        """The term may make the state grow, so no bound is sharp. Each call resumes the last."""
        control, steps, gain = self._strongest, 1, 0.0
        if control is None:
            noise = np.random.default_rng(states.comm.rank).standard_normal(self._shape[2])
            control, steps = np.tile(1 + noise, self._shape[0]), 2
        for _ in range(steps):
            state = sweep(controls.as_load(control), False, _POWER_ERROR)
            control = sweep(states.as_load(state / states(state)), True, _POWER_ERROR)
            gain = controls(control)
        self._strongest = control
        return gain
