"""How far Newton's method steps, and where it turns if its own direction leads nowhere.

The residual is minus the derivative of an energy. Where the linearisation is definite, that energy
guides the line search. Elsewhere the residual's norm does, which finds an unstable solution nearby.
If that stalls, damped steps go down the energy, to a stable solution or out of all bounds.
"""

import math

from fracopt.base.parallel import dot
from fracopt.equations.nonlinear.jacobian import Jacobian
from fracopt.equations.nonlinear.krylov import Step
from fracopt.equations.nonlinear.system import System, Trial

_LONGEST, _SHORTEST = 256, 1 / 64
_MOST_TRIALS, _MOST_DAMPINGS = 80, 20
# The search for a solution nearby ends after so many steps that have not halved the residual.
_PATIENCE = 12
# A linear solve that leaves more of its load has failed.
_UNSOLVED = 0.9


class Globalization:
    """The state of the search.

    Attributes:
        iterations: Those of GMRES.
        has_left_domain: Whether g was not finite at a trial of the latest step.
    """

    def __init__(self, system: System) -> None:
        self._system, self.iterations, self.has_left_domain = system, 0, False
        self._descends, self._damping = False, 0.0
        self._idle, self._mark = 0, math.inf

    def advance(self, jacobian: Jacobian, now: Trial, forcing: float) -> tuple[Trial, float] | None:
        """Return the next iterate with the noise that the step adds, or None if there is none."""
        self._idle, self.has_left_domain = self._idle + 1, False
        if now.norm < self._mark / 2:
            self._idle, self._mark = 0, now.norm
        for _ in range(_MOST_DAMPINGS):
            step = jacobian.step(now.residual, forcing, self._damping)
            self.iterations += step.iterations
            if self._system.must_be_stable and not step.is_definite:
                return None
            if step.left < _UNSOLVED and (found := self._along(now, step)):
                is_slight = self._damping < 1e-3 * jacobian.resolvent.scale
                self._damping = 0.0 if is_slight else self._damping / 4
                return found[0], found[1] * step.noise
            if self._system.must_be_stable or self._system.reaction.is_linear:
                return None
            least = max(-jacobian.least / 4, 0.01 * jacobian.resolvent.scale)
            self._descends, self._damping = True, max(4 * self._damping, least)
        return None

    def _along(self, now: Trial, step: Step) -> tuple[Trial, float] | None:
        if not step.is_definite and not self._system.reaction.is_linear:
            is_worth_it = not self._descends and self._idle <= _PATIENCE
            return self._by_residual(now, step) if is_worth_it else None
        whole = self._system.after(now, step.pair)
        if whole.norm <= _UNSOLVED * now.norm and not self._damping:
            return whole, 1.0
        return None if self._system.reaction.is_linear else self._by_energy(now, step, whole)

    def _by_residual(self, now: Trial, step: Step) -> tuple[Trial, float] | None:
        length = 1.0
        while length >= _SHORTEST:
            trial = self._system.after(now, length * step.pair)
            if trial.norm <= (1 - length / 10) * now.norm:
                return trial, length
            length /= 2
        return None

    def _by_energy(self, now: Trial, step: Step, trial: Trial) -> tuple[Trial, float] | None:
        """Bracket the length at which the energy has about stopped falling."""
        comm, longest = self._system.discretization.comm, _LONGEST
        longest = 1 if self._system.must_be_stable else longest
        if not (initial := dot(comm, step.pair[0], now.residual)) > 0:
            return None
        low, high, length, best = 0.0, math.inf, 1.0, None
        for _ in range(_MOST_TRIALS):
            is_defined = math.isfinite(trial.norm)
            fall = dot(comm, step.pair[0], trial.residual) / initial if is_defined else -math.inf
            self.has_left_domain |= math.isnan(trial.norm)
            if abs(fall) <= 0.5 or (fall > 0 and length >= longest):
                return trial, length
            if fall > 0:
                low, best = length, (trial, length)
            else:
                high = length
            if low > 0.999 * high:
                break
            length = 4 * low if high == math.inf else (low + high) / 2 if low else high / 8
            trial = self._system.after(now, length * step.pair)
        return best if low > 1e-12 else None
