"""The steps of a run in time."""

from dataclasses import dataclass, field, replace

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.equations.timing import Time
from fracopt.equations.transient.events import Events
from fracopt.rules.kernel import Kernel
from fracopt.rules.stepping import SDIRK2, SDIRK4, Method

_FRAMES = 20
# Data that jumps at the end of a step is taken from before the jump: this share of a step before.
_JUST_BEFORE = 1e-8
# A reference has so many steps from a break to the next output, and for any later age.
_STEPS_PER_AGE = 8
# Each break off the grid brings two new lengths of step, and so two rules.
_MOST_INSERTED = 20
_DEEPEST = 30
# A reference gets no further steps for the data's landmarks, once it has gained so many.
_MOST_FOR_LANDMARKS = 500


def last_moment(begin: float, end: float) -> float:
    """Return when a step's data is taken for its end."""
    return end - max(_JUST_BEFORE * (end - begin), 16 * np.spacing(end))


def count_within(times: Floats, ends: Floats) -> Indices:
    """Return how many of the ascending `times` lie inside each step."""
    margins = 1e-6 * np.diff(ends)
    return np.searchsorted(times, ends[1:] - margins) - np.searchsorted(times, ends[:-1] + margins)


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The steps from t = 0.

    Attributes:
        lengths: The differences of `times`. Those that are meant to be equal are so in every bit,
            since each length has a rational rule of its own.
        saved: The indices of the times that go into the series.
        unit: No step is shorter, nor will be if the run goes on.
        breaks: The times at which the data jumps or has a kink.
        landmarks: Those, and the data's peaks and zeros. A wave has four in a period.
        accuracy: The relative error allowed in the data's mean over a step.
    """

    times: Floats
    lengths: Floats
    saved: Indices
    unit: float
    method: Method = SDIRK2
    breaks: Floats = field(default_factory=lambda: np.zeros(0))
    accuracy: float = 1e-4
    landmarks: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def equal(cls, time: Time) -> TimeGrid:
        """With a tolerance, these are the steps from frame to frame."""
        count = time.steps or _FRAMES
        saved = np.append(np.arange(0, count, min(time.save_every, count)), count)
        times, length = time.end * (np.arange(count + 1) / count), time.end / count
        return cls(times, np.broadcast_to(length, count), saved, length)

    @property
    def steps(self) -> int:
        return len(self.lengths)

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def is_chosen(self) -> bool:
        """Whether error control has chosen the steps of a run without a control."""
        return self.method == SDIRK4

    @property
    def frames(self) -> Floats:
        return self.times[self.saved]

    def with_events(self, events: Events) -> TimeGrid:
        """Landmarks that only rounding sets apart count as one."""
        is_new = np.diff(events.landmarks, prepend=-np.inf) > 1e-10 * self.end
        return replace(self, breaks=events.breaks, landmarks=events.landmarks[is_new])

    def kernel(self, order: float) -> Kernel:
        return Kernel.spanning(order, self.unit, self.end)

    def stage_times(self, step: int) -> Floats:
        """Return when the data of a step, counted from 0, is taken."""
        return self.stages_between(*self.times[step : step + 2])

    def stages_between(self, begin: float, end: float) -> Floats:
        return np.append(begin + self.method.nodes[:-1] * (end - begin), last_moment(begin, end))

    def steps_within(self, ends: Floats) -> Indices:
        """Return, for each step, the first of `ends` after its middle, or else the last."""
        middles = (self.times[:-1] + self.times[1:]) / 2
        return np.minimum(np.searchsorted(ends, middles), len(ends) - 1)

    def find_steps(self, times: Floats) -> Indices:
        """Return the index of the step that contains each time, or that ends at it."""
        return np.clip(np.searchsorted(self.times, times) - 1, 0, self.steps - 1)

    def until(self, step: int) -> TimeGrid:
        times, saved = self.times[: step + 1], self.saved[self.saved <= step]
        breaks = self.breaks[self.breaks <= times[-1]]
        return replace(self, times=times, lengths=self.lengths[:step], saved=saved, breaks=breaks)

    def followed_by(self, later: TimeGrid) -> TimeGrid:
        """`later` begins at this one's end."""
        times, lengths = (
            np.append(self.times, later.times[1:]),
            np.append(self.lengths, later.lengths),
        )
        saved, breaks = (
            np.union1d(self.saved, self.steps + later.saved),
            np.union1d(self.breaks, later.breaks),
        )
        return replace(later, times=times, lengths=lengths, saved=saved, breaks=breaks)

    def halved(self, chosen: Mask | bool = True) -> TimeGrid:
        return self.cut(np.flatnonzero(np.broadcast_to(chosen, self.steps)), 0.5)

    def as_reference(self, readings: Floats) -> TimeGrid:
        """Halve the steps, and go further where that would show too little of their error.

        That is so in a step with many landmarks or a break inside, and for an output soon after a
        break or the start.
        """
        grid = self
        while grid.steps < self.steps + _MOST_FOR_LANDMARKS:
            if not (is_crowded := count_within(self.landmarks, grid.times) > 2).any():
                break
            grid = grid.halved(is_crowded)
        grid = grid.halved()
        breaks = self.breaks if len(self.breaks) <= _MOST_INSERTED else np.zeros(0)
        grid = grid.cut_at(breaks)
        outputs, origins = np.unique(np.append(readings, self.end)), np.append(0.0, breaks)
        later = np.searchsorted(outputs, origins + 1e-9 * self.lengths.min(), "right")
        waits = outputs[np.minimum(later, len(outputs) - 1)] - origins
        for _ in range(_DEEPEST):
            middles = grid.times[:-1] + grid.lengths / 2
            latest = np.searchsorted(origins, middles) - 1
            ages = np.maximum(middles - origins[latest], waits[latest])
            if not (too_long := _STEPS_PER_AGE * grid.lengths > ages).any():
                break
            grid = grid.halved(too_long)
        return grid

    def cut_at(self, times: Floats) -> TimeGrid:
        """Make the `times` step ends, except those that are so but for rounding."""
        grid = self
        for t, step in zip(times, self.find_steps(times), strict=True):
            margin = max(1e-9 * self.lengths[step], 16 * np.spacing(t))
            (index,) = indices = grid.find_steps(np.array([t]))
            if grid.times[index] + margin < t < grid.times[index + 1] - margin:
                grid = grid.cut(indices, (t - grid.times[index]) / grid.lengths[index])
        return grid

    def cut(self, steps: Indices, share: float) -> TimeGrid:
        first, lengths = share * self.lengths[steps], self.lengths.copy()
        lengths[steps] -= first
        lengths = np.insert(lengths, steps, first)
        times = np.insert(self.times, steps + 1, self.times[steps] + first)
        saved, unit = self.saved + np.searchsorted(steps, self.saved), min(self.unit, lengths.min())
        return replace(self, times=times, lengths=lengths, saved=saved, unit=float(unit))
