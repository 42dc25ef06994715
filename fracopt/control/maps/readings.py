"""A solution map that also gives the sensors' readings.

The optimisers measure a state by its misfit. A point value is not bounded by the L² norm, so here
a state is the nodal one followed by its readings, in sigmas. Rank 0 holds those, and the other
ranks zeros. Loads and adjoints stay nodal.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, dot, total
from fracopt.control.maps.interface import ErrorModel, MapErrors, MapSpectrum, SolutionMap
from fracopt.fem.sensors import Sensors, weights_of

_POWER_STEPS = 3
# An error at a sensor is taken for this many times its root mean square.
_AT_A_POINT = 2


class Reader(Protocol):
    """A linear map from states to the readings of its sensors, and its transpose."""

    sensors: Sensors

    def read(self, state: Floats) -> Floats: ...

    def load(self, weights: Floats) -> Floats: ...


@dataclass(frozen=True)
class ExtendedStates:
    """The layout of states with readings.

    Attributes:
        size: The length of the nodal part.
        counts_nodal: Whether the misfit, and so the norm, has a share in that part.
    """

    comm: Comm
    reader: Reader
    size: int
    counts_nodal: bool

    @property
    def weights(self) -> Floats:
        return weights_of(self.reader.sensors)

    def read(self, nodal: Floats) -> Floats:
        return self.weights * self.reader.read(nodal)

    def load(self, pulls: Floats) -> Floats:
        return self.reader.load(self.weights * pulls)

    def joined(self, nodal: Floats, readings: Floats) -> Floats:
        return np.concatenate([nodal, readings * (self.comm.rank == 0)])

    def extended(self, nodal: Floats) -> Floats:
        return self.joined(nodal, self.read(nodal))

    def readings_in(self, state: Floats) -> Floats:
        return self.comm.bcast(state[self.size :])

    def norm(self, nodal_norm: Callable[[Floats], float], state: Floats) -> float:
        nodal, readings = np.split(state, [self.size])
        square = dot(self.comm, readings, readings)
        return float(np.hypot(self.counts_nodal and nodal_norm(nodal), square**0.5))


class ReadingsMap:
    """A `SolutionMap` that applies `inner`, and appends the readings."""

    def __init__(self, inner: SolutionMap, states: ExtendedStates) -> None:
        self.inner, self.states, self.lifting = inner, states, states.extended(inner.lifting)
        self.comm, self.source, self.lumped = inner.comm, inner.source, inner.lumped
        per_norm = float(np.linalg.norm(states.weights)) / total(self.comm, inner.lumped) ** 0.5
        self._magnification = float(np.hypot(states.counts_nodal, _AT_A_POINT * per_norm))
        self.errors, nodal = self._errors_of(inner), inner.spectrum

        def stiff_states(least_gain: float, most: int) -> list[Floats]:
            least = least_gain / max(per_norm, states.counts_nodal)
            return [states.extended(each) for each in nodal.stiff_states(least, most)]

        stiff = nodal.stiff_states(nodal.usual_gain, 32)
        least = (1 if stiff else 1e-3) * per_norm * nodal.usual_gain
        usual = max(_measured_gain(inner.loosened(1e-2), states, stiff), least)
        usual = float(np.hypot(usual, states.counts_nodal * nodal.usual_gain))
        gains = [self.errors.states.norm(states.extended(each)) * nodal.gain for each in stiff]
        # The target's preconditioner stays. Each sensor adds one eigenvalue.
        self.spectrum = MapSpectrum(
            max([usual, *gains]), usual, nodal.least_gain, stiff_states, nodal.preconditioner
        )

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self.states.extended(self.inner.apply(load, allowed_error / self._magnification))

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        of_sensors = self.states.load(self.states.readings_in(load))
        return self.inner.apply_adjoint(load[: self.states.size] + of_sensors, allowed_error)

    def tightened(self, tolerance: float) -> ReadingsMap:
        return self._using(self.inner.tightened(tolerance))

    def loosened(self, error: float) -> ReadingsMap:
        return self._using(self.inner.loosened(error))

    def _using(self, inner: SolutionMap) -> ReadingsMap:
        view = copy(self)
        view.inner, view.errors = inner, self._errors_of(inner)
        return view

    def _errors_of(self, inner: SolutionMap) -> MapErrors:
        """No saving is promised, since a loose state says too little of its point values."""
        errors, states, factor = inner.errors, self.states, self._magnification
        nodal = errors.states
        extended = ErrorModel(
            lambda state: states.norm(nodal.norm, state),
            lambda state, allowed: factor * nodal.noise(state[: states.size], allowed / factor),
            lambda state: factor * nodal.bias(state[: states.size]),
        )
        return MapErrors(errors.tolerance, factor * errors.lifting, extended, errors.adjoints)


def _measured_gain(inner: SolutionMap, states: ExtendedStates, stiff: list[Floats]) -> float:
    """Estimate the norm of the map to the readings, beside the stiff states, by power steps."""
    count = len(states.weights)
    apart = np.array([states.read(each) for each in stiff]).reshape(-1, count).T
    readings = states.weights * np.random.default_rng(0).uniform(0.5, 1.5, count)
    for step in range(_POWER_STEPS + 1):
        before = np.linalg.norm(readings)
        readings = readings - apart @ np.linalg.lstsq(apart, readings)[0]
        if not (size := float(np.linalg.norm(readings))) > 1e-14 * before:
            return 0.0
        if step < _POWER_STEPS:
            adjoint = inner.apply_adjoint(states.load(readings / size), 0.0)
            readings = states.read(inner.apply(inner.lumped * adjoint, 0.0))
    return 1.2 * size**0.5
