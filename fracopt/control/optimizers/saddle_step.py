"""One Newton step by GMRES, for the change v of the guess together with values y at the points:

    v + S N y/μ = −mismatch,      y − S M v = 0.

In the norms of M and N/μ, half the residual's square is the duality gap of the step's quadratic
model. So GMRES minimises what `newton_step` stops on, and needs far fewer applications where the
misfit observes only a region.
"""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot
from fracopt.control.maps.interface import PairPreconditioner
from fracopt.control.optimizers.dual import Direction, towards
from fracopt.control.optimizers.newton_step import STEP_ERROR
from fracopt.control.optimizers.reduced import ReducedProblem
from fracopt.control.spaces.sampling import Sampling

_MOST_STEPS = 80


class SaddleStep:
    """The arguments are those of `NewtonStep`. A pair is a state followed by the values."""

    def __init__(
        self,
        problem: ReducedProblem,
        sampling: Sampling,
        freedom: Floats,
        mu: float,
        start: Direction,
    ) -> None:
        self._problem, self._sampling, self._freedom, self._mu = problem, sampling, freedom, mu
        self._start, self._size = start.state, len(start.state)
        self._map = problem.map.loosened(STEP_ERROR / problem.condition**0.5)
        self._weights = sampling.weights * freedom / mu

    def solve(self, preconditioner: PairPreconditioner, forcing: float) -> Direction | None:
        """Return None if that has not led to a direction of descent."""
        problem, comm, misfit = self._problem, self._problem.comm, self._problem.misfit
        observed = misfit.observe(np.ones(self._size))
        solve = preconditioner.updated(
            self._mu, observed, self._sampling.mass(self._freedom / self._mu)
        )
        basis = np.empty((_MOST_STEPS + 1, self._size + len(self._freedom)))
        states, adjoints = np.empty((2, _MOST_STEPS, self._size))
        hessenberg, first = np.zeros((_MOST_STEPS + 1, _MOST_STEPS)), np.zeros(_MOST_STEPS + 1)
        basis[0] = np.append(self._start, np.zeros_like(self._freedom))
        first[0] = length = self._norm(basis[0])
        for count in range(1, _MOST_STEPS + 1):
            if not 0 < length < np.inf:
                break
            basis[count - 1] /= length
            state, values = np.split(basis[count - 1], [self._size])
            in_state, in_adjoint = solve(observed * state, self._load(values))
            states[count - 1] = state = state - in_state
            adjoints[count - 1] = self._map.apply_adjoint(misfit.observe(state), 0.0)
            values = values + self._sampling.read(in_adjoint)
            basis[count, : self._size] = state + self._map.apply(self._load(values), 0.0)
            basis[count, self._size :] = values - self._sampling.read(adjoints[count - 1])
            for _ in range(2):
                shares = comm.allreduce(basis[:count] @ self._weighted(basis[count]))
                basis[count] -= shares @ basis[:count]
                hessenberg[:count, count - 1] += shares
            hessenberg[count, count - 1] = length = self._norm(basis[count])
            if not np.isfinite(length):
                break
            system = hessenberg[: count + 1, :count], first[: count + 1]
            shares = comm.bcast(np.linalg.lstsq(*system, rcond=0)[0])
            gap = comm.bcast(np.sum((system[0] @ shares - system[1]) ** 2) / 2)
            step = Direction(shares @ states[:count], shares @ adjoints[:count])
            if gap <= forcing**2 * self._decrease(step):
                step = towards(problem, step.state, problem.allowed_error / 10)
                return step if self._decrease(step) > 0 else None
        return None

    def _decrease(self, step: Direction) -> float:
        comm, reading = self._problem.comm, self._sampling.read(step.adjoint)
        observed = self._problem.misfit.observe(step.state)
        gained = dot(comm, observed, self._start - step.state / 2)
        return gained - dot(comm, self._weights * reading, reading) / 2

    def _load(self, values: Floats) -> Floats:
        return self._sampling.load(self._freedom * values / self._mu)

    def _weighted(self, pair: Floats) -> Floats:
        state, values = np.split(pair, [self._size])
        return np.append(self._problem.misfit.observe(state), self._weights * values)

    def _norm(self, pair: Floats) -> float:
        return max(dot(self._problem.comm, pair, self._weighted(pair)), 0) ** 0.5
