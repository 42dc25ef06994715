"""The steps of a control problem, whose targets and bounds are sampled at the stages only."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import anywhere, total
from fracopt.control.data import ControlData
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.events import Events, joined
from fracopt.equations.transient.forcing import Forcing, events_on_cells
from fracopt.equations.transient.grid import TimeGrid, last_moment
from fracopt.equations.transient.resolution import has_term_pulse, needs_subdivision
from fracopt.equations.transient.signals import Signal, create_factor_signals, replace_non_finite
from fracopt.equations.transient.step_choice import chosen_steps, frames_to_fill
from fracopt.equations.transient.stepper import TimeStepper
from fracopt.fem.fields.field import Field
from fracopt.fem.observation import Observation
from fracopt.rules.stepping import SDIRK2

# The control is of first order in the steps, so their subdivision needs no more accuracy.
_CONTROL_SUBDIVISION_TOLERANCE = 1e-2
# The stages may miss these multiples of the tolerance. A state bound has step ends at its peaks.
_DATA_FACTOR, _STATE_BOUND_FACTOR = 0.4, 10
# A front crosses the cells at all phases of a step, so their errors mostly cancel in the objective.
_FRONT_WEIGHT = 0.04
# A bound's peak is a step end if it exceeds the chord by this fraction of the chord's rise.
_PEAK_THRESHOLD = 0.25
# Steps around a pulse in the nonlinear term are halved this number of times.
_PULSE_HALVINGS = 2


class StepPlanner:
    """Finds steps that resolve the run without a control, the targets and all bounds."""

    def __init__(self, data: ControlData, equation: StationaryEquation, forcing: Forcing) -> None:
        assert data.time is not None
        self._time, self._equation, self._forcing = data.time, equation, forcing
        self._readers = data.sensors, data.probes.sensors if data.probes else None
        bounds = {-1: data.fields.get("state_lower"), 1: data.fields.get("state_upper")}
        self._state_bounds = {sign: f for sign, f in bounds.items() if f and f.uses_t}
        control_bounds = chain(
            (data.lower, data.upper), *(data.lists.get(name, ()) for name in ("lower", "upper"))
        )
        fields = [
            (data.target, data.observed_cells),
            *((bound, np.flatnonzero(data.region)) for bound in control_bounds),
            *((bound, data.nodes.cells.owned) for bound in self._state_bounds.values()),
        ]
        self._signals = {
            signal: _STATE_BOUND_FACTOR if field in self._state_bounds.values() else _DATA_FACTOR
            for field, cells in fields
            if field and field.uses_t
            for signal in _create_signals(field, cells, data.time.end)
        }

    def subdivide_equal_steps(self) -> TimeGrid:
        """Return the equal steps, with those subdivided that would miss something."""
        grid = TimeGrid.equal(self._time).with_events(self._forcing.events)
        if needs_subdivision(self._create_stepper(grid), self._forcing, self._readers):
            grid = self._choose_for_state(_CONTROL_SUBDIVISION_TOLERANCE, self._forcing.events)
        unresolved = [signal for signal in self._signals if not signal.is_resolved(grid)]
        return self._refine(grid, unresolved, _CONTROL_SUBDIVISION_TOLERANCE)

    def choose_steps(self, tolerance: float, stops: Floats) -> TimeGrid:
        """Return steps for a `tolerance`, which end at the `stops` and at all breaks."""
        events = [self._forcing.events, Events(stops, stops[:0])]
        events += (signal.events for signal in self._signals)
        grid = self._choose_for_state(tolerance, joined(events))
        return self._refine(grid, self._signals, tolerance)

    def _create_stepper(self, grid: TimeGrid) -> TimeStepper:
        return TimeStepper(self._equation, self._forcing, grid, grid.kernel(self._time.order))

    def _choose_for_state(self, tolerance: float, events: Events) -> TimeGrid:
        stepper = self._create_stepper(frames_to_fill(self._time, SDIRK2, events, tolerance))
        domain = self._equation.domain
        observations = [Observation(domain, sensors) for sensors in self._readers if sensors]
        try:
            grid = chosen_steps(stepper, stepper.first(), tolerance, observations)
        except ConvergenceError as error:
            raise ConvergenceError(f"Without a control: {error}") from None
        # The kernel need reach only these steps.
        return replace(grid, unit=float(grid.lengths.min()))

    def _refine(self, grid: TimeGrid, signals: Iterable[Signal], tolerance: float) -> TimeGrid:
        equal = TimeGrid.equal(self._time)
        if has_term_pulse(equal, self._forcing):
            # The run without a control may be 0, and then shows nothing of the term.
            for signal in self._forcing.term_signals:
                grid = signal.refine(grid, tolerance)
            pulse_steps = equal.find_steps(self._forcing.term_events.landmarks)
            for _ in range(_PULSE_HALVINGS):
                parents = equal.find_steps(grid.times[:-1] + grid.lengths / 2)
                grid = grid.halved(np.isin(parents, pulse_steps))
        for sign, bound in self._state_bounds.items():
            grid = grid.cut_at(_find_tight_times(bound, sign, grid))
        for signal in signals:
            grid = signal.refine(grid, self._signals[signal] * tolerance)
        return grid


def _create_signals(field: Field, cells: Indices, end: float) -> list[Signal]:
    """Return the field at the centres of the `cells`, and its formulas' factors in t."""
    mesh_cells, events = field.cells, events_on_cells(field, end)

    def evaluate(t: float) -> Floats:
        try:
            return replace_non_finite(field.at(t).values(cells, mesh_cells.centre)[:, 0])
        except InputError, ArithmeticError, ValueError:  # it is defined only where it is used
            return np.zeros(len(cells))

    def compute_norm(values: Floats) -> float:
        return total(mesh_cells.comm, mesh_cells.volumes[cells] * np.abs(values))

    signals = [Signal(evaluate, compute_norm, events, end, _FRONT_WEIGHT)]
    for _, part in field.leaves(cells):
        if part.formula:
            signals += create_factor_signals(part.formula, part.s, events, end)
    return signals


def _find_tight_times(bound: Field, sign: int, grid: TimeGrid) -> Floats:
    """Return the times at which a state bound jumps, or is far tighter than the step ends imply.

    `sign` is 1 for an upper bound, and -1 for a lower one.
    """
    cells, landmarks, times = bound.cells, events_on_cells(bound, grid.end).landmarks, []
    for t, step in zip(landmarks, grid.find_steps(landmarks), strict=True):
        begin, end = grid.times[step : step + 2]
        margin = end - last_moment(begin, end)
        if not begin + margin < t < end - margin:
            continue
        first, before, at, after, last = values = [
            sign * bound.at(moment).node_values(cells.owned)
            for moment in (begin + margin, t - margin, t, t + margin, end - margin)
        ]
        tightest = np.min([before, at, after], axis=0)
        chord = first + (t - begin) / (end - begin) * (last - first)
        is_peak = chord - tightest > _PEAK_THRESHOLD * np.abs(last - first) + 1e-13 * np.abs(chord)
        is_jump = np.abs(after - before) > 1e-3 * np.ptp(values, axis=0) + 1e-13 * np.abs(at)
        if anywhere(cells.comm, is_peak | is_jump):
            times.append(t)
    return np.array(times)
