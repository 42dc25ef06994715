"""For few sensors and no other misfit, one stored adjoint a sensor replaces all later solves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.progress import track
from fracopt.control.maps.interface import ErrorModel
from fracopt.control.maps.readings import ReadingsMap

# Their errors do not cancel where they themselves do, so they need more digits than a state.
_TOLERANCE = 1e-11


class SensorAdjointsMap:
    """A `SolutionMap` that gives the readings alone: the nodal part of its states is 0."""

    def __init__(self, direct: ReadingsMap) -> None:
        self.direct = direct = direct.tightened(_TOLERANCE)
        self.comm, self.source, self.lumped = direct.comm, direct.source, direct.lumped
        self.lifting, self.spectrum, self._states = direct.lifting, direct.spectrum, direct.states
        self._tighter: SensorAdjointsMap | None = None
        comm, lumped, count = self.comm, self.lumped, len(self._states.weights)
        self._rows = rows = np.empty((count, len(lumped)))
        for index in track(range(count), "sensors"):
            load = self._states.load(np.arange(count) == index)
            rows[index] = direct.inner.apply_adjoint(load, 0.0)
        gram = comm.allreduce(np.array([rows @ (lumped * row) for row in rows]))
        to_pulls, errors = np.linalg.pinv(gram, 1e-13, hermitian=True), direct.errors

        def adjoint_bias(adjoint: Floats) -> float:
            pulls = to_pulls @ comm.allreduce(rows @ (lumped * adjoint))
            return errors.tolerance / 2 * float(np.linalg.norm(np.sqrt(gram.diagonal()) * pulls))

        def exact(model: ErrorModel) -> ErrorModel:
            return replace(model, noise=lambda response, _: 10 * ROUNDOFF * model.norm(response))

        states = replace(errors.states, bias=lambda u: errors.tolerance * errors.states.norm(u))
        adjoints = replace(errors.adjoints, bias=adjoint_bias)
        self.errors = replace(errors, states=exact(states), adjoints=exact(adjoints))

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        readings = self.comm.allreduce(self._rows @ load)
        return self._states.joined(np.zeros(self._states.size), readings)

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self._states.readings_in(load) @ self._rows

    def tightened(self, tolerance: float) -> SensorAdjointsMap:
        """The adjoints are found again at most once, with all the digits that there are."""
        if tolerance < self.errors.tolerance / 2 and self._tighter is None:
            direct = self.direct.tightened(0.0)
            if direct.errors.tolerance < self.errors.tolerance / 2:
                self._tighter = SensorAdjointsMap(direct)
        return (self._tighter or self) if tolerance < self.errors.tolerance / 2 else self

    def loosened(self, error: float) -> SensorAdjointsMap:
        return self

    def interpolant(self, state: Floats) -> Floats:
        """Return a stationary nodal function that has this state's readings."""
        return self._to_shares @ self._states.readings_in(state) @ self._rows

    @cached_property
    def _to_shares(self) -> Floats:
        return np.linalg.pinv(np.array([self._states.read(row) for row in self._rows]).T, 1e-13)
