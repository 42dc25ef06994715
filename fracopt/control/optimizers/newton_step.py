"""The linear system of one Newton step, (I + S M S N/μ) δp = residual.

S is the solution operator, M the observed mass matrix, and N the mass matrix of the set where the
control is free. CG runs on the values of δp at the control's points, since N does not see the rest.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot
from fracopt.control.maps.interface import Preconditioner
from fracopt.control.optimizers.dual import Direction, towards
from fracopt.control.optimizers.reduced import ReducedProblem
from fracopt.control.spaces.sampling import Sampling

_MOST_STEPS = 500
_EXHAUSTED = 1e-28
STEP_ERROR = 0.1
_STILL_A_GOOD_STEP = 0.3
_FEW_STEPS, _LEAST_SAVING = 100, 1.8
# For each rank's share of the directions that new ones are made conjugate to.
_KEPT_BYTES = 2**28
_KEPT = (2, 250)


@dataclass
class _Search:
    """A direction of CG, the state of its load, the adjoint of that, and the error in that."""

    direction: Floats
    image: Floats
    state: Floats
    response: Floats
    noise: float
    curvature: float


class NewtonStep:
    """CG in the inner product of N/μ, in which the operator is self-adjoint.

    Rounding and inexact solves would bring its largest eigenvalues back again and again, so
    conjugacy to earlier directions is enforced, and the stiff states are taken out first.

    Args:
        problem: The reduced problem.
        sampling: The control's points.
        freedom: How free the control is at each, from 0 to 1.
        mu: That of the stage.
        start: The step without any change of the control: minus the mismatch, and its adjoint.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        sampling: Sampling,
        freedom: Floats,
        mu: float,
        start: Direction,
    ) -> None:
        self._problem, self._sampling, self._freedom, self._mu = problem, sampling, freedom, mu
        self._weights = sampling.weights * freedom / mu
        self._start, self._step = start, Direction(start.state, start.adjoint, start.noise)
        self._residual, self._solved = sampling.read(start.adjoint), np.zeros_like(freedom)

        size = problem.comm.allreduce(len(freedom)) / problem.comm.size
        capacity = int(np.clip(_KEPT_BYTES / (16 * size), *_KEPT))
        self._directions, self._images = np.empty((2, capacity, len(freedom)))
        self._kept, self.ran_out = 0, False
        self._stiff: list[_Search] = []

    def solve(
        self, preconditioner: Preconditioner | None, stiff: list[Direction], forcing: float
    ) -> Direction:
        """The residual's norm is the duality gap of the step's quadratic model.

        Stopping once that is small against the model's decrease leaves a direction of descent.
        """

        def is_close() -> bool:
            step = self._step
            observed = self._problem.misfit.observe(step.state)
            decrease = dot(self._problem.comm, observed, self._start.state - step.state / 2)
            decrease -= self._square(self._sampling.read(step.adjoint)) / 2
            return self._square(self._residual) / 2 <= forcing**2 * decrease

        problem, allowed = self._problem, self._problem.allowed_error / 10
        # With this error in S, the step is off by `STEP_ERROR` in the dual's energy.
        error = STEP_ERROR / problem.condition**0.5
        remaining = preconditioner.remaining_condition if preconditioner else problem.condition
        applications, saving = 2 * max(remaining**0.5, 2), problem.errors.saving(error)
        # A loose solve takes two more applications, one of them accurate.
        pays = _LEAST_SAVING * ((applications + 1) / saving + 1) <= applications
        with self._preconditioned(preconditioner) as precondition:
            if pays and problem.condition > _FEW_STEPS and not stiff and not is_close():
                self._problem = problem.loosened(error)
                # The start's adjoint cancels against those of the directions, so it needs their S.
                self._read_adjoint(0.0)
                self._iterate(precondition, stiff, is_close, 0.0)
                self._problem = problem
                self._read_adjoint(allowed)
                self._kept, forcing = 0, max(forcing, _STILL_A_GOOD_STEP)
                if self.ran_out:
                    return self._step
            self._iterate(precondition, stiff, is_close, allowed)
        return self._step

    def response(
        self,
        preconditioner: Preconditioner | None,
        stiff: list[Direction],
        extra: Floats,
        enough: float,
    ) -> float:
        """Bound the change of the control that the start causes, with `extra` at the points."""

        def sizes() -> list[float]:
            return [(self._square(y) / self._mu) ** 0.5 for y in (self._solved, self._residual)]

        self._residual = self._residual + extra
        with self._preconditioned(preconditioner) as precondition:
            self._iterate(precondition, stiff, lambda: sizes()[1] <= max(sizes()[0], enough), 0.0)
        return sum(sizes())

    def _read_adjoint(self, allowed_error: float) -> None:
        """Compute the step's adjoint anew, with the present map."""
        self._step = towards(self._problem, self._step.state, allowed_error)
        self._residual = self._sampling.read(self._step.adjoint) - self._solved

    def _iterate(
        self,
        precondition: Callable[[Floats], Floats],
        stiff: list[Direction],
        is_close: Callable[[], bool],
        allowed_error: float,
    ) -> None:
        for each in stiff:
            if found := self._search(self._sampling.read(each.adjoint), 0.0):
                self._stiff.append(found)
        floor = 0.0
        for _ in range(_MOST_STEPS):
            for search in self._stiff:
                self._advance(search)
            square = self._square(self._residual)
            floor = floor or _EXHAUSTED * square
            if square <= floor or is_close():
                return
            direction = self._conjugate(precondition(self._residual))
            if not (found := self._search(direction, allowed_error)):
                return
            self._advance(found)
        self.ran_out = True

    @contextmanager
    def _preconditioned(
        self, preconditioner: Preconditioner | None
    ) -> Iterator[Callable[[Floats], Floats]]:
        """Invert I + P⁻¹N/μ at the points, by Woodbury's formula."""
        if preconditioner is None:
            yield np.copy
            return
        sampling, freedom = self._sampling, self._freedom / preconditioner.mu
        with preconditioner.updated(sampling.mass(freedom)) as solve:
            yield lambda rest: rest - sampling.read(solve(sampling.load(freedom * rest)))

    def _square(self, values: Floats) -> float:
        return dot(self._problem.comm, self._weights * values, values)

    def _conjugate(self, preconditioned: Floats) -> Floats:
        """Start again if the residual has crept back into the span of the kept directions."""
        comm, weighted = self._problem.comm, self._weights * self._residual
        while True:
            direction, kept = preconditioned, self._kept
            for _ in range(2):
                shares, before = comm.allreduce(self._images[:kept] @ direction), direction
                direction = direction - shares @ self._directions[:kept]
                if self._square(direction) > 1e-4 * self._square(before):
                    break  # too little has cancelled for rounding to matter
            descends = dot(comm, weighted, direction) > dot(comm, weighted, preconditioned) / 2
            if descends or kept <= len(self._stiff):
                return direction
            self._kept = len(self._stiff)

    def _search(self, direction: Floats, allowed_error: float) -> _Search | None:
        problem, solution_map = self._problem, self._problem.map
        if not self._square(direction) > 0:
            return None
        load = self._sampling.load(self._freedom * direction / self._mu)
        state = solution_map.apply(load, allowed_error / solution_map.spectrum.usual_gain)
        # Each application brings the stiff states back, amplified from rounding.
        for stiff in self._stiff:
            share = dot(problem.comm, self._weights * direction, stiff.direction)
            share += dot(problem.comm, problem.misfit.observe(state), stiff.state)
            direction = direction - share / stiff.curvature * stiff.direction
            state = state - share / stiff.curvature * stiff.state
        observed = problem.misfit.observe(state)
        response = solution_map.apply_adjoint(observed, allowed_error)
        noise = solution_map.errors.adjoints.noise(response, allowed_error)
        image = direction + self._sampling.read(response)
        for stiff in self._stiff:
            share = dot(problem.comm, self._weights * image, stiff.direction) / stiff.curvature
            direction, image = direction - share * stiff.direction, image - share * stiff.image
            state, response = state - share * stiff.state, response - share * stiff.response
        curvature = self._square(direction) + dot(problem.comm, observed, state)
        # When all places are taken, the last one holds the latest direction, as in plain CG.
        place = min(self._kept, len(self._directions) - 1)
        self._directions[place], self._images[place] = direction, self._weights * image / curvature
        self._kept = place + 1
        return _Search(direction, image, state, response, noise, curvature)

    def _advance(self, search: _Search) -> None:
        step = self._step
        length = dot(self._problem.comm, self._weights * search.direction, self._residual)
        length /= search.curvature
        self._residual = self._residual - length * search.image
        self._solved += length * search.direction
        step.state = step.state - length * search.state
        step.adjoint = step.adjoint - length * search.response
        step.noise = np.hypot(step.noise, length * search.noise)
