"""The solution map of a nonlinear equation's linearisation, stationary or in time."""

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.maps.interface import ErrorModel, MapErrors, MapSpectrum
from fracopt.control.maps.row_norm import RowNorm
from fracopt.linalg.inverse import TIGHTEST_TOLERANCE

# Takes a load, whether to transpose, a relative tolerance, and an absolute one that may be larger.
LinearSolve = Callable[[Floats, bool, float, float], Floats]
_TIGHTEST = 10 * TIGHTEST_TOLERANCE


class LinearizedMap:
    """A `SolutionMap` whose states are changes from `state`, which belongs to the control's `load`.

    The tolerance of a change is relative to `size`, that of the state without its lifting.
    """

    def __init__(
        self,
        solve: LinearSolve,
        load: Floats,
        state: Floats,
        size: float,
        norms: tuple[RowNorm, RowNorm],
        spectrum: MapSpectrum,
        tolerance: float,
    ) -> None:
        """The norms are those of states and of adjoints."""
        self.comm, self.source, self.lifting, self.spectrum = norms[0].comm, -load, state, spectrum
        self._solve, self._size, self._norms = solve, size, norms
        self._relative = tolerance = max(tolerance, _TIGHTEST)
        self.errors = self._errors(tolerance, tolerance)

    @cached_property
    def lumped(self) -> Floats:
        return self._norms[1].as_load(np.ones(len(self.source)))

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self._solve(load, False, self._relative, allowed_error)

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self._solve(load, True, self._relative, allowed_error)

    def tightened(self, tolerance: float) -> LinearizedMap:
        tolerance = min(max(tolerance, _TIGHTEST), self.errors.tolerance)
        return self._using(tolerance, tolerance)

    def loosened(self, error: float) -> LinearizedMap:
        return self._using(self.errors.tolerance, max(error, self.errors.tolerance))

    def _using(self, tolerance: float, relative: float) -> LinearizedMap:
        view = copy(self)
        vars(view).update(_relative=relative, errors=self._errors(tolerance, relative))
        return view

    def _errors(self, tolerance: float, relative: float) -> MapErrors:
        """Those of the state itself are left to whoever linearises anew."""

        def model(norm: RowNorm, least: float) -> ErrorModel:
            def noise(response: Floats, allowed_error: float) -> float:
                return max(allowed_error or least, relative * norm(response))

            return ErrorModel(norm, noise, lambda response: 0.0)

        states, adjoints = self._norms
        return MapErrors(
            tolerance, 0.0, model(states, tolerance * self._size), model(adjoints, 0.0)
        )
