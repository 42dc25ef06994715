"""The fractional inverse (W⁻¹A)^(−s) W⁻¹, applied as a weighted sum of solves with A + shift·W."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import STILL_USEFUL, ConvergenceError
from fracopt.base.parallel import anywhere, largest, one_blas_thread, warn_once
from fracopt.linalg.defect_correction import CAUSES_OF_ROUNDING, TOO_ILL_CONDITIONED, Correction
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.preconditioners import is_small
from fracopt.linalg.setup import Function, InverseSetup
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSum
from fracopt.linalg.spectrum import Spectrum
from fracopt.rules.rule import RECIPROCAL, Rule

TIGHTEST_TOLERANCE = 1e-12
# A smooth load's solution exceeds this fraction of its upper bound.
_MIN_GAIN_RATIO = 0.03
_CANCELLED_MEAN = (
    "The source's mean is almost 0 on a part with insulated walls, where the small reaction "
    "amplifies its last digits."
)


@dataclass(frozen=True)
class FractionalInverse:
    """Maps a load on the free nodes to the state.

    It never changes. Another order, shift or tolerance is another view of the same set-up.

    Attributes:
        tolerance: The relative error of an application.
        shift: γ. With it this is the resolvent ((W⁻¹A)ˢ + γ)⁻¹ W⁻¹, for an order up to 1.
        looseness: A larger error that is allowed, while the rule for `tolerance` is kept too.
    """

    setup: InverseSetup
    s: float
    tolerance: float
    shift: float = 0.0
    looseness: float = 0.0

    @property
    def pencil(self) -> Pencil:
        return self.setup.pencil

    @property
    def spectrum(self) -> Spectrum:
        return self.setup.spectrum

    @property
    def is_direct(self) -> bool:
        """Whether the shifted systems are solved to rounding, whatever accuracy is asked for."""
        return self.setup.solver.preconditioner == "cholesky" and not (
            self.setup.is_paper or self.setup.sensitive_below(self.tolerance)
        )

    def tightened(self, tolerance: float) -> FractionalInverse:
        """Return the view whose tolerance is as near this one as a rule can be found for."""
        wanted = max(tolerance, TIGHTEST_TOLERANCE)
        while wanted < self.tolerance:
            with suppress(ConvergenceError):
                (tighter := replace(self, tolerance=wanted)).stages()
                return tighter
            wanted *= 10
        return self

    def loosened(self, error: float) -> FractionalInverse:
        return replace(self, looseness=error)

    def stages(self) -> list[Rule]:
        """Return the rules to apply in turn: one for each whole power, and one for the rest."""
        stages = [] if self.shift else [RECIPROCAL] * int(self.s)
        if self.shift or self.s % 1:
            stages.append(self.setup.rule(self._function, self.tolerance))
        self.setup.usage.rule_error = stages[-1].error
        return stages

    def gains(self, eigenvalues: Floats) -> Floats:
        """Return what the exact operator makes of these eigenvalues. It drops a null space."""
        if self.shift:
            return 1 / (eigenvalues**self.s + self.shift)
        return np.where(eigenvalues == 0, np.inf, eigenvalues) ** -self.s

    def saving(self, error: float) -> float:
        """Estimate how many times cheaper an application is if it may have this relative error."""
        if self.setup.is_paper or error <= self.tolerance:
            return 1.0
        digits = math.log(self.tolerance) / math.log(error)
        if self.is_direct:
            return digits if self.s < 1 else 1.0
        return digits if is_small(self.pencil) else digits**2

    def apply(self, load: Floats, allowed_error: float = 0.0, beside_modes: bool = False) -> Floats:
        """Return the state, with an error of the tolerance or of `allowed_error`, if larger."""
        setup, usage = self.setup, self.setup.usage
        with one_blas_thread(self.pencil.comm):
            stages = self.stages()
            setup.count_application()
            if loose := self._loose_error(load, allowed_error):
                stages[-1] = setup.loose_rule(self._function, loose)
            # The paper gives each system the tolerance. A rational rule takes half for itself.
            shares = len(stages) * (1 if setup.is_paper else 2)
            absolute = allowed_error / (shares if loose else len(stages))
            found = self._apply_stages(stages, load, Accuracy(self._allowed / shares, absolute))
        if not loose or not usage.shifts["total"]:
            terms, krylov = sum(rule.terms for rule in stages), found.krylov
            usage.shifts = {"total": terms, "krylov": krylov, "preconditioned": terms - krylov}
        if (modes := self.spectrum.modes).count and not beside_modes:
            with np.errstate(over="ignore", invalid="ignore"):
                gains = self.gains(modes.eigenvalues)
                found.values += modes.combine(gains * modes.excited_by(load))
        return self._checked(found)

    def apply_and_judge(self, load: Floats) -> Floats:
        """Apply, and say so if rounding has kept the state from its tolerance."""
        state = self.apply(load)
        self.judge(state, self._cancellation(load), _CANCELLED_MEAN)
        return state

    def judge(self, state: Floats, noise: float, source_of_noise: str) -> None:
        """Warn or raise if the latest application's rounding, or further noise, spoils a state."""
        error, cause = self.setup.usage.rounding, CAUSES_OF_ROUNDING
        if noise and (share := noise / max(self.pencil.norm(state), noise)) > error:
            error, cause = share, source_of_noise
        message = f"Rounding limits the state to a relative error of about {error:.0e}. {cause}"
        if error > max(STILL_USEFUL, self.tolerance):
            raise ConvergenceError(message, state)
        if error > self.tolerance:
            warn_once(self.pencil.comm, message)

    def power(self, state: Floats) -> Floats:
        """Return (W⁻¹A)ˢ state, as whole powers and then a negative one."""
        pencil, whole, values = self.pencil, math.ceil(self.s), state
        for _ in range(whole):
            load = pencil.precisely_times(values)
            values = pencil.mass_solve(load)
        if whole > self.s:
            modes = self.spectrum.modes
            near_null = modes.parts.sums(modes.weighted * state)
            values = replace(self, s=whole - self.s).apply(load, beside_modes=True)
            values += modes.combine(modes.eigenvalues**self.s * near_null)
        return values

    def logarithm(self, state: Floats) -> Floats:
        """Return ln(W⁻¹A) state, with the error of the tolerance times the state's size.

        It drops a null space.
        """
        pencil, modes, allowed = self.pencil, self.spectrum.modes, self._allowed / 2
        rule, level = self.setup.logarithm_rule(allowed)
        load, relative = (
            pencil.mass_times(state),
            allowed / float(rule(np.array(self.spectrum.lowest))),
        )
        self.setup.count_application()
        with one_blas_thread(pencil.comm):
            accuracy = Accuracy(max(relative, 32 * ROUNDOFF))
            rest = self._checked(self._apply_stages([rule], load, accuracy))
        of_modes = np.log(np.where(modes.eigenvalues > 0, modes.eigenvalues, 1))
        in_modes = modes.combine(of_modes * modes.excited_by(load))
        return level * modes.rest_of_state(state) - rest + in_modes

    def solve(self, load: Floats, to_rounding: bool) -> Floats:
        """Return A⁻¹ load, beside the modes that are set apart."""
        accuracy = Accuracy(32 * ROUNDOFF if to_rounding else self.tolerance / 2)
        with one_blas_thread(self.pencil.comm):
            return self._checked(self._apply_stages([RECIPROCAL], load, accuracy, to_rounding))

    def solve_in_modes(self, load: Floats) -> Floats:
        """Return the rest of A⁻¹ load."""
        modes, ordinary = self.spectrum.modes, replace(self, s=1, shift=0.0)
        return modes.combine(ordinary.gains(modes.eigenvalues) * modes.excited_by(load))

    def _cancellation(self, load: Floats) -> float:
        """Return the error from rounding in the load's mean, which a near-null mode amplifies."""
        modes = self.spectrum.modes
        noise = ROUNDOFF * modes.excited_by(np.abs(load)) * self.gains(modes.eigenvalues)
        return float(np.linalg.norm(noise))

    @property
    def _function(self) -> Function:
        return self.s if self.shift else self.s % 1, self.shift

    @property
    def _allowed(self) -> float:
        return max(self.tolerance, self.looseness)

    def _loose_error(self, load: Floats, allowed_error: float) -> float:
        """Return the relative error that is allowed if a rule of fewer terms meets it, or 0."""
        if self.setup.is_paper or not self.s % 1:
            return 0.0
        error = self.looseness
        if allowed_error and self.s < 1 and self.setup.solver.preconditioner != "cholesky":
            largest_state = self.pencil.dual_norm(load) / (
                self.spectrum.lowest**self.s + self.shift
            )
            error = max(error, allowed_error / largest_state if largest_state else 0.0)
        return error if error > 10 * self.tolerance else 0.0

    def _apply_stages(
        self, stages: list[Rule], load: Floats, accuracy: Accuracy, corrected: bool = False
    ) -> ShiftedSum:
        """Apply the rules one after the other, beside the modes that are set apart."""
        pencil, modes, result = self.pencil, self.spectrum.modes, ShiftedSum(np.zeros_like(load))
        for number, rule in enumerate(stages, 1):
            if anywhere(pencil.comm, ~np.isfinite(load)):
                return ShiftedSum(np.zeros_like(load), failure="its load is not finite")
            load = modes.rest_of_load(load)
            # Loads of size 1 keep every squared norm in range, whatever the units.
            scale = largest(pencil.comm, np.abs(load))
            if scale == 0:
                return ShiftedSum(np.zeros_like(load), krylov=sum(each.terms for each in stages))
            # Later stages would amplify an absolute error.
            absolute = accuracy.absolute / scale if number == len(stages) else 0.0
            found = self._sum(rule, load / scale, replace(accuracy, absolute=absolute), corrected)
            with np.errstate(over="ignore"):
                result.values = scale * modes.rest_of_state(found.values)
            load = pencil.mass_times(result.values)
            result.krylov += found.krylov + rule.terms_in_constant
            result.rounding += found.rounding
            result.failure = result.failure or found.failure
        return result

    def _sum(self, rule: Rule, load: Floats, accuracy: Accuracy, corrected: bool) -> ShiftedSum:
        spectrum, found = self.spectrum, ShiftedSum(np.zeros_like(load))
        threshold = np.inf if corrected else self.setup.sensitive_below(self._allowed)
        sensitive, solver = rule.shifts < threshold, self.setup.solver
        if not sensitive.all():
            plain = rule.only(~sensitive) if sensitive.any() else rule
            if self.setup.is_paper:
                found = self._sum_by_residuals(plain, load, accuracy)
            else:
                found = solver.sum(plain, load, accuracy, spectrum.lowest)
        if sensitive.any() and not found.failure:
            correction = Correction(self.pencil, solver, spectrum.modes, spectrum.floor)
            delicate = rule.only(sensitive).condensed(spectrum.lowest)
            rest = correction.sum(delicate, load, accuracy.relative)
            found = replace(rest, values=found.values + rest.values, krylov=found.krylov)
        if rule.constant:
            found.values += rule.constant * self.pencil.mass_solve(load)
        return found

    def _sum_by_residuals(self, rule: Rule, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        """Sum with the paper's solver, whose tolerance is a relative residual.

        Under anisotropy a small residual may hide a large error. The sum is then repeated with
        the residual that bounds the error.
        """
        pencil, solver = self.pencil, self.setup.solver
        result = solver.sum(rule, load, accuracy, 0.0)
        if result.failure or not pencil.may_be_anisotropic:
            return result
        max_gain = float(rule.weights @ (1 / (rule.shifts + self.spectrum.lowest)))
        ratio = pencil.norm(result.values) / (max_gain * pencil.dual_norm(load))
        if ratio > _MIN_GAIN_RATIO:
            return result
        return solver.sum(rule, load, Accuracy(max(ratio * accuracy.relative, ROUNDOFF)), 0.0)

    def _checked(self, found: ShiftedSum) -> Floats:
        self.setup.usage.rounding, state, cause = found.rounding, found.values, found.failure
        if anywhere(self.pencil.comm, ~np.isfinite(state)):
            state, cause = np.zeros_like(state), "its solution overflows"
        if cause:
            raise ConvergenceError(f"A shifted solve did not converge: {cause}.", state)
        if not found.rounding <= max(STILL_USEFUL, self._allowed):
            raise ConvergenceError(TOO_ILL_CONDITIONED, state)
        return state
