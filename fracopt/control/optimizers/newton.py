"""A globalised semismooth Newton-Krylov method on the dual, for every space of controls.

The dual is convex and differentiable, so a line search makes the method converge from anywhere.
For a tiny μ that can take very long, so μ is then lowered to its value by decades.
"""

import math
from contextlib import closing
from functools import lru_cache

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import STILL_USEFUL
from fracopt.control.optimizers.dual import Direction, Dual, towards
from fracopt.control.optimizers.monitor import Monitor, Progress, Stop
from fracopt.control.optimizers.newton_step import NewtonStep
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.optimizers.saddle_step import SaddleStep
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.start import Start

# Above this condition number the gap measures the error, and μ is lowered in stages.
_ILL_CONDITIONED = 1e5
_FIRST_STAGE = 1e4
_STAGE_FACTOR = 10
_STAGE_DISTANCE = 0.3
_LOOSEST_FORCING = 0.1
# Above this condition number, factors for the pair of state and control cost less than CG.
_SLOW_FOR_CG = 1000
_PATIENCE = 100
_PATIENCE_IN_ROUNDING = 4


def minimize(problem: ReducedProblem, monitor: Monitor, start: Start) -> str | None:
    """Return why the method gave up, if the monitor did not stop it."""
    space, guess = problem.space, start.state
    first = problem.cold_start() if guess is None else None
    if start.control is not None and isinstance(space, VectorSpace):
        first = space.nearest_to(start.control)
    if first is not None:
        iterate = problem.evaluate(first)
        iterate.state_guess = guess
        if monitor.record(iterate):
            return None
        guess = iterate.state if guess is None else guess
    assert guess is not None

    with closing(_Newton(problem, monitor, guess)) as method:
        return method.run(warm=start.state is not None)


class _Newton:
    def __init__(self, problem: ReducedProblem, monitor: Monitor, guess: Floats) -> None:
        self._problem, self._monitor = problem, monitor
        self._dual = Dual(problem, guess)
        self._progress, self._steps_run_out = Progress(), 0
        self._preconditioner_for = lru_cache(1)(problem.preconditioner)
        self._pair = None if self._dual.stiff else problem.spectrum.pair_preconditioner()

    def close(self) -> None:
        if self._pair is not None:
            self._pair.destroy()
        self._pair = None

    def run(self, warm: bool) -> str | None:
        problem, monitor, dual = self._problem, self._monitor, self._dual
        self._choose_first_stage(warm)
        while True:
            iterate = dual.iterate(by_gap=problem.condition > _ILL_CONDITIONED)
            if monitor.record(iterate):
                return None
            final, size = dual.mu == problem.mu, dual.control.norm
            distance = iterate.distance if final else dual.gap / dual.mu**0.5
            self._progress.note(distance)
            if not final and (
                distance <= _STAGE_DISTANCE * size or self._progress.idle > _PATIENCE / 4
            ):
                self._next_stage()
                continue
            if final and self._progress.idle > _PATIENCE_IN_ROUNDING and self._in_rounding(iterate):
                monitor.stop = Stop.NOISE
                return None
            if self._progress.idle > _PATIENCE:
                return f"Newton's method made no progress in {_PATIENCE} iterations"

            # Loose far from the optimum, and never tighter than the goal needs.
            forcing = _LOOSEST_FORCING
            if size and distance:
                forcing = min(forcing, max(distance / size, 0.1 * monitor.goal / distance))
            dual.search(self._step(dual.closing, self._width(), forcing))
            self._dual.settle()

    def _in_rounding(self, iterate: Iterate) -> bool:
        size, of_state = iterate.control.norm, self._problem.errors.states.norm(iterate.state)
        rounding = ROUNDOFF * (self._problem.spectrum.usual_gain * size + of_state)
        # Close to the optimum, CG runs out of steps again and again only if it chases noise.
        noise = math.inf if self._steps_run_out > _PATIENCE_IN_ROUNDING else iterate.noise
        within_noise = iterate.distance <= min(noise, STILL_USEFUL * size)
        return within_noise or self._dual.gap <= 100 * rounding

    def _width(self) -> float:
        """Return about how far the control must still move to explain the mismatch.

        Far from the optimum a step is blind to bounds that are about to let go, and the line
        search cuts it short. So points within this width of a kink count as partly free. That
        shapes the step alone: the solution stays exact.
        """
        dual = self._dual
        return dual.gap / dual.control.sampling.volume**0.5 / self._problem.spectrum.usual_gain

    def _step(self, start: Direction, width: float, forcing: float) -> Direction:
        problem, control, mu = self._problem, self._dual.control, self._dual.mu
        given = problem, control.sampling, control.freedom(mu, width), mu, start
        line = self._preconditioner_for(mu)
        remaining = line.remaining_condition if line else problem.spectrum.gain**2 / mu
        if self._pair is not None and remaining > _SLOW_FOR_CG:
            if step := SaddleStep(*given).solve(self._pair, forcing):
                return step
            self.close()
        step = (system := NewtonStep(*given)).solve(line, self._dual.stiff, forcing)
        self._steps_run_out = self._steps_run_out + 1 if system.ran_out else 0
        return step

    def _next_stage(self) -> None:
        """Follow the tangent of the path of optima, along which the free control hardly moves."""
        dual, control = self._dual, self._dual.control
        mu = max(dual.mu / _STAGE_FACTOR, self._problem.mu)
        sampling, free = control.sampling, control.freedom(dual.mu, 0.0)
        growth = (1 - mu / dual.mu) * control.values * free
        # The share of the stiff states is known, and would swamp the rest.
        shares = []
        for stiff in dual.stiff:
            shape = free * sampling.read(stiff.adjoint)
            shares.append(sampling.integral(shape * growth) / (sampling.integral(shape**2) or 1))
            growth -= shares[-1] * shape
        push = self._problem.map.apply(control.sampling.load(growth), 0.0)
        forcing = 0.1 * _STAGE_DISTANCE * (mu / dual.mu) ** 0.5
        size = self._problem.errors.states.norm(push)
        forcing *= min(1, dual.mu**0.5 * control.norm / (size or 1))
        step = self._step(towards(self._problem, push - dual.mismatch), 0.0, forcing)
        for share, stiff in zip(shares, dual.stiff, strict=True):
            step.state = step.state + share * dual.mu * stiff.state
            step.adjoint = step.adjoint + share * dual.mu * stiff.adjoint
        dual.go_to_stage(mu, step)
        self._dual.settle()
        self._progress = Progress()

    def _choose_first_stage(self, warm: bool) -> None:
        """A warm start belongs to the stage at which its mismatch is least."""
        problem, dual = self._problem, self._dual
        square = problem.spectrum.usual_gain**2
        highest = square / _FIRST_STAGE if square > _ILL_CONDITIONED * problem.mu else problem.mu
        self._try_stage(problem.mu if warm else highest)
        while dual.mu < highest:
            mu, gap = dual.mu, dual.gap
            if self._try_stage(min(_STAGE_FACTOR * mu, highest)) >= gap:
                self._try_stage(mu)
                return

    def _try_stage(self, mu: float) -> float:
        self._dual.set_mu(mu)
        self._dual.settle()
        return self._dual.gap
