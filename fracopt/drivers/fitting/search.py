"""Gauss-Newton steps in a trust region, to the least squares within the ranges.

SciPy's `least_squares` fixes its variables' scales and tolerances at the start, which may be
decades from the answer. Here each step takes them from the present effects on the readings.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from fracopt.base.arrays import Floats
from fracopt.drivers.fitting.differences import (
    UNSOLVABLE,
    Evaluate,
    Linearization,
    Point,
    first_steps,
    linearized,
)

# The search ends once a whole step would gain this share of the sum of squares.
_GAIN = 1e-7
# A range of values of one sign that spans this factor is searched by factors.
_WIDE = 50
# Forward differences know the directions of the Jacobian's columns no better than this.
_PARALLEL = 1e-4


@dataclass(frozen=True)
class Squares:
    """The sum of the squares of the residuals, in sigmas."""

    measured: Floats
    weights: Floats

    def residuals(self, readings: Floats) -> Floats:
        return self.weights * (readings - self.measured)

    def at(self, readings: Floats) -> float:
        return float(np.sum(self.residuals(readings) ** 2))

    def gain(self, readings: Floats, change: Floats) -> float:
        """Return its fall by a change of the readings, even one far below its own rounding."""
        change = self.weights * change
        return float(-change @ (2 * self.residuals(readings) + change))

    def step(self, linear: Linearization, readings: Floats, room: Floats) -> tuple[Floats, Floats]:
        """Return Gauss-Newton's step within `room`, and the change of the readings it predicts."""
        step, residuals = np.zeros(len(linear.steps)), self.residuals(readings)
        free, size = ~linear.is_blind & (room[0] < room[1]), np.linalg.norm(residuals)
        if not free.any() or not size:
            return step, np.zeros(len(readings))
        effects = linear.effects[free]
        left, strengths, axes = np.linalg.svd(linear.changes[:, free] / effects, False)
        rank = np.sum(strengths > _PARALLEL * strengths[0])
        columns = left[:, :rank] * strengths[:rank] @ axes[:rank]
        # Of the steps that the readings cannot tell apart, a trace of damping picks the shortest.
        weights = self.weights / self.weights.max()
        damping = 1e-3 * strengths[rank - 1] * weights.min() * np.eye(len(axes))
        basis, triangle = np.linalg.qr(np.vstack([weights[:, None] * columns, damping]))
        units = size / self.weights.max() / effects * linear.steps[free]
        with np.errstate(over="ignore"):
            goal, limits = -(residuals / size) @ basis[: len(readings)], room[:, free] / units
        found = lsq_linear(triangle, goal, tuple(limits), "bvls", 1e-30, max_iter=10 * len(axes))
        at_limit = [found.active_mask < 0, found.active_mask > 0]
        step[free] = np.select(at_limit, list(room[:, free]), found.x * units)
        return step, columns @ (step[free] / linear.steps[free] * effects)


class Moves:
    """Where steps from a point lead. To first order a step is the change of the values.

    Attributes:
        by_factors: Which values move on a logarithmic scale.
        room: The steps that lead to the ranges' ends.
    """

    def __init__(self, linear: Linearization, ends: Floats) -> None:
        self._values, self._ends, (low, high) = linear.point.values, ends, ends
        # A value is too near 0 for factors if doubling it would hardly show in the readings.
        shows = self._values > linear.distances(0.03 * linear.point.size)
        self.by_factors = chosen = (low >= 0) & (_WIDE * low <= high) & shows
        self.room, sizes = ends - self._values, self._values[chosen]
        with np.errstate(divide="ignore"):
            self.room[:, chosen] = sizes * (np.log(ends[:, chosen]) - np.log(sizes))

    def after(self, step: Floats) -> Floats:
        moved, sizes = self._values + step, self._values[self.by_factors]
        moved[self.by_factors] = sizes * np.exp(step[self.by_factors] / sizes)
        at_ends = [step <= self.room[0], step >= self.room[1]]
        return np.select(at_ends, list(self._ends), np.clip(moved, *self._ends))


@dataclass(frozen=True)
class Found:
    """`missed` is the gain that the derivatives still promise, if no step would bring it."""

    linear: Linearization
    is_settled: bool
    missed: float = 0.0


class Search:
    """`ends` has the ranges' lower and upper ends. `note` gets each point that is taken.

    `near` returns what stands for `evaluate` within the differences' steps from a point.
    """

    def __init__(
        self,
        evaluate: Evaluate,
        near: Callable[[Point], Evaluate],
        squares: Squares,
        ends: Floats,
        note: Callable[[Point], None],
    ) -> None:
        self._near = near
        self._evaluate, self._squares, self._ends, self._note = evaluate, squares, ends, note
        self._radius, self._trials_left = 1.0, 0

    def run(self, start: Floats, most_trials: int) -> Found:
        squares, self._trials_left = self._squares, most_trials
        point = self._evaluate(start)
        guesses = first_steps(point, self._ends)
        while True:
            self._note(point)
            linear = linearized(self._near(point), point, self._ends, guesses)
            step, change = squares.step(linear, point.readings, self._ends - point.values)
            gain, in_noises = squares.gain(point.readings, change), abs(change).max() / point.noise
            if in_noises <= 1 or gain <= _GAIN * squares.at(point.readings):
                better, missed = self._onto_bounds(point, step), 0.0
            else:
                better, missed = self._descend(linear), gain * (in_noises > 100)
            if better is None:
                return Found(linear, self._trials_left >= 0, missed)
            guesses = np.where(linear.is_blind, first_steps(better, self._ends), linear.steps)
            by_factors = Moves(linear, self._ends).by_factors & (better.values != 0)
            guesses[by_factors] *= better.values[by_factors] / point.values[by_factors]
            point = better

    def _descend(self, linear: Linearization) -> Point | None:
        """Return a better point, or None if only steps within the differences' are left."""
        point, squares, moves = linear.point, self._squares, Moves(linear, self._ends)
        reach = max(point.size, np.abs(point.readings - squares.measured).max())
        longest = np.where(moves.by_factors, point.values, (self._ends[1] - self._ends[0]) / 4)
        units = np.minimum(linear.distances(reach), longest)
        while self._may_try():
            limit = self._radius * units
            step, change = squares.step(linear, point.readings, np.clip(moves.room, -limit, limit))
            length, is_last = np.abs(step / units).max(), (np.abs(step) <= linear.steps).all()
            try:
                trial = self._evaluate(moves.after(step))
                gain = squares.gain(point.readings, trial.readings - point.readings)
            except UNSOLVABLE:
                if is_last:
                    raise
                gain = -np.inf
            promised = squares.gain(point.readings, change)
            if not gain > max(promised / 4, 0):
                self._radius = length / 4
            elif gain > 0.75 * promised:
                self._radius = max(self._radius, 2 * length)
            if gain > 0:
                return trial
            if is_last:
                break
        return None

    def _onto_bounds(self, point: Point, step: Floats) -> Point | None:
        """Take the last, tiny step if it ends at a bound, which factors never reach if it is 0."""
        reaches = (step == self._ends - point.values) & (step != 0)
        if reaches.any() and self._trials_left > 0 and self._may_try():
            with suppress(*UNSOLVABLE):
                moved = np.clip(point.values + step, *self._ends)
                trial = self._evaluate(np.select(list(reaches), list(self._ends), moved))
                if self._squares.gain(point.readings, trial.readings - point.readings) >= 0:
                    return trial
        return None

    def _may_try(self) -> bool:
        self._trials_left -= 1
        return self._trials_left >= 0
