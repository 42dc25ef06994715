"""Derivatives of the readings, by differences whose steps suit each unknown's effect on them."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import ConvergenceError, InputError

# A step serves if it is within this factor of the best one.
_NEAR = 10
_MOST_TRIES = 14
_LEAST_SPACINGS = 16


@dataclass(frozen=True)
class Point:
    """Values of the unknowns, and the model's readings for them.

    Attributes:
        size: The size of the readings, without an offset that the whole state has.
        noise: The error that the solver and rounding leave in each.
    """

    values: Floats
    readings: Floats
    size: float
    noise: float


# Raises one of `UNSOLVABLE` where the model is not valid, or its solve fails.
Evaluate = Callable[[Floats], Point]
UNSOLVABLE = (InputError, ConvergenceError)


@dataclass(frozen=True)
class Linearization:
    """`changes` has a column for each unknown: what its step does to the readings."""

    point: Point
    steps: Floats
    changes: Floats

    @property
    def effects(self) -> Floats:
        return np.abs(self.changes).max(axis=0)

    @property
    def is_blind(self) -> Mask:
        return self.effects <= self.point.noise

    def distances(self, change: float) -> Floats:
        """Return how far each unknown must go to change a reading by so much."""
        return self.steps * (change / np.maximum(self.effects, self.point.noise))


def first_steps(point: Point, ends: Floats) -> Floats:
    """A guess, which is right where a value is its own scale."""
    sizes = np.where(point.values == 0, 1, np.abs(point.values))
    return (point.noise / point.size) ** 0.5 * np.minimum(sizes, ends[1] - ends[0])


def linearized(evaluate: Evaluate, point: Point, ends: Floats, guesses: Floats) -> Linearization:
    """One solve an unknown, and more where the guess of its step is far off."""
    found = [_difference(evaluate, point, i, ends[:, i], step) for i, step in enumerate(guesses)]
    steps, changes = zip(*found, strict=True)
    return Linearization(point, np.abs(steps), np.column_stack(changes) * np.sign(steps))


def centred(evaluate: Evaluate, forward: Linearization, ends: Floats) -> Linearization:
    """Return central differences, where the range has room for the step backward."""
    point, changes = forward.point, forward.changes.copy()
    for i, (value, step) in enumerate(zip(point.values, forward.steps, strict=True)):
        if ends[0, i] <= value - step and value + step <= ends[1, i] and not forward.is_blind[i]:
            with suppress(*UNSOLVABLE):
                taken, change = _change(evaluate, point, i, value - step)
                changes[:, i] = (changes[:, i] - change) * (step / (step - taken))
    return Linearization(point, forward.steps, changes)


def _change(evaluate: Evaluate, point: Point, index: int, value: float) -> tuple[float, Floats]:
    """The step is the one that remains after rounding."""
    values = point.values.copy()
    values[index] = value
    return value - point.values[index], evaluate(values).readings - point.readings


def _difference(
    evaluate: Evaluate, point: Point, index: int, ends: Floats, step: float
) -> tuple[float, Floats]:
    """Find the step whose effect is as far above the noise as it is below the whole effect."""
    value, (low, high) = float(point.values[index]), ends.tolist()
    longest = (high - low) / 2
    shortest = min(_LEAST_SPACINGS * math.ulp(value), longest)
    too_short, too_long, leap, found = 0.0, math.inf, 100.0, None
    step = min(max(float(step), shortest), longest)
    for remaining in reversed(range(_MOST_TRIES)):
        try:
            there = value + step if value + step <= high else max(value - step, low)
            found = _change(evaluate, point, index, there)
        except UNSOLVABLE:
            if found is None and (not remaining or step == shortest):
                raise
            factor = 1 / leap
        else:
            effect = float(np.abs(found[1]).max())
            whole = min(point.size, effect * ((high - low) / step))
            factor = leap if effect <= point.noise else point.noise**0.5 * whole**0.5 / effect
        if 1 / _NEAR <= factor <= _NEAR:
            break
        too_short, too_long = (step, too_long) if factor > 1 else (too_short, step)
        better, leap = min(max(step * factor, shortest), longest), min(leap**2, 1e32)
        # Readings that jump have no best step.
        if better == step or (factor < 1 and too_long <= _NEAR * too_short):
            break
        step = better if too_short < better < too_long else too_short**0.5 * too_long**0.5
    assert found is not None
    return found
