"""Takes the readings of sensors, or of probes, step by step, and over restarts."""

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.control.forward.progress import Progress, Readings
from fracopt.control.time_series import Series
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.readings import TimedReadings, with_times
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import origin


class Recorder:
    """`kind` is its key in `Progress.readings`. `reader` is for the steps that it has begun on."""

    reader: TimedReadings

    def __init__(self, kind: str, observation: Observation) -> None:
        self.kind, self.observation = kind, observation

    def begin(self, grid: TimeGrid) -> Readings:
        self.reader = reader = TimedReadings(self.observation, grid)
        return Readings(reader.sensors.points, reader.times, np.zeros(len(reader.times)))

    def resume(self, grid: TimeGrid, earlier: Progress, is_as_planned: bool) -> Readings:
        """Unless the steps are as planned, what is still to come begins from the present state."""
        readings, moment = self.begin(grid), earlier.moment
        self.reader.add_step(earlier.step, moment.state, readings.values)
        known = self._known(earlier, self.reader.sensors.points, readings.times)
        is_kept = ~np.isnan(known) & (is_as_planned | (readings.times <= moment.t * (1 + 1e-9)))
        readings.values[is_kept] = known[is_kept]
        return readings

    def note(self, progress: Progress) -> None:
        values = progress.readings[self.kind].values
        self.reader.add_step(progress.step, progress.moment.state, values)

    def is_planned_in(self, earlier: Progress) -> bool:
        sensors = self.observation.sensors
        if sensors.times is None:
            return True
        return not np.isnan(self._known(earlier, sensors.points, sensors.times)).any()

    def missed_by(self, earlier: Progress, frames: Floats) -> str | None:
        """Name a reading from before the run's present moment that the run has not taken."""
        if not (is_missed := self._is_missed(earlier, frames)).any():
            return None
        return origin(self.observation.sensors, is_missed.argmax() % len(self.observation.rows))

    def catch_up(self, earlier: Progress, frames: Floats, series: Series) -> None:
        """Give an earlier run the readings that it has missed, where they fall on its frames."""
        sensors, is_missed = (
            with_times(self.observation.sensors, frames),
            self._is_missed(earlier, frames),
        )
        assert sensors.times is not None
        places, values = np.resize(self.observation.rows, len(is_missed)), is_missed * np.nan
        for frame, t in enumerate(series.times):
            rows = np.flatnonzero(
                is_missed & (np.abs(sensors.times - t) <= 1e-9 * earlier.grid.end)
            )
            if len(rows):
                state = series[frame]["state"].x.array[: len(earlier.moment.state)]
                values[rows] = self.observation.at_places(state)[places[rows]]
        known = self._known(earlier, sensors.points, sensors.times)
        values = np.where(np.isnan(known), values, known)
        earlier.readings[self.kind] = Readings(sensors.points, sensors.times, values)

    def _is_missed(self, earlier: Progress, frames: Floats) -> Mask:
        sensors = with_times(self.observation.sensors, frames)
        assert sensors.times is not None
        known = self._known(earlier, sensors.points, sensors.times)
        return np.isnan(known) & (sensors.times < earlier.moment.t * (1 - 1e-9))

    def _known(self, earlier: Progress, points: Floats, times: Floats) -> Floats:
        return earlier.readings.get(self.kind, Readings.none()).matching(
            points, times, earlier.grid.end
        )
