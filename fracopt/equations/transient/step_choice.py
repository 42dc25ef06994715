"""Chooses steps that meet a tolerance, by trial runs that keep nothing but their steps.

A trial shortens or lengthens each step by comparing it with two of half its length. Beside the run
on those halves goes one on the steps themselves, and their distance is the error that the steps
add up to. If that is too large at a frame or in a reading, a stricter trial follows.

Lengths are the time between frames over a power of two, so that few rational rules serve them all.
Only a step that must end at a break of the data, or at the frame after it, has another.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import total
from fracopt.base.progress import track
from fracopt.equations.timing import Time
from fracopt.equations.transient.events import LANDMARKS_PER_PERIOD, Events
from fracopt.equations.transient.grid import TimeGrid, count_within
from fracopt.equations.transient.readings import interpolation
from fracopt.equations.transient.stages import TOO_LONG, NoStage
from fracopt.equations.transient.stepper import Moment, TimeStepper
from fracopt.fem.observation import Observation
from fracopt.linalg.inverse import TIGHTEST_TOLERANCE
from fracopt.rules.stepping import Method

# The shortest step, as a share of the first run's end.
_SHORTEST = 2.0**-36
# In the first trial a step may make this share of the tolerance, and interpolation this one.
_STEP_SHARE, _INTERPOLATION_SHARE = 0.04, 0.3
_MOST_TRIALS, _MOST_STEPS = 7, 50_000
# Errors count relative to the state, or to these shares of its later and earlier size.
_OF_LATER, _OF_EARLIER = 1e-4, 1e-30
# A state that has faded to this share of its largest size may be the solvers' errors alone.
_NOISE = 1e-8
# The relative rounding error of a step, and of a whole run.
_STEP_ROUNDING, _RUN_ROUNDING = 1e-13, 1e-12
# Where errors are amplified, they count relative to at most this multiple of the step's change.
_INCREMENT_FACTOR = 10
# A step that has no solution counts as having so many times the error that is allowed.
_WITHOUT_A_SOLUTION = 100.0
_HINT = "Set a larger time.tolerance, or omit it and set more time.steps."


class BlowUp(ConvergenceError):
    """The `result` is a grid with the steps up to `t`, and then one step a frame."""

    t: float


def frames_to_fill(time: Time, method: Method, events: Events, tolerance: float) -> TimeGrid:
    """Return the grid that steps are chosen within."""
    unit, accuracy = _SHORTEST * time.end, min(tolerance, TimeGrid.accuracy)
    frames = TimeGrid.equal(time).with_events(events)
    return replace(frames, unit=unit, method=method, accuracy=accuracy)


def to_tolerance(stepper: TimeStepper, tolerance: float) -> TimeStepper:
    """Trials and the final run solve alike, and so share their rules."""
    each = max(
        min(1e-3 * stepper.equation.settings.tolerance, 1e-4 * tolerance), TIGHTEST_TOLERANCE
    )
    return stepper.using(replace(stepper.inverse, tolerance=each))


def chosen_steps(
    stepper: TimeStepper, start: Moment, tolerance: float, observations: Sequence[Observation]
) -> TimeGrid:
    """Return the steps from `start` on. The stepper's grid is `frames_to_fill`.

    Raises:
        BlowUp: If no step is short enough to follow the state.
        ConvergenceError: If shorter steps do not bring the error down to the tolerance.
    """
    stepper.equation.setup.expect_many_shifts()
    stepper = to_tolerance(stepper, tolerance)
    goal, strictness, error = _Goal(stepper, start, tolerance, observations), 1.0, math.inf
    for _ in range(_MOST_TRIALS):
        trial, before = _Trial(goal, strictness), error
        errors, scales, sizes = trial.run()
        error = (errors / scales).max(initial=0)
        has_stalled = error > before / 2
        noise = np.maximum(has_stalled * _NOISE * goal.peak_variation, _RUN_ROUNDING * sizes)
        if (errors <= np.maximum(tolerance * scales, noise)).all():
            return trial.grid()
        if (
            stepper.equation.term
            and not goal.is_amplified
            and error > _INCREMENT_FACTOR * tolerance
        ):
            goal.is_amplified, error = True, math.inf
            continue
        if has_stalled and strictness > 1e3:
            break
        strictness *= min(3 * error / tolerance, 100) ** 1.25
    raise ConvergenceError(
        f"With {len(trial.lengths):,} steps their relative error stays at {error:.1e}, above "
        f"{tolerance:g}. {_HINT}"
    )


class _Norms(NamedTuple):
    """Of the state at `t`: itself, without its offset, and less the initial value."""

    t: float
    size: float
    variation: float
    change: float


class _Goal:
    """What all trials share: where steps must end, and what errors are measured against.

    Attributes:
        outputs: The times at which the error counts.
        peak, peak_variation: The largest norm seen of the state, with and without its offset.
        is_amplified: Whether growth has been seen to magnify errors that were small when made.
    """

    def __init__(
        self,
        stepper: TimeStepper,
        start: Moment,
        tolerance: float,
        observations: Sequence[Observation],
    ) -> None:
        grid, equation = stepper.grid, stepper.equation
        self.stepper, self.start, self.tolerance = stepper, start, tolerance
        self.norm, self.spacing = equation.discretization.norm, float(grid.lengths[0])
        self.root_of_volume = total(equation.comm, equation.discretization.integrals) ** 0.5
        self._observations = [each for each in observations if each.sensors.times is not None]
        times, places = np.zeros(0), np.zeros(0, int)
        for each in self._observations:
            times = np.append(times, np.asarray(each.sensors.times))
            places = np.append(places, places.max(initial=-1) + 1 + each.rows)
        self.readings, self.places = (
            np.minimum(times, grid.end)[times > start.t],
            places[times > start.t],
        )
        self.reading_times = np.unique(self.readings)

        gap = 4 * grid.unit
        self.frames = grid.times[grid.times > start.t + gap]
        self.outputs = np.union1d(self.frames, self.readings)
        known, inner = np.append(start.t, self.frames), grid.breaks[grid.breaks > start.t]
        nearest = known[np.rint(np.interp(inner, known, np.arange(len(known)))).astype(int)]
        inner = np.unique(np.where(np.abs(inner - nearest) > gap, inner, nearest))
        inner = inner[np.isin(inner, known) | (np.diff(inner, prepend=-np.inf) > gap)]
        self.breaks, self.stops = np.union1d(inner, [start.t]), np.union1d(inner, known)[1:]
        self.is_amplified, self.peak, self._change = False, 0.0, 0.0
        self.rescale(self._measure_coarse_run())

    def read(self, moment: Moment) -> Floats:
        return np.hstack([[], *(each.at_places(moment.state) for each in self._observations)])

    def measure(self, moment: Moment) -> _Norms:
        """Return a state's norms, and let them raise the largest ones."""
        variation = self.stepper.measure_variation(moment.state)
        change = max(self.norm(moment.state - moment.initial), 1e-5 * variation)
        norms = _Norms(moment.t, self.norm(moment.state), variation, change)
        self.peak, self._change = max(self.peak, norms.size), max(self._change, change)
        return norms

    def rescale(self, run: list[_Norms]) -> None:
        """Take all scales from this run. A less accurate one may have overshot by far."""
        times, sizes, variations, changes = np.transpose(run)
        self.peak, self.peak_variation, self._change = sizes.max(), variations.max(), changes.max()
        self._later = np.maximum.accumulate(sizes[::-1])[::-1][np.searchsorted(times, self.frames)]

    def scale(self, t: float, size: float) -> float:
        """Return what an error is relative to. An offset that never changes does not count."""
        later = self._later[np.searchsorted(self.frames[:-1], t)]
        change = max(self._change, _RUN_ROUNDING * size)
        return min(max(size, _OF_LATER * later, _OF_EARLIER * self.peak), change) or 1.0

    def _measure_coarse_run(self) -> list[_Norms]:
        """Take one step a frame."""
        moment, run = self.start.copy(), [self.measure(self.start)]
        for end in self.frames:
            length = end - moment.t
            is_whole = math.isclose(length, self.spacing, rel_tol=1e-9)
            with suppress(NoStage):  # the state then stays as it is
                self.stepper.advance(moment, end, self.spacing if is_whole else length)
            moment.t = end
            run.append(self.measure(moment))
        return run


@dataclass
class _Curves:
    """What the sensors have read of one run."""

    times: list[float]
    values: list[Floats]

    def note(self, t: float, values: Floats) -> None:
        self.times.append(t)
        self.values.append(values)


class _Trial:
    """Sizes of steps are in units of the time between frames."""

    def __init__(self, goal: _Goal, strictness: float) -> None:
        self._goal, self._allowed = goal, goal.tolerance / strictness
        self._whole, self._halves = goal.start.copy(), goal.start.copy()
        first = goal.read(goal.start)
        self._curves = [_Curves([goal.start.t], [first]) for _ in ("whole", "halves")]
        self.lengths: list[float] = []
        self._norms = [goal.measure(goal.start)]
        self._errors: list[tuple[float, _Norms]] = []
        self._size = 1.0

    def run(self) -> Floats:
        """Return the error at each output, what it is relative to, and the size there, as rows."""
        for stop in track(self._goal.stops, "choosing steps"):
            self._step_to(stop)
        self._goal.rescale(self._norms)
        rows = [(error, self._goal.scale(at.t, at.size), at.size) for error, at in self._errors]
        return np.hstack([np.reshape(rows, (-1, 3)).T, self._errors_of_readings()])

    def grid(self) -> TimeGrid:
        frames, times = self._goal.stepper.grid, np.array(self._curves[0].times)
        saved, lengths = np.flatnonzero(np.isin(times, frames.frames)), np.array(self.lengths)
        return replace(frames, times=times, lengths=lengths, saved=saved, breaks=self._goal.breaks)

    def _step_to(self, stop: float) -> None:
        goal, begin, done = self._goal, self._whole.t, 0.0
        span, least = (stop - begin) / goal.spacing, 2 * goal.stepper.grid.unit / goal.spacing
        if abs((rounded := round(span * 2**20) / 2**20) - span) < 1e-13 * stop / goal.spacing:
            span = rounded or span
        while left := span - done:
            is_last = left < self._size + least
            size = left if is_last else self._size
            end = stop if is_last else begin + (done + size) * goal.spacing
            can_shrink = size >= 2 * least
            try:
                excess = self._attempt(end, size * goal.spacing, can_shrink)
            except NoStage as error:
                if not can_shrink:
                    raise self._blow_up(error) from None
                excess = _WITHOUT_A_SOLUTION
            if excess > 1 and can_shrink:
                wanted = max(size * max(excess**-0.25, 1 / 16), least)
                self._size = min(2.0 ** math.floor(math.log2(wanted)), self._size / 2)
                continue
            done = span if is_last else done + size
            # Only where the rest stays a multiple of the step, if it is one now.
            may_double = not (span - done) % (2 * size) or (span - done) % size
            if (
                size == self._size < 1
                and may_double
                and excess < 2.0 ** -(goal.stepper.grid.method.order + 1)
            ):
                self._size *= 2

    def _blow_up(self, error: NoStage) -> BlowUp:
        times, stops = self._curves[0].times, self._goal.stops
        t, cause = times[-1], str(error).replace(TOO_LONG, "No step is short enough: it blows up.")
        self.lengths += np.diff(stops[stops > t], prepend=t).tolist()
        times += stops[stops > t].tolist()
        found = BlowUp(f"At t = {t:g}: {cause}", self.grid())
        found.t = t
        return found

    def _attempt(self, end: float, length: float, may_refuse: bool) -> float:
        """Return a step's error over what is allowed, and take it unless that is too much."""
        goal, begin, advance = self._goal, self._whole.t, self._goal.stepper.advance
        # A step and its halves that all span whole periods would agree, and be wrong alike.
        landmarks = count_within(goal.stepper.grid.landmarks, np.array([begin, end]))[0]
        if landmarks > LANDMARKS_PER_PERIOD and may_refuse:
            return float(landmarks / LANDMARKS_PER_PERIOD)
        # The stages only sample the nonlinear term, and may all miss a pulse in it.
        if may_refuse and goal.stepper.measure_missed_term(begin, end) > goal.tolerance / 10:
            return 2.0
        single, halves, middle = self._halves.copy(), self._halves.copy(), (begin + end) / 2
        advance(single, end, length)
        advance(halves, middle, length / 2)
        at_middle, middle_state = goal.read(halves), halves.state
        advance(halves, end, length / 2)
        at_end, norms = goal.read(halves), goal.measure(halves)
        scale = goal.scale(end, max(norms.size, goal.norm(self._halves.state)))
        if goal.is_amplified:
            increments = np.diff([self._halves.state, middle_state, halves.state], axis=0)
            scale = min(scale, _INCREMENT_FACTOR * sum(map(goal.norm, increments)) or scale)

        # Soon after a break the error is in modes that have decayed by the next output.
        origin = goal.breaks[np.searchsorted(goal.breaks, middle) - 1]
        output = goal.outputs[np.searchsorted(goal.outputs, begin, "right")]
        weight = min((end - origin) / (output - origin), 1) ** 1.5
        noise = 100 * goal.stepper.inverse.tolerance * norms.variation + _STEP_ROUNDING * norms.size
        allowed = max(_STEP_SHARE * self._allowed * scale / weight, noise)
        excess = goal.norm(single.state - halves.state) / allowed
        if np.ptp(
            np.searchsorted(goal.reading_times, [begin + 1e-9 * length, end - 1e-9 * length])
        ):
            miss = np.abs(self._interpolated(origin, end, at_end, middle) - at_middle).max()
            allowed = max(_INTERPOLATION_SHARE * self._allowed * scale, noise)
            excess = max(excess, miss * goal.root_of_volume / allowed)
        if excess > 1 and may_refuse:
            return excess

        advance(self._whole, end, length)
        self._halves = halves
        self.lengths.append(length)
        self._norms.append(norms)
        self._curves[0].note(end, goal.read(self._whole))
        self._curves[1].note(middle, at_middle)
        self._curves[1].note(end, at_end)
        if output <= end:
            distance = goal.norm(self._whole.state - halves.state)
            self._errors.append((distance, norms))
        if len(self.lengths) > _MOST_STEPS + len(goal.frames):
            raise ConvergenceError(
                f"A relative error of {goal.tolerance:g} needs more than {_MOST_STEPS:,} steps to "
                f"reach t = {end:g}. {_HINT}"
            )
        return excess

    def _interpolated(self, origin: float, end: float, at_end: Floats, t: float) -> Floats:
        """Return what readings at a time within the step would be, had the halves not been seen."""
        degree, curves = self._goal.stepper.grid.method.degree, self._curves[1]
        back = slice(-1, -2 * degree, -2)
        ends, values = (
            np.array([*curves.times[back][::-1], end]),
            [*curves.values[back][::-1], at_end],
        )
        return interpolation(ends, np.array([origin]), degree, np.array([t])) @ np.array(values)

    def _errors_of_readings(self) -> Floats:
        """They are relative to each sensor's curve, or to a hundredth of the largest."""
        goal, degree, found = self._goal, self._goal.stepper.grid.method.degree, []
        if not len(goal.readings):
            return np.zeros((3, 0))
        for curves in self._curves:
            shares = interpolation(
                np.array(curves.times), goal.breaks, degree, goal.readings
            ).tocoo()
            parts = shares.data * np.array(curves.values)[shares.col, goal.places[shares.row]]
            found.append(np.bincount(shares.row, parts, len(goal.readings)))
        sizes = np.zeros(len(self._curves[1].values[0]))
        np.maximum.at(sizes, goal.places, np.abs(found[1]))
        sizes = np.minimum(sizes, np.ptp(self._curves[1].values, axis=0))
        least = max(0.01 * sizes.max(), 1e-4 * goal.scale(0.0, goal.peak) / goal.root_of_volume)
        scales = np.maximum(sizes, least)[goal.places]
        return goal.root_of_volume * np.array(
            [np.abs(found[0] - found[1]), scales, np.abs(found[1])]
        )
