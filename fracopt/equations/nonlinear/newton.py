"""An inexact Newton method on pairs.

Its steps come from loose applications, whose errors, the *noise*, put the two rows of a pair out
of step. When that starts to matter, one accurate application computes the state from its load anew.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import STILL_USEFUL, ConvergenceError
from fracopt.base.parallel import one_blas_thread
from fracopt.equations.nonlinear.globalization import Globalization
from fracopt.equations.nonlinear.jacobian import Jacobian
from fracopt.equations.nonlinear.krylov import residual_norm
from fracopt.equations.nonlinear.resolvent import Resolvent
from fracopt.equations.nonlinear.system import System, Trial
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.linalg.inverse import FractionalInverse

_MOST_ITERATIONS = 200
_LOOSEST_FORCING = 0.1
# A state or a residual that has grown so many times has no limit. If the method then fails for
# another cause, the smaller factor will do.
_UNBOUNDED, _LARGE = 1e12, 1e4
# A solution counts as 0 if it is this share of the start.
_VANISHED = 1e-6
_LAST_DIGITS = 1e-13
SINGULAR = "its linearisation is singular, or so nearly that the solution is not determined"
UNDEFINED = "the nonlinear term is not finite"
NO_SOLUTION = "the state grows without bound"
UNSTABLE = "the nonlinear term makes the state grow faster than the step can follow"


@dataclass(frozen=True)
class Root:
    """A solution, or a start.

    Attributes:
        error: An estimate of its state's L² error, noise included.
        jacobian: At that state.
        iterations: Newton's, and those of GMRES.
    """

    pair: Floats
    noise: float
    error: float = math.inf
    jacobian: Jacobian | None = None
    iterations: tuple[int, int] = (0, 0)


class NoRoot(ConvergenceError):
    """The message is the cause, as a clause. The `result` is the `Root` with the least residual."""


@dataclass(frozen=True)
class Newton:
    """`inverse` has the least accuracy that applications get, and `tolerance` is a state's."""

    term: NonlinearTerm
    inverse: FractionalInverse
    tolerance: float

    def solve(self, system: System, start: Root | None = None, allowed_error: float = 0.0) -> Root:
        """Without a start it begins at 0. Rounding may leave an error above the tolerance.

        Raises:
            NoRoot: If that error is too large to be useful, or there is no progress.
        """
        start = start or Root(np.zeros((2, len(system.load))), 0.0)
        with one_blas_thread(system.discretization.comm):
            return _Run(self, system, start, allowed_error).solve()


class _Run:
    """`anchor` is the latest pair with little noise, so that only the change from it is applied."""

    def __init__(self, newton: Newton, system: System, start: Root, allowed_error: float) -> None:
        self._newton, self._system, self._allowed = newton, system, allowed_error
        self._pencil, self._steps = system.discretization.pencil, 0
        self._globalization = Globalization(system)
        self._now = self._best = system.at(start.pair)
        self._anchor, self._noise, self._jacobian = start, start.noise, start.jacobian
        self._growth = 0.0
        self._first_size = self._pencil.norm(start.pair[0])
        self._linearized_at: Trial | None = None

    def solve(self) -> Root:
        if not math.isfinite(first := self._now.norm):
            raise self._failure(f"{UNDEFINED} at the start")
        reach = 0.0
        is_linear = self._system.reaction.is_linear
        forcing = 0.1 * self._newton.tolerance if is_linear else _LOOSEST_FORCING
        for _ in range(3 * _MOST_ITERATIONS):
            now, jacobian = self._now, self._linearize()
            size = max(self._pencil.norm(now.pair[0]), _VANISHED * self._first_size)
            reach = reach or self._first_size + first * jacobian.gain
            self._growth = max(size / (reach or 1), now.norm / (first or math.inf))
            if self._growth > _UNBOUNDED:
                raise self._failure(NO_SOLUTION)
            goal = max(self._newton.tolerance * self._measure_scale(jacobian, size), self._allowed)
            error, drift = jacobian.gain * now.norm, jacobian.amplification * self._noise
            is_settled = error <= goal / 2 or now.norm <= self._rounding(jacobian)
            if drift > goal / 2 and (is_settled or error <= drift) and self._renews(jacobian, goal):
                continue
            if is_settled and jacobian.is_measured:
                return self._judged(Root(now.pair, self._noise, error + drift, jacobian), size)
            if is_settled:
                jacobian.measure()
            elif self._steps == _MOST_ITERATIONS:
                break
            else:
                self._advance(jacobian, max(forcing, 0.3 * min(goal / error, 1)))
                if not is_linear:  # Eisenstat and Walker's second choice
                    forcing = min(self._now.norm / now.norm, _LOOSEST_FORCING**0.5) ** 2
        raise self._failure(f"it has not settled in {self._steps} iterations")

    def _measure_scale(self, jacobian: Jacobian, size: float) -> float:
        """Return what the tolerance refers to. The level of an insulated part does not count."""
        if self._system.reaction.is_linear or not jacobian.resolvent.inverse.spectrum.modes.count:
            return size
        variation = jacobian.resolvent.measure_variation(self._now.pair[0])
        return min(size, max(variation, _LAST_DIGITS * size / self._newton.tolerance))

    def _linearize(self) -> Jacobian:
        system, newton, jacobian = self._system, self._newton, self._jacobian
        if self._linearized_at is not self._now:
            earlier, slopes = jacobian, system.reaction.slopes(self._now.pair[0])
            if earlier is None or slopes is not earlier.slopes:
                given = system.discretization, newton.term, slopes, system.shift
                jacobian = Jacobian(*given, newton.inverse, earlier)
                if earlier and (ratio := earlier.resolvent.scale / jacobian.resolvent.scale) > 1:
                    self._noise *= ratio
                    self._anchor = replace(self._anchor, noise=ratio * self._anchor.noise)
        assert jacobian is not None
        self._jacobian, self._linearized_at = jacobian, self._now
        # By powers of four, since each tighter tolerance needs a new rule.
        wanted = self._newton.tolerance / 4.0 ** math.ceil(1 + math.log(jacobian.amplification, 4))
        if wanted < (inverse := jacobian.resolvent.inverse).tolerance:
            jacobian.resolvent = Resolvent(inverse.tightened(wanted))
        return jacobian

    def _advance(self, jacobian: Jacobian, forcing: float) -> None:
        if not (found := self._globalization.advance(jacobian, self._now, forcing)):
            raise self._failure(self._cause_of_stall(jacobian))
        self._now, self._steps = found[0], self._steps + 1
        self._noise += found[1]
        self._best = min(self._best, self._now, key=lambda trial: trial.norm)

    def _renews(self, jacobian: Jacobian, goal: float) -> bool:
        """Compute the state from its load anew, and return False if that cannot lower the noise."""
        resolvent, anchor, pair = jacobian.resolvent, self._anchor, self._now.pair
        allowed, relative = goal / (8 * jacobian.amplification), resolvent.inverse.tolerance
        fresh = max(allowed, relative * resolvent.measure_variation(pair[0]))
        if self._noise <= 2 * fresh:
            return False
        if anchor.noise > 1.5 * fresh:
            anchor = Root(np.zeros_like(pair), 0.0)
        change = resolvent.pair(resolvent.load_of(pair - anchor.pair), allowed)
        added = max(allowed, relative * resolvent.measure_variation(change[0]))
        self._noise = math.hypot(anchor.noise, added)
        self._anchor = Root(anchor.pair + change, self._noise)
        self._now = self._system.at(self._anchor.pair)
        if not math.isfinite(self._now.norm):
            raise self._failure(f"{UNDEFINED} right beside the state")
        return True

    def _rounding(self, jacobian: Jacobian) -> float:
        """Return the residual that rounding in its terms may leave."""
        system, (state, power) = self._system, self._now.pair
        argument = np.abs(system.reaction.argument(state))
        terms = np.abs(self._newton.term.linear_load(np.abs(jacobian.slopes), argument))
        terms += (
            np.abs(system.load) + np.abs(power) + system.shift * self._pencil.lumped * abs(state)
        )
        return 8 * ROUNDOFF * residual_norm(self._pencil, terms)

    def _judged(self, root: Root, size: float) -> Root:
        assert root.jacobian is not None
        if self._system.must_be_stable and not root.jacobian.is_definite:
            raise self._failure(UNSTABLE)
        # At rest at the walls' value, the unknown is rounding alone, and has no relative error.
        whole = self._system.reaction.argument(root.pair[0])[self._system.discretization.free]
        if root.error <= _LAST_DIGITS * self._pencil.norm(whole):
            root = replace(root, error=0.0)
        if root.error > max(max(STILL_USEFUL, self._newton.tolerance) * size, self._allowed):
            raise self._failure(SINGULAR)
        return replace(root, iterations=self._iterations)

    def _cause_of_stall(self, jacobian: Jacobian) -> str:
        if self._system.must_be_stable and not jacobian.is_definite:
            return UNSTABLE
        if self._globalization.has_left_domain:
            return f"{UNDEFINED} where the state is heading"
        if not jacobian.is_measured:
            jacobian.measure()
        return SINGULAR if jacobian.amplification > 1e6 else "no step lowers its residual"

    @property
    def _iterations(self) -> tuple[int, int]:
        return self._steps, self._globalization.iterations

    def _failure(self, cause: str) -> NoRoot:
        if self._growth > _LARGE and not self._system.reaction.is_linear:
            cause = NO_SOLUTION
        return NoRoot(cause, Root(self._best.pair, math.inf, iterations=self._iterations))
