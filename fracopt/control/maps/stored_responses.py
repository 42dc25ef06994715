"""For loads that are sums of a few given ones, one stored state each replaces all later solves."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.parallel import dot
from fracopt.base.progress import track
from fracopt.control.maps.interface import ErrorModel, SolutionMap

# Their errors do not cancel where they themselves do, so they need more digits than a state.
_TIGHTER = 1e-3
# A load counts as a sum of the others if no larger share of it is left.
_DEPENDENT = 1e-12


class StoredResponsesMap:
    """A `SolutionMap` on the span of an orthonormal `basis` of loads, which has the source in it.

    Its adjoints are the true ones projected onto that span, which is all that the control sees.
    """

    def __init__(self, inner: SolutionMap, basis: Floats) -> None:
        self._inner, self._basis, self._tighter = inner, basis, self
        self.comm, self.source, self.lumped = inner.comm, inner.source, inner.lumped
        self.lifting, self.spectrum, errors = inner.lifting, inner.spectrum, inner.errors

        def exact(model: ErrorModel) -> ErrorModel:
            return ErrorModel(
                model.norm,
                lambda response, _: 10 * ROUNDOFF * model.norm(response),
                lambda response: errors.tolerance * model.norm(response),
            )

        models = {"states": exact(errors.states), "adjoints": exact(errors.adjoints)}
        self.errors = replace(errors, **models, saving=lambda error: 1.0, is_direct=lambda: False)  # type: ignore[arg-type]

    @classmethod
    def of(cls, inner: SolutionMap, loads: Floats) -> StoredResponsesMap:
        comm, basis = inner.comm, np.zeros((0, len(inner.source)))
        for load in (*loads, inner.source):
            before = dot(comm, load, load / inner.lumped) ** 0.5
            for _ in range(2):
                load = load - comm.allreduce(basis @ (load / inner.lumped)) @ basis
            if (left := dot(comm, load, load / inner.lumped) ** 0.5) > _DEPENDENT * before:
                basis = np.vstack([basis, load / left])
        return cls(inner.tightened(_TIGHTER * inner.errors.tolerance), basis)

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self.comm.allreduce(self._basis @ (load / self.lumped)) @ self._responses

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self.comm.allreduce(self._responses @ load) @ self._basis / self.lumped

    def tightened(self, tolerance: float) -> StoredResponsesMap:
        """The states are found again at most once, with all the digits that there are."""
        if tolerance >= self.errors.tolerance / 2:
            return self
        if self._tighter is self:
            inner = self._inner.tightened(0.0)
            if inner.errors.tolerance < self.errors.tolerance / 2:
                self._tighter = StoredResponsesMap(inner, self._basis)
        return self._tighter

    def loosened(self, error: float) -> StoredResponsesMap:
        return self

    @cached_property
    def _responses(self) -> Floats:
        return np.array([self._inner.apply(load, 0.0) for load in track(self._basis, "actuators")])
