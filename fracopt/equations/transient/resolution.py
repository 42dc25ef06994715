"""Detects what equal steps cannot resolve. They are then subdivided by error control."""

from collections.abc import Iterable

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import largest
from fracopt.equations.transient.events import LANDMARKS_PER_PERIOD
from fracopt.equations.transient.forcing import Forcing
from fracopt.equations.transient.grid import TimeGrid, count_within
from fracopt.equations.transient.stages import NoStage
from fracopt.equations.transient.stepper import TimeStepper
from fracopt.fem.sensors import Sensors

# The `time.tolerance` with which equal steps are subdivided.
SUBDIVISION_TOLERANCE = 1e-3
# A reading is early if it is less than this number of steps after t = 0, a jump or a pulse.
_EARLY_STEPS = 2
# The state is smooth at t = 0 if its second difference is below this fraction of the first.
_MAX_SMOOTH_RATIO = 0.15


def needs_subdivision(
    stepper: TimeStepper, forcing: Forcing, readers: Iterable[Sensors | None]
) -> bool:
    """The stepper has equal steps. `readers` are the sensors and the probes. Collective."""
    grid = stepper.grid
    times = [sensors.times for sensors in readers if sensors and sensors.times is not None]
    reading_times = np.unique(np.hstack([[], *times]))
    return (
        _has_oscillation(grid, forcing)
        or has_term_pulse(grid, forcing)
        or _has_reading_after_jump(grid, forcing, reading_times)
        or _has_reading_in_initial_layer(stepper, reading_times)
    )


def has_term_pulse(grid: TimeGrid, forcing: Forcing) -> bool:
    """Return whether the nonlinear term, which the stages only sample, has an unresolved change."""
    return bool(count_within(forcing.term_events.breaks, grid.times).any()) or not all(
        signal.is_resolved(grid) for signal in forcing.term_signals
    )


def _has_oscillation(grid: TimeGrid, forcing: Forcing) -> bool:
    turns = np.setdiff1d(grid.with_events(forcing.events).landmarks, forcing.events.breaks)
    return bool((count_within(turns, grid.times) > LANDMARKS_PER_PERIOD).any())


def _has_reading_after_jump(grid: TimeGrid, forcing: Forcing, reading_times: Floats) -> bool:
    """A jump and a reading that are both at step ends have the scheme's usual error."""
    length, interpolated = grid.unit, reading_times[_is_inside_step(grid, reading_times)]

    def has_time_between(times: Floats, begin: float, end: float) -> bool:
        return bool(np.searchsorted(times, end) > np.searchsorted(times, begin))

    for signal in forcing.signals if len(reading_times) else ():
        landmarks = signal.events.landmarks
        begins = grid.times[grid.find_steps(landmarks + 1e-9 * length)]
        for t, begin, is_inside in zip(
            landmarks, begins, _is_inside_step(grid, landmarks), strict=True
        ):
            end = t + _EARLY_STEPS * length
            has_reading = has_time_between(interpolated, begin, end) or (
                is_inside and has_time_between(reading_times, t, end)
            )
            if has_reading and signal.is_abrupt(t, length):
                return True
    return False


def _has_reading_in_initial_layer(stepper: TimeStepper, reading_times: Floats) -> bool:
    """Take two trial steps if a reading is interpolated within them."""
    grid, comm = stepper.grid, stepper.equation.comm
    if not _is_inside_step(grid, reading_times[reading_times < _EARLY_STEPS * grid.unit]).any():
        return False
    if grid.steps < _EARLY_STEPS:
        return True
    moment = stepper.first()
    try:
        states = [
            moment.state,
            *(stepper.advance(moment, t, grid.unit)[-1] for t in grid.times[1:3]),
        ]
    except NoStage:
        return True
    size, change, second_difference = (
        largest(comm, np.abs(np.diff(states, n, axis=0)[0])) for n in range(3)
    )
    return second_difference > max(_MAX_SMOOTH_RATIO * change, 1e-12 * size)


def _is_inside_step(grid: TimeGrid, times: Floats) -> Mask:
    positions = times / grid.unit
    return np.abs(positions - positions.round()) > 1e-9 * np.maximum(positions, 1)
