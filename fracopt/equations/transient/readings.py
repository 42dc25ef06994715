"""Sensors with times. A reading is interpolated from the ends of its step and of those before."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors


def with_times(sensors: Sensors, frames: Floats) -> Sensors:
    """Probes without times read at every frame."""
    if sensors.times is not None:
        return sensors
    return replace(
        sensors,
        points=np.tile(sensors.points, (len(frames), 1)),
        sigma=None,
        times=np.repeat(frames, len(sensors.points)),
        labels={name: list(texts) * len(frames) for name, texts in sensors.labels.items()},
        _origins=None,
    )


def interpolation(ends: Floats, breaks: Floats, degree: int, times: Floats) -> sparse.csc_array:
    """Return the matrix from values at the steps' `ends` to those at `times`.

    A polynomial reaches back no further than to the latest break that is the end of a step.
    """
    last = np.clip(np.searchsorted(ends, times), 1, len(ends) - 1)
    shares = (times - ends[last - 1]) / (ends[last] - ends[last - 1])
    is_at_end = np.abs(shares - shares.round()) < 1e-9
    at_ends = np.flatnonzero(is_at_end | (shares > 1))
    parts = [(np.ones(len(at_ends)), at_ends, last[at_ends] - (shares[at_ends] < 0.5))]

    inner = np.flatnonzero(~is_at_end & (shares < 1))
    origins = np.flatnonzero(np.isin(ends, np.append(breaks, ends[0])))
    counts = np.minimum(last - origins[np.searchsorted(origins, last) - 1], degree)[inner]
    for count in np.unique(counts):
        rows = inner[counts == count]
        nodes = last[rows] - np.arange(count + 1)[:, None]
        for own, others in ((nodes[i], np.delete(nodes, i, 0)) for i in range(count + 1)):
            lagrange = ((times[rows] - ends[others]) / (ends[own] - ends[others])).prod(axis=0)
            parts.append((lagrange, rows, own))
    weights, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sparse.csc_array((weights, (rows, columns)), shape=(len(times), len(ends)))


class TimedReadings:
    """Reads a step at a time, at a cost that follows that step's readings alone.

    Attributes:
        places: Each reading's row of `observation.at_places`.
    """

    def __init__(self, observation: Observation, grid: TimeGrid) -> None:
        self.observation, self.sensors = observation, with_times(observation.sensors, grid.frames)
        assert self.sensors.times is not None
        self.times: Floats = self.sensors.times
        self.places = np.resize(observation.rows, len(self.times))
        self._shares = interpolation(grid.times, grid.breaks, grid.method.degree, self.times)
        self._needed: Indices = np.flatnonzero(np.diff(self._shares.indptr))
        self._rows = 2 * grid.steps + 1

    def add_step(self, step: int, state: Floats, readings: Floats) -> None:
        """Add what the state after this step gives to the readings."""
        chosen, shares = self._of_step(step)
        if len(chosen):
            readings[chosen] += shares * self.observation.at_places(state)[self.places[chosen]]

    def read(self, state: Floats) -> Floats:
        """Read the whole state of a control problem, which has two rows a step."""
        rows, readings = (
            state.reshape(self._rows, len(state) // self._rows),
            np.zeros(len(self.times)),
        )
        for step in self._needed:
            self.add_step(step, rows[2 * step], readings)
        return readings

    def load(self, weights: Floats) -> Floats:
        """The transpose of `read`."""
        steps = map(self._of_step, self._needed)
        loads = [self.observation.load(shares * weights[i], self.places[i]) for i, shares in steps]
        rows = np.zeros((self._rows, len(loads[0])))
        rows[2 * self._needed] = loads
        return rows.ravel()

    def _of_step(self, step: int) -> tuple[Indices, Floats]:
        entries = slice(*self._shares.indptr[step : step + 2])
        return self._shares.indices[entries], self._shares.data[entries]
