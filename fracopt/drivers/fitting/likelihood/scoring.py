"""Climbs the likelihood by Newton steps with the average information, within a trust region.

A step needs one evaluation for each unknown, and their number does not depend on the units.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm
from fracopt.drivers.fitting.likelihood.slopes import Slope, gradient
from fracopt.drivers.fitting.unknowns import Unknown, ends_of
from fracopt.inference.evidence import Unresolved
from fracopt.inference.kriging import Kriging, Moments

# It has settled when the logarithm of the likelihood can gain no more than this.
_SETTLED = 1e-5
_LEAST_RADIUS = 1e-4
# Differences aim at this length, in standard errors, and are taken again if they are far off it.
_DIFFERENCE, _FAR_OFF = 1e-2, 30
_FIRST_DIFFERENCE, _LONGEST_DIFFERENCE = 1e-3, 1e-2


class Axes:
    """The coordinates of the search: the logarithm of each value whose range is positive.

    Attributes:
        ends: Their lowest and their highest values, in two rows.
        units: How far a first step may go.
    """

    def __init__(self, unknowns: Mapping[str, Unknown]) -> None:
        self.names, self._ends = [*unknowns], ends_of(unknowns)
        self.is_log = self._ends[0] > 0
        self.ends = np.array([self.of(each) for each in self._ends])
        widths = self.ends[1] - self.ends[0]
        self.units = np.where(self.is_log, np.minimum(widths, 1), widths / 4)

    def of(self, values: Floats) -> Floats:
        return np.log(values, np.array(values, float), where=self.is_log)

    def values(self, x: Floats) -> dict[str, float]:
        found = np.exp(x, x.copy(), where=self.is_log)
        found = np.select([x <= self.ends[0], x >= self.ends[1]], [*self._ends], found)
        return dict(zip(self.names, np.clip(found, *self._ends).tolist(), strict=True))


@dataclass(frozen=True)
class Summit:
    """Where the search has ended. `missed` is the gain that it has predicted, and not found."""

    x: Floats
    kriging: Kriging
    slopes: list[Slope]
    is_settled: bool
    missed: float


@dataclass
class Scoring:
    """`near` gives moments close to the last point of `at`. `note` gets each accepted point."""

    comm: Comm
    axes: Axes
    at: Callable[[Floats], tuple[Moments, Kriging]]
    near: Callable[[Floats], Moments]
    note: Callable[[Floats, float], None]

    def run(self, x: Floats, most: int) -> Summit:
        moments, kriging = self.at(x)
        lengths, radius = _FIRST_DIFFERENCE * self.axes.units, 1.0
        correction, last = np.zeros((len(x),) * 2), None
        for number in range(most + 1):
            # Ranks on different processors must take the same decisions.
            self.note(x, height := self.comm.bcast(kriging.log_likelihood))
            slopes, effects = self._slopes(x, moments, kriging, lengths)
            rise, average = self.comm.bcast((gradient(kriging, slopes), effects @ effects.T))
            if last:
                correction = _secant(correction, average, x - last[0], last[1] - rise)
            curvature, last = _corrected(average, correction), (x, rise)
            possible = best_step(rise, curvature, self.axes.ends - x)[1]
            if possible <= _SETTLED or number == most:
                break
            while radius >= _LEAST_RADIUS:
                reach = radius * self.axes.units
                step, hoped = best_step(rise, curvature, np.clip(self.axes.ends - x, -reach, reach))
                trial, gain = self._tried(ahead := self._onto_ends(x + step), height)
                taken = float(np.abs(step / self.axes.units).max())
                if gain < hoped / 4:
                    radius = taken / 3
                elif gain > hoped / 2:
                    radius = min(max(radius, 2 * taken), 2.0)
                if trial and gain > 0:
                    x, (moments, kriging) = ahead, trial
                    break
            else:
                return Summit(x, kriging, slopes, True, possible)
            slopes.clear()  # their memory is needed
        return Summit(x, kriging, slopes, possible <= _SETTLED, 0.0)

    def _tried(self, x: Floats, height: float) -> tuple[tuple[Moments, Kriging] | None, float]:
        try:
            trial = self.at(x)
        except Unresolved:
            return None, -np.inf
        return trial, self.comm.bcast(trial[1].log_likelihood) - height

    def _onto_ends(self, x: Floats) -> Floats:
        ends = self.axes.ends
        return np.select([*(np.abs(ends - x) <= 1e-9 * self.axes.units)], [*ends], x)

    def _slopes(
        self, x: Floats, moments: Moments, kriging: Kriging, lengths: Floats
    ) -> tuple[list[Slope], Floats]:
        """Return them and their effects. It adjusts the differences' `lengths`."""
        slopes, effects = [], []
        for axis, direction in enumerate(np.eye(len(x))):
            for _ in range(4):
                length = lengths[axis]
                step = length if x[axis] + length <= self.axes.ends[1, axis] else -length
                slope = Slope.between(moments, self.near(x + step * direction), kriging, step)
                effect = slope.effect(kriging)
                size = self.comm.bcast(float(np.linalg.norm(effect))) or 1e-300
                lengths[axis] = min(_DIFFERENCE / size, _LONGEST_DIFFERENCE * self.axes.units[axis])
                if 1 / _FAR_OFF < lengths[axis] / length < _FAR_OFF:
                    break
            slopes.append(slope)
            effects.append(effect)
        return slopes, np.array(effects)


def best_step(rise: Floats, curvature: Floats, room: Floats) -> tuple[Floats, float]:
    """Maximise the quadratic model between the two rows of `room`. Return the step and its gain."""
    scales = 1 / np.maximum(curvature.diagonal() ** 0.5, 1e-6 / (room[1] - room[0]))
    sizes, axes = np.linalg.eigh(curvature * np.outer(scales, scales))
    roots = np.maximum(sizes, 1e-10) ** 0.5
    wanted = axes.T @ (scales * rise) / roots
    step = scales * lsq_linear(roots[:, None] * axes.T, wanted, room / scales, "bvls").x
    return step, float(step @ rise - step @ curvature @ step / 2)


def _secant(correction: Floats, average: Floats, step: Floats, change: Floats) -> Floats:
    """Learn what the average information lacks of the curvature, as Dennis, Gay and Welsch do."""
    lacking, along = change - average @ step, change @ step
    if along <= 0:
        return 0 * correction
    # What was learned far away fades, as far as the latest step does not confirm it.
    correction = correction * min(
        1, abs(step @ lacking) / (abs(step @ correction @ step) or 1e-300)
    )
    miss, unit = lacking - correction @ step, change / along
    return correction + np.outer(miss, unit) + np.outer(unit, miss - (miss @ step) * unit)


def _corrected(average: Floats, correction: Floats) -> Floats:
    """The correction counts only as long as it changes no curvature tenfold."""
    scales = 1 / np.maximum(average.diagonal() ** 0.5, 1e-150)
    margins = (0.9 * average + correction, 9 * average - correction)
    is_mild = all(np.linalg.eigvalsh(each * scales * scales[:, None])[0] > 0 for each in margins)
    return average + correction if is_mild else average
