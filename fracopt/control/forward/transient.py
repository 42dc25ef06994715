"""The equation in time without a control, as a `Problem`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import warn_once
from fracopt.control.forward.progress import Progress
from fracopt.control.forward.recorder import Recorder
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Observer, Start
from fracopt.control.summary import state_figures, time_history_entry
from fracopt.control.time_series import Series
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.timing import Time
from fracopt.equations.transient.forcing import Forcing
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.resolution import SUBDIVISION_TOLERANCE, needs_subdivision
from fracopt.equations.transient.step_choice import (
    BlowUp,
    chosen_steps,
    frames_to_fill,
    to_tolerance,
)
from fracopt.equations.transient.stepper import Moment, TimeStepper
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.observation import Observation
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.linalg.defect_correction import CAUSES_OF_ROUNDING
from fracopt.rules.stepping import SDIRK4

# About so many applications serve a source that does not move.
_FEW_APPLICATIONS = 40
# And so many one nonlinear step.
_NONLINEAR_STEP = 10


class EvolutionProblem:
    """`grid` holds the steps fixed. Without it they are equal, or chosen by error control.

    They are chosen if there is a tolerance, or if equal steps cannot resolve the data or a reading.
    """

    def __init__(
        self,
        equation: StationaryEquation,
        time: Time,
        source: FieldLike,
        sensors: Sensors | None,
        probes: Probes | None,
        grid: TimeGrid | None,
    ) -> None:
        self.equation, self.time, self._probes = equation, time, probes
        kinds = {"sensors": sensors, "probes": probes.sensors if probes else None}
        self._recorders = {
            kind: Recorder(kind, Observation(equation.domain, each))
            for kind, each in kinds.items()
            if each
        }
        self._blow_up: BlowUp | None = None
        self._is_fixed, self._chooses = grid is not None, False
        self._tolerance = time.tolerance or SUBDIVISION_TOLERANCE
        self._grid = grid or TimeGrid.equal(time)
        given = {"source": source, "initial": time.initial}
        forcing, initial = (
            equation.field(value, name, timed=True) for name, value in given.items()
        )
        self._forcing = Forcing(equation, forcing, initial, self._grid)
        self.breaks = self._forcing.events.breaks
        self.has_term_breaks = bool(len(self._forcing.term_events.breaks))
        self._grid = grid or self._grid.with_events(self._forcing.events)
        if time.tolerance is not None:
            self.enable_error_control()

    def enable_error_control(self) -> None:
        """Choose the steps, with the equal ones as frames, unless they are held fixed."""
        if not self._is_fixed:
            self._grid = frames_to_fill(self.time, SDIRK4, self._forcing.events, self._tolerance)
            self._chooses = True

    def solve(self, start: Start, observer: Observer) -> Solution:
        return self.run(None, lambda progress: None)

    def first_moment(self) -> Moment:
        return self._stepper(self._grid).first()

    def unknown_reading(self, earlier: Progress, series: Series) -> str | None:
        """Name a reading from before the run's present moment that the run has not taken.

        New probes get theirs from its `series`, if that has their times.
        """
        grid = earlier.grid
        past = grid.until(earlier.step).frames if grid.is_chosen else self._grid.frames
        if probes := self._recorders.get("probes"):
            probes.catch_up(earlier, past, series)
        missed = (each.missed_by(earlier, past) for each in self._recorders.values())
        return next(filter(None, missed), None)

    def run(self, earlier: Progress | None, watch: Callable[[Progress], None]) -> Solution:
        """Begin, or go on from an earlier run. `watch` sees it at once, and after each step."""
        equation, failure, progress = self.equation, None, None
        before = equation.usage.applications
        linear = min(2 * self._grid.steps, _FEW_APPLICATIONS)
        equation.setup.expect(_NONLINEAR_STEP * self._grid.steps if equation.term else linear)
        try:
            if earlier and earlier.grid.is_chosen:
                self.enable_error_control()
            elif self._needs_subdivision():
                self.enable_error_control()
                earlier = None  # its memory of the past is too coarse for shorter steps
            stepper, progress = self._continued(earlier) if earlier else self._begun()
            grid = progress.grid
            watch(progress)
            for step in range(progress.step, grid.steps):
                if self._blow_up and grid.times[step] >= self._blow_up.t:
                    raise self._blow_up
                stepper.advance(progress.moment, grid.times[step + 1], grid.lengths[step])
                self._note(progress)
                watch(progress)
            self._warn_of_rounding(stepper)
        except ConvergenceError as error:
            failure = str(error)
            if progress and error is not self._blow_up:
                failure = f"At t = {progress.moment.t:g}: {error}"

        state = progress.moment.state if progress else equation.discretization.boundary_values
        summary = state_figures(equation, state) | {
            "converged": failure is None,
            "operator_applications": equation.usage.applications - before,
            "time_history": progress.history if progress else [],
        }
        result = ControlResult(equation.domain.nodes.function(state, "state"), summary)
        solution = Solution(result, failure=failure, grid=progress.grid if progress else self._grid)
        if progress and not failure:
            self._report(solution, progress)
        return solution

    def _needs_subdivision(self) -> bool:
        if self._is_fixed or self._chooses:
            return False
        readers = (recorder.observation.sensors for recorder in self._recorders.values())
        return needs_subdivision(self._stepper(self._grid), self._forcing, readers)

    def _stepper(self, grid: TimeGrid, moment: Moment | None = None) -> TimeStepper:
        kernel = moment.kernel if moment else grid.kernel(self.time.order)
        stepper = TimeStepper(self.equation, self._forcing, grid, kernel)
        if grid.is_chosen:
            return to_tolerance(stepper, self._tolerance)
        return stepper.tightened(self.equation.settings.tolerance)

    def _chosen(self, frames: TimeGrid, moment: Moment) -> TimeGrid:
        observations = [each.observation for each in self._recorders.values()]
        try:
            return chosen_steps(
                self._stepper(frames, moment), moment, self._tolerance, observations
            )
        except BlowUp as error:  # the run goes on until then, for its series
            self._blow_up = error
            return error.result

    def _begun(self) -> tuple[TimeStepper, Progress]:
        stepper = self._stepper(self._grid)
        moment = stepper.first()
        if self._chooses:
            stepper = self._stepper(self._chosen(self._grid, moment), moment)
        readings = {kind: each.begin(stepper.grid) for kind, each in self._recorders.items()}
        self._note(progress := Progress(stepper.grid, moment, [], readings))
        return stepper, progress

    def _continued(self, earlier: Progress) -> tuple[TimeStepper, Progress]:
        """Chosen steps serve on only if they were chosen for this very end and these readings."""
        moment, grid, old = earlier.moment, self._grid, earlier.grid
        moment.kernel, moment.memory = moment.kernel.extended(grid.end, moment.memory)
        is_unchanged = self._chooses and self._is_as_planned(earlier)
        if is_unchanged:
            grid = old
        elif self._chooses and moment.t < grid.end - 4 * old.unit:
            later = self._chosen(replace(grid, unit=old.unit), moment)
            grid = old.until(earlier.step).followed_by(later)
        elif self._chooses:
            grid = old.until(earlier.step)
            grid = replace(grid, saved=np.union1d(grid.saved, [grid.steps]))
        recorders = self._recorders.items()
        readings = {kind: each.resume(grid, earlier, is_unchanged) for kind, each in recorders}
        return self._stepper(grid, moment), Progress(grid, moment, earlier.history, readings)

    def _is_as_planned(self, earlier: Progress) -> bool:
        old, t = earlier.grid, earlier.moment.t
        ahead = [frames[frames > t * (1 + 1e-9)] for frames in (old.frames, self._grid.frames)]
        if old.end != self._grid.end or not np.array_equal(ahead[0], ahead[1]):
            return False
        return all(each.is_planned_in(earlier) for each in self._recorders.values())

    def _note(self, progress: Progress) -> None:
        moment = progress.moment
        progress.history.append(time_history_entry(self.equation, moment.t, moment.state))
        for recorder in self._recorders.values():
            recorder.note(progress)

    def _report(self, solution: Solution, progress: Progress) -> None:
        read = {
            kind: (each.reader.sensors, progress.readings[kind].values)
            for kind, each in self._recorders.items()
        }
        if "sensors" in read:
            solution.add_readings(*read["sensors"])
        if self._probes:
            solution.add_probes(self._probes, *read["probes"])

    def _warn_of_rounding(self, stepper: TimeStepper) -> None:
        if stepper.rounding > self.equation.settings.tolerance:
            limit = f"Rounding limits a step to a relative error of about {stepper.rounding:.0e}."
            warn_once(self.equation.comm, f"{limit} {CAUSES_OF_ROUNDING}")
