"""TAO's bound-constrained quasi-Newton methods, for piecewise constant controls."""

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import STILL_USEFUL
from fracopt.base.parallel import anywhere, dot
from fracopt.control.optimizers.monitor import Monitor, Progress, Stop
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.start import Start

_REASONS = {
    value: name for name, value in vars(PETSc.TAO.ConvergedReason).items() if name.isupper()
}
_USERS_LIMITS = ("DIVERGED_MAXITS", "DIVERGED_MAXFCN")
USERS_LIMIT = "TAO was told to stop:"
# Iterations in which the distance must halve. Any slower, and 1,000 would not gain six digits.
_PATIENCE = 50


def minimize(kind: str, problem: ReducedProblem, monitor: Monitor, start: Start) -> str | None:
    """Run "blmvm" or "bqnls". Return why it gave up, if the monitor did not stop it."""
    space = problem.space
    assert isinstance(space, VectorSpace)
    first = problem.cold_start() if start.control is None else space.nearest_to(start.control)
    iterate = problem.evaluate(first)
    if monitor.record(iterate):
        return None
    # The gradient's rounding alone would keep it from any goal.
    if ROUNDOFF * problem.condition > STILL_USEFUL:
        return f"The condition number, about {problem.condition:.0e}, is beyond it"
    progress = Progress()
    # A line search can fail on an outdated curvature model. Start again for as long as that helps.
    while True:
        reason = _Run(problem, space, monitor, progress, iterate).solve(kind)
        assert monitor.latest is not None
        if monitor.stop:
            return None
        latest = monitor.latest
        if reason not in _USERS_LIMITS and latest.distance <= latest.noise:
            monitor.stop = Stop.NOISE
            return None
        if progress.idle > _PATIENCE:
            return f"It gained too little in {_PATIENCE} iterations"
        if reason in _USERS_LIMITS:
            return f"{USERS_LIMIT} {reason}"
        if reason != "DIVERGED_LS_FAILURE" or monitor.latest.optimality > 0.9 * iterate.optimality:
            return f"TAO stopped with {reason}"
        iterate = monitor.latest


class _Run:
    """One solve in TAO's variables.

    TAO's inner product is Euclidean, so its variables are √volume·z, divided by a typical step to
    make them free of units. With an L¹ term, z is the difference of two non-negative parts, in
    which that term is linear.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        space: VectorSpace,
        monitor: Monitor,
        progress: Progress,
        first: Iterate,
    ) -> None:
        self._problem, self._space, self._monitor = problem, space, monitor
        self._progress = progress
        sampling, self._sparsity = space.sampling, space.sparsity
        self._signs = np.array([[1.0], [-1.0]] if self._sparsity else [[1.0]])
        self._lower, self._upper = self._parts(sampling.lower), self._parts(sampling.upper)
        self._lower[1:], self._upper[1:] = self._upper[1:].copy(), self._lower[1:].copy()
        self._curvature = problem.mu * problem.condition**0.25
        step = first.optimality / self._curvature
        self._scale = np.sqrt(sampling.weights) / step

        self._iterate = first
        self._failure: BaseException | None = None
        self._x = (self._scale * self._parts(first.control.values)).ravel()
        self._gradient = self._gradient_at(self._parts(first.control.values), first)
        # TAO takes 2·objective/‖gradient‖² as its first step, which this makes 1.
        self._objective = 0.5

    def solve(self, kind: str) -> str:
        comm, options = self._problem.comm, self._problem.options
        arrays = (self._x.copy(), *((self._scale * b).ravel() for b in (self._lower, self._upper)))
        limited = (np.clip(array, PETSc.NINFINITY, PETSc.INFINITY) for array in arrays)
        x, lower, upper = vectors = [PETSc.Vec().createWithArray(a, comm=comm) for a in limited]
        tao = PETSc.TAO().create(comm)
        tao.setOptionsPrefix(options.prefix)
        tao.setType(kind)
        tao.setSolution(x)
        tao.setVariableBounds((lower, upper))
        tao.setObjectiveGradient(self._objective_and_gradient, None)
        tao.setMonitor(self._after_iteration)
        # Stopping is the monitor's job.
        defaults: dict[str, object] = {"tao_gatol": 0, "tao_grtol": 0, "tao_gttol": 0}
        defaults |= {"tao_max_it": 2**30, "tao_max_funcs": 2**30}
        # The Hessian is a multiple of the identity plus a compact part. TAO's diagonal scaling
        # spoils that, which slows a small μ down.
        defaults[f"tao_{kind}_mat_lmvm_scale_type"] = "scalar"
        # These two thresholds are absolute. The first would reject the last curvature pairs, and
        # the second would hold variables that are merely near a bound, as all are on a fine mesh.
        defaults |= {f"tao_{kind}_mat_lmvm_eps": 1e-30, "tao_bnk_as_type": "none"}
        with options.applied(defaults):
            tao.setFromOptions()
            tao.solve()
        reason = tao.getConvergedReason()
        for each in (tao, *vectors):
            each.destroy()
        if self._failure is not None:
            raise self._failure
        return _REASONS.get(reason, str(reason))

    def _parts(self, values: Floats) -> Floats:
        return np.maximum(self._signs * values, 0) if self._sparsity else values[None].copy()

    def _gradient_at(self, parts: Floats, iterate: Iterate) -> Floats:
        adjoint = self._space.sampling.read(iterate.adjoint)
        gradient = self._signs * adjoint + self._problem.mu * parts + self._sparsity
        return (gradient * self._scale / self._curvature).ravel()

    def _move_to(self, x: Floats) -> None:
        if not anywhere(self._problem.comm, x != self._x):
            return
        scaled = x.reshape(self._lower.shape)
        # Dividing would leave a value that is at its bound a rounding error away from it.
        parts = np.where(scaled <= self._scale * self._lower, self._lower, scaled / self._scale)
        parts = np.where(scaled >= self._scale * self._upper, self._upper, parts)
        control = self._space.control((self._signs * parts).sum(axis=0))
        self._iterate = self._problem.evaluate(control)
        gradient = self._gradient_at(parts, self._iterate)
        # The trapezoidal rule is exact for a quadratic. Unlike a difference of two objectives,
        # its error shrinks with the step, so the line search does not drown in solver noise.
        self._objective += dot(self._problem.comm, gradient + self._gradient, x - self._x) / 2
        self._x, self._gradient = x.copy(), gradient

    def _objective_and_gradient(self, _: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        # An exception must not unwind through PETSc, which would print a trace and wrap it.
        try:
            if self._failure is None:
                self._move_to(x.array_r)
        except BaseException as error:
            self._failure = error
        gradient.array[:] = self._gradient
        return self._objective

    def _after_iteration(self, tao: PETSc.TAO) -> None:
        finished = False
        try:
            if self._failure is None and tao.getIterationNumber() > 0:
                self._move_to(tao.getSolution().array_r)
                self._progress.note(self._iterate.distance)
                finished = self._monitor.record(self._iterate) or self._progress.idle > _PATIENCE
        except BaseException as error:
            self._failure = error
        if finished or self._failure is not None:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
