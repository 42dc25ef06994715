"""The misfit of sensors: ½ Σ ((reading − value)/sigma)², alone or beside other terms."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import dot, total, warn_once
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.maps.readings import ExtendedStates, Reader, ReadingsMap
from fracopt.control.maps.sensor_adjoints import SensorAdjointsMap
from fracopt.control.misfits.interface import Misfit, Objective
from fracopt.control.misfits.term import Term
from fracopt.control.problem import Solution
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import require_values

# With more sensors than this, their adjoints are not stored.
_MOST_STORED = 300


class SensorTerm(Term):
    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        self._dynamics, self._reader = dynamics, None
        if data.sensors is not None:
            require_values(data.sensors, "A control problem")
            self._reader = dynamics.reader(Observation(data.equation.domain, data.sensors))

    def extended(self, objective: Objective, s: float) -> Objective:
        if self._reader is None:
            return objective
        if warning := self._dynamics.spikes_at(self._reader.sensors, s):
            warn_once(objective.map.comm, warning)
        return SensorObjective(objective, self._reader)

    def report(self, solution: Solution, state: Floats) -> None:
        if self._reader is not None:
            solution.add_readings(self._reader.sensors, self._reader.read(state))


class SensorMisfit:
    """A `Misfit` that adds the readings' to that of the nodal state."""

    def __init__(self, nodal: Misfit, states: ExtendedStates, lifting: Floats) -> None:
        self._nodal, self._comm, self._size = nodal, states.comm, states.size
        self.observes_all = nodal.observes_all
        values = states.weights * states.reader.sensors.values
        self._goal = values * (states.comm.rank == 0) - lifting[states.size :]

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        value, load = self._nodal.evaluate(state[: self._size])
        residuals = state[self._size :] - self._goal
        return value + dot(self._comm, residuals, residuals) / 2, np.concatenate([load, residuals])

    def observe(self, state: Floats) -> Floats:
        return np.concatenate([self._nodal.observe(state[: self._size]), state[self._size :]])


class SensorObjective:
    """An `Objective` whose states are those of `inner`, and their readings. It serves every μ."""

    def __init__(self, inner: Objective, reader: Reader) -> None:
        self._inner, self.counts_nodal = inner, inner.counts_nodal
        comm, size = inner.map.comm, len(inner.map.lifting)
        self._states = ExtendedStates(comm, reader, size, self.counts_nodal)
        self._direct = ReadingsMap(inner.map, self._states)
        self.map: SolutionMap = self._direct
        self.misfit: Misfit = SensorMisfit(inner.misfit, self._states, self.map.lifting)
        self._stored: StoredSensorObjective | None = None

    def prepared(self, applications: float) -> Objective:
        if self._stored is None:
            comm, count = self.map.comm, len(self._states.weights)
            pays = not self.counts_nodal and count <= min(applications, _MOST_STORED)
            if not pays or 8 * count * total(comm, len(self.map.source)) > free_bytes(comm) / 4:
                self._inner.prepared(applications)
                return self
            self._inner.prepared(count)
            self._stored = StoredSensorObjective(self._inner, self._direct, self.misfit)
        return self._stored

    def from_nodal(self, state: Floats) -> Floats:
        return self._states.extended(self._inner.from_nodal(state))

    def to_nodal(self, state: Floats, load: Floats | None = None) -> Floats:
        return self._inner.to_nodal(state[: self._states.size], load)


class StoredSensorObjective:
    """The same `Objective`, with the sensors' adjoints stored."""

    counts_nodal = False

    def __init__(self, inner: Objective, direct: ReadingsMap, misfit: Misfit) -> None:
        self._inner, self._map, self.misfit = inner, SensorAdjointsMap(direct), misfit
        self.map: SolutionMap = self._map

    def prepared(self, applications: float) -> Objective:
        return self

    def from_nodal(self, state: Floats) -> Floats:
        return self._map.direct.states.extended(self._inner.from_nodal(state))

    def to_nodal(self, state: Floats, load: Floats | None = None) -> Floats:
        if load is None:
            return self._inner.to_nodal(self._map.interpolant(state))
        return self._inner.to_nodal(self._map.direct.inner.apply(self.map.source + load, 0.0))
