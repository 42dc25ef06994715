"""The spectral projected gradient method, with the step lengths of Barzilai and Borwein.

For a large μ it needs hardly more iterations than a quasi-Newton method. It keeps no history, so
it takes little memory, and its applications may change their accuracy from one step to the next.
"""

import numpy as np

from fracopt.control.optimizers.monitor import Monitor, Progress, Stop
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.start import Start

# Iterations in which the distance must halve.
_PATIENCE = 25
# A step may magnify an error by the condition number.
_BEYOND_IT = 1e6
# The relative error of a rough application, and how many times cheaper it must be.
_ROUGH, _WORTH_A_DETOUR = 5e-3, 3
# The noise is a worst case, so it pays to iterate to below it.
_ROUGH_SHARE = 0.1


def minimize(problem: ReducedProblem, monitor: Monitor, start: Start) -> str | None:
    """Return why the method gave up, if the monitor did not stop it."""
    space, accuracy, progress = problem.space, _Accuracy(problem, monitor, start), Progress()
    assert isinstance(space, VectorSpace)
    iterate = accuracy.problem.evaluate(
        problem.cold_start() if start.control is None else space.nearest_to(start.control)
    )
    length = problem.condition**-0.5
    while not monitor.record(iterate, accuracy.problem.is_rough):
        if problem.condition > _BEYOND_IT:
            return f"The condition number, about {problem.condition:.0e}, is beyond it"
        progress.note(iterate.distance)
        if progress.idle > _PATIENCE and not accuracy.problem.is_rough:
            monitor.stop = Stop.NOISE if iterate.distance <= iterate.noise else None
            return None if monitor.stop else f"It gained too little in {_PATIENCE} iterations"
        was_rough = accuracy.problem.is_rough
        accuracy.choose_after(iterate, is_stuck=progress.idle > _PATIENCE)
        control = space.gradient_step(iterate.control, iterate.adjoint, problem.mu, length)
        before, iterate = iterate, accuracy.problem.evaluate(control)
        if was_rough and not accuracy.problem.is_rough:
            # These adjoints differ by an error that has nothing to do with the step.
            progress = Progress()
        else:
            length = _inverse_curvature(problem, before, iterate) or length
        del before, control
    return None


def _inverse_curvature(problem: ReducedProblem, before: Iterate, after: Iterate) -> float:
    """Return μ over the objective's curvature along the step, or 0 if there was no step."""
    sums = np.zeros(2)
    for (old, nodal), (new, _) in zip(before.control.pieces(), after.control.pieces(), strict=True):
        step, sampling = new.values - old.values, new.sampling
        weighted = sampling.weights * step
        sums += (
            weighted @ step,
            weighted @ sampling.read(after.adjoint[nodal] - before.adjoint[nodal]),
        )
    square, of_misfit = problem.comm.allreduce(sums)
    return square and 1 / np.clip(1 + of_misfit / square / problem.mu, 1, problem.condition)


class _Accuracy:
    """Takes rough applications for a few digits at a time, each time from an exact iterate.

    Attributes:
        problem: The exact or a rough one, for the next iterate.
    """

    def __init__(self, exact: ReducedProblem, monitor: Monitor, start: Start) -> None:
        self._exact, self._monitor = exact, monitor
        self._pays = monitor.rule != "paper" and exact.condition <= _BEYOND_IT
        self._pays &= exact.errors.saving(_ROUGH) >= _WORTH_A_DETOUR
        # A warm start may be the answer already.
        self.problem = exact.loosened(_ROUGH) if self._pays and start.control is None else exact
        self._latest = self._before_detour = np.inf

    def choose_after(self, iterate: Iterate, is_stuck: bool) -> None:
        exact, distance, latest = self._exact, iterate.distance, self._latest
        rate = np.clip(distance / latest, 0.02, 0.5) if 0 < latest < np.inf else 1.0
        goal, self._latest = self._monitor.tolerance * iterate.control.norm, distance
        if self.problem.is_rough:
            if is_stuck or rate * distance <= max(goal / 2, _ROUGH_SHARE * iterate.noise):
                self.problem, exact.adjoint_slack = exact, exact.allowed_error
            return
        self._pays &= distance < self._before_detour / 2
        if self._pays and 0.2 * distance > goal:
            self.problem, self._before_detour = exact.loosened(_ROUGH), distance
