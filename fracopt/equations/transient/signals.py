"""Time-dependent data as a vector-valued function of t, and whether given steps resolve it."""

import ast
from collections.abc import Callable, Iterator
from functools import cache, cached_property, lru_cache, partial

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, find_variables
from fracopt.equations.transient.events import Events
from fracopt.equations.transient.grid import TimeGrid, count_within, last_moment
from fracopt.equations.transient.step_mean import StepMean, first_moment, simpson
from fracopt.rules.stepping import SDIRK2

_MAX_ROUNDS, _MAX_NEW_STEPS, _MEAN_ACCURACY = 200, 5000, 1e-3
# Refinement towards a singularity ends at this fraction of the run.
_MIN_STEP = 2.0**-36
# The fraction of a signal's variation that Simpson's rule may miss on steps that resolve it.
_MAX_MISSED_FRACTION = 3e-3
# A second difference above this fraction of the variation marks a jump or a narrow pulse.
_ABRUPT_THRESHOLD = 0.25
# Irrational fractions of the run, at which the baseline is sampled.
_BASELINE_TIMES = (0.1459, 0.5279, 0.8541)


class Signal:
    """Errors are relative to the variation around a baseline, so that an offset hides no pulse.

    `function` and `norm` may be collective. `end` is the run's last time. `front_weight` scales
    the error of an entry that jumps within a step without a break, as where a front passes.
    """

    def __init__(
        self,
        function: Callable[[float], Floats],
        norm: Callable[[Floats], float],
        events: Events,
        end: float,
        front_weight: float = 1.0,
    ) -> None:
        self._function, self._norm, self.events, self._end = function, norm, events, end
        self._front_weight = front_weight
        self._mean = StepMean(self._evaluate, norm, events.landmarks)
        self._get_step_errors = cache(self._compute_step_errors)
        self._get_variation = lru_cache(1)(self._integrate_variation)

    def is_resolved(self, grid: TimeGrid) -> bool:
        return bool(self._measure_errors(grid)[0].sum() <= _MAX_MISSED_FRACTION)

    def measure_missed(self, begin: float, end: float, grid: TimeGrid) -> float:
        """Return the fraction of its variation over the `grid` that Simpson's rule misses here."""
        return (end - begin) * self._compute_step_errors(begin, end)[0] / self._get_variation(grid)

    def is_abrupt(self, t: float, length: float) -> bool:
        """Return whether it jumps or has a pulse at `t`, on the scale of a step of `length`."""
        times = np.clip(t + length * np.array([-0.5, 1e-9, 0.5]), t / 2, last_moment(t, self._end))
        before, middle, after = values = [*map(self._evaluate, times)]
        variation = max(map(self._norm, (*values, np.ptp(self._samples, axis=0))))
        return self._norm(before + after - 2 * middle) > _ABRUPT_THRESHOLD * variation

    def refine(self, grid: TimeGrid, tolerance: float) -> TimeGrid:
        """Cut and halve steps until their stages miss at most `tolerance` of the variation."""
        max_steps = grid.steps + _MAX_NEW_STEPS
        for _ in range(_MAX_ROUNDS):
            errors = self._measure_errors(grid)[1] * (grid.lengths > _MIN_STEP * self._end)
            if errors.sum() <= tolerance:
                break
            if grid.steps > max_steps:
                raise InputError(
                    f"The data varies so fast near t = {grid.times[errors.argmax()]:g} that "
                    f"{grid.steps:,} steps do not resolve it. Smooth it, or set more time.steps."
                )
            is_selected = errors >= errors.max() / 4
            breaks = self.events.breaks
            has_break = is_selected & (count_within(breaks, grid.times) > 0)
            if has_break.any():
                grid = grid.cut_at(breaks[has_break[grid.find_steps(breaks)]])
            else:
                grid = grid.halved(is_selected)
        return grid

    @cached_property
    def _samples(self) -> Floats:
        return np.array([self._function(fraction * self._end) for fraction in _BASELINE_TIMES])

    @cached_property
    def _baseline(self) -> Floats:
        return np.median(self._samples, axis=0)

    def _evaluate(self, t: float) -> Floats:
        return self._function(t) - self._baseline

    def _measure_errors(self, grid: TimeGrid) -> Floats:
        """Return each step's relative error in the integral: by Simpson's rule, and by SDIRK2's."""
        return self._integrate_steps(grid)[:2] / self._get_variation(grid)

    def _integrate_variation(self, grid: TimeGrid) -> float:
        rounding = 1e-10 * self._end * self._norm(self._baseline)
        return float(self._integrate_steps(grid)[2].sum() + rounding) or 1.0

    def _integrate_steps(self, grid: TimeGrid) -> Floats:
        rows = [*map(self._get_step_errors, grid.times[:-1], grid.times[1:], strict=True)]
        return grid.lengths * np.transpose(rows)

    def _compute_step_errors(self, begin: float, end: float) -> tuple[float, float, float]:
        """Return the two rules' errors in the mean, and the mean variation."""
        mean, last = self._mean(begin, end, _MEAN_ACCURACY)
        first, middle = map(self._evaluate, (first_moment(begin, end), (begin + end) / 2))
        stages = np.array([self._evaluate(begin + SDIRK2.nodes[0] * (end - begin)), last])
        has_break = count_within(self.events.breaks, np.array([begin, end])).any()
        is_front = _is_single_jump(first, middle, last, mean) & ~has_break
        weights = np.where(is_front, self._front_weight, 1)
        return (
            self._norm(weights * (mean - simpson(first, middle, last))),
            # The second difference shows an error that cancels in the mean by chance.
            max(
                self._norm(weights * (mean - SDIRK2.weights @ stages)),
                self._norm(weights * (first + last - 2 * middle)) / 12,
            ),
            max(self._norm(mean), self._norm(SDIRK2.weights @ np.abs(stages))),
        )


def create_factor_signals(formula: Formula, s: float, events: Events, end: float) -> list[Signal]:
    """Return the largest subexpressions in t alone, which show a pulse wherever it acts."""

    def evaluate(factor: Formula, t: float) -> Floats:
        return replace_non_finite(factor(np.zeros((3, 1)), s, t))

    nodes = {ast.dump(node): node for node in _find_time_factors(formula.tree)}
    return [
        Signal(partial(evaluate, formula.part(node)), lambda values: abs(values[0]), events, end)
        for node in nodes.values()
        if not isinstance(node, ast.Name)
    ]


def replace_non_finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _is_single_jump(first: Floats, middle: Floats, last: Floats, mean: Floats) -> Mask:
    """Return which entries change within one half of a step, and have no pulse besides."""
    rise = np.abs(last - first)
    is_in_one_half = np.minimum(np.abs(middle - first), np.abs(middle - last)) <= rise / 10
    return is_in_one_half & (np.abs(2 * mean - first - last) <= 1.1 * rise)


def _find_time_factors(tree: ast.expr) -> Iterator[ast.expr]:
    pending = [tree]
    while pending:
        node = pending.pop()
        if (variables := find_variables(node)) == {"t"}:
            yield node
        elif "t" in variables:
            pending += (
                child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)
            )
