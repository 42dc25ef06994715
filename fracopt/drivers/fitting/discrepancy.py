"""Morozov's discrepancy principle: the μ at which the sensors' misfit equals their noise."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import unwarned, warn_once
from fracopt.control.optimization import Optimization
from fracopt.control.problem import Solution
from fracopt.control.settings import OptimizerSettings
from fracopt.control.start import Observer, Record, Start
from fracopt.fem.sensors import weights_of

# μ is searched between these powers of ten, times the square of the gain from control to readings.
# Below the lowest, μ is lost in the rounding of that square.
_HIGHEST, _LOWEST = 8, -18
# Two decades that each gain less than this share, so far below the square of the gain to the
# sensors that are missed, may be the end of the curve.
_FLAT, _FLAT_BELOW = 2e-3, -5
# It is followed until a decade gains this share, so that a weak mode behind it can show.
_RESOLVED = 1e-8
_TRIAL_TOLERANCE = 1e-4
# A trial that fails still steers the search, if its error is at most this share of its size.
_STEERS = 0.1
_NEAR_ONE = 0.02


class Discrepancy:
    """A `Problem` that chooses μ."""

    def __init__(self, optimization: Optimization) -> None:
        self._optimization, self.equation = optimization, optimization.equation
        if (sensors := optimization.assembly.data.sensors) and sensors.sigma is None:
            raise InputError(
                "mu = 'auto' matches the misfit to the noise, but the sensors have no sigma. "
                "Set sigma, or give mu as a number."
            )

    def solve(self, start: Start, observer: Observer) -> Solution:
        optimization, comm, usage = self._optimization, self.equation.comm, self.equation.usage
        before, remark = usage.applications, None
        search = _Search(optimization, start, observer)
        try:
            power, remark = search.find()
            solution = search.solve(power, optimization.settings)
            misfit = solution.result.summary["sensor_misfit"]
            if solution.failure:
                chosen = f"mu, {search.mu:.6g}, sensor_misfit is {misfit:.3g}"
                solution.failure = f"At the chosen {chosen}. {solution.failure}"
            elif not remark and abs(misfit - 1) > _NEAR_ONE:
                remark = (
                    "Rounding keeps the search for mu from the noise: it ends with sensor_misfit "
                    f"at {misfit:.3g}, and not at 1."
                )
        except ConvergenceError as error:
            is_ours = isinstance(error.result, Solution)
            solution = error.result if is_ours else optimization.solve(start, observer)
            solution.failure = f"While choosing mu, at {search.mu:.3g}: {error}"
        solution.result.summary.update(
            converged=not solution.failure,
            mu_history=search.history,
            noise_reached=not (remark or solution.failure),
            operator_applications=usage.applications - before,
        )
        if remark:
            warn_once(comm, remark)
        return solution


class _Search:
    """Every solve starts from the one before. `mu` is that of the latest."""

    def __init__(self, optimization: Optimization, start: Start, observer: Observer) -> None:
        self._optimization, self._start, self._observer = optimization, start, observer
        self._misfits: dict[float, float] = {}  # by the power of ten
        self._lags: dict[float, float] = {}
        self._converged: list[float] = []
        self._unit = self.mu = 1.0

    @property
    def history(self) -> list[dict[str, float]]:
        return [{"mu": self._unit * 10**p, "sensor_misfit": m} for p, m in self._misfits.items()]

    def solve(self, power: float, settings: OptimizerSettings) -> Solution:
        """Where digits are short, the errors of a warm start can hold the optimiser up."""
        self.mu = mu = self._unit * 10**power
        optimization = replace(self._optimization, mu=mu, settings=settings)

        def observe(record: Record, snapshot: Callable[[], Start]) -> None:
            self._observer(record | {"mu": mu}, snapshot)

        # An optimiser that diverges says so itself.
        with np.errstate(over="ignore", invalid="ignore") if power < _FLAT_BELOW else nullcontext():
            solution = optimization.solve(self._start, observe)
            if solution.failure and self._start.state is not None and power < _FLAT_BELOW:
                cold = optimization.solve(Start(), observe)
                solution = solution if _error(solution) <= _error(cold) else cold
        return solution

    def find(self) -> tuple[float, str | None]:
        """Return μ's power of ten, and why it does not give the misfit 1, if it does not."""
        objective = self._optimization.assembly.objective(self._optimization.equation)
        actuation = self._optimization.assembly.dynamics.actuation
        gain = objective.prepared(actuation.applications(1000)).map.spectrum.usual_gain
        self._unit = (actuation.strength * gain) ** 2
        power, misfit = 0.0, self._misfit
        if misfit(power) <= 1:
            if misfit(_HIGHEST) <= 1:
                return _HIGHEST, (
                    f"No control is needed: without one, sensor_misfit is {misfit(_HIGHEST):.3g}, "
                    "within the noise. mu is so large that the control is as near 0 as its bounds "
                    "allow."
                )
            while misfit(power) <= 1:
                power += 1
        try:
            while misfit(power - 1) > 1:
                power -= 1
                if power <= _LOWEST or self._has_ended(power, _RESOLVED):
                    return self._short_of_the_noise(power)
            found = brentq(lambda p: math.log(max(misfit(p), 1e-3)), power - 1, power, xtol=2e-4)
        except ConvergenceError:
            if power > _FLAT_BELOW:
                raise
            return self._short_of_the_noise(power)
        return found, None

    def _has_ended(self, power: float, share: float) -> bool:
        """The curve is also flat before a weak sensor or mode sets in, but there its fall grows."""
        if power + self._lags[power] >= _FLAT_BELOW:
            return False
        last, middle, first = (self._misfit(power + above) for above in range(3))
        fall, before = middle - last, first - middle
        dies_away = fall <= min(max(before / 2, _RESOLVED * last), share * last)
        return last > (1 - 2 * _FLAT) * first and dies_away and last - fall > 1

    def _short_of_the_noise(self, lowest: float) -> tuple[float, str]:
        """Return where the misfit stops falling, or else the least μ that could be solved for."""
        self._start = Start()
        if not self._has_ended(lowest, _FLAT):
            power = min((p for p in self._converged if p >= lowest), default=lowest)
            return power, (
                f"Rounding, or the optimiser, stops the search at mu = {self._unit * 10**power:.3g}"
                f", where sensor_misfit is still {self._misfits[power]:.3g}. A smaller mu may "
                "reach the noise. Larger sigmas for the most precise sensors leave more digits."
            )
        least, settings = min(self._misfits.values()), self._optimization.assembly.data.settings
        power = max(p for p, misfit in self._misfits.items() if misfit <= 1.01 * least)
        limits = {
            "the bounds": settings.lower is not None or settings.upper is not None,
            "the sparsity": settings.sparsity > 0,
            "the control's region": settings.region is not None,
            "the target": settings.has_target,
            "the actuators": settings.actuators is not None,
            "the bounds on the state": settings.bounds_state,
        }
        causes = [*(name for name, holds in limits.items() if holds), "the mesh"]
        return power, (
            f"No mu brings sensor_misfit down to the noise: it stays above {least:.3g}. Either "
            f"sigma is too small, or {' or '.join(causes)} keep the model from the readings. This "
            "mu is where the misfit stops falling."
        )

    def _misfit(self, power: float) -> float:
        if power not in self._misfits:
            settings = self._optimization.settings
            tolerance = max(settings.gradient_tolerance, _TRIAL_TOLERANCE)
            trial = replace(settings, stopping="relative", gradient_tolerance=tolerance)
            with unwarned():
                solution = self.solve(power, trial)
            summary = solution.result.summary
            if not solution.failure:
                self._converged.append(power)
            elif not self._steers(power, solution):
                raise ConvergenceError(solution.failure, solution)
            self._start = self._optimization.assembly.dynamics.start_from(solution.result)
            self._misfits[power], self._lags[power] = summary["sensor_misfit"], self._lag(solution)
        return self._misfits[power]

    def _steers(self, power: float, failed: Solution) -> bool:
        """Near rounding the error's bound is far too high, so a misfit that falls is believed."""
        above = [misfit for p, misfit in self._misfits.items() if p >= power + 1]
        falls = failed.result.summary["sensor_misfit"] < (1 - _NEAR_ONE) * min(above, default=0)
        return _error(failed) <= _STEERS or (power < _FLAT_BELOW and falls)

    def _lag(self, solution: Solution) -> float:
        """Return by how many decades of μ the missed sensors act later than the most precise one.

        They are the most precise ones whose residuals alone keep the misfit above 1.
        """
        sensors, readings = self._optimization.assembly.data.sensors, solution.result.sensors
        assert sensors is not None
        assert readings is not None
        weights = weights_of(sensors)
        order = np.argsort(-weights)
        sums = np.cumsum((weights * readings["residual"])[order] ** 2)
        last = order[min(int(np.searchsorted(sums, len(sums))), len(sums) - 1)]
        return 2 * math.log10(weights.max() / weights[last])


def _error(solution: Solution) -> float:
    """Return the bound of the control's error, relative to the size that the objective allows."""
    summary = solution.result.summary
    size = (2 * summary["objective"] / summary["mu"]) ** 0.5
    bound = summary["control_error_bound"]
    return bound / size if 0 < size < math.inf and bound is not None else math.inf
