"""The solution map of the stationary equation."""

from functools import partial
from typing import Any

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.parallel import dot
from fracopt.control.maps.interface import ErrorModel, MapErrors, MapSpectrum
from fracopt.control.maps.line_preconditioner import line_preconditioners
from fracopt.control.maps.saddle_preconditioner import saddle_preconditioner
from fracopt.equations.stationary import StationaryEquation


class StationaryMap:
    """A `SolutionMap`, which is self-adjoint. A state's norm is its L² norm times `scale`."""

    def __init__(self, equation: StationaryEquation, source: Floats, scale: float) -> None:
        self._equation, self._inverse, self._scale = equation, equation.inverse, scale
        self.comm, self.source, self.lumped = equation.comm, source, equation.discretization.lumped
        self.lifting = equation.lifting(to_rounding=True)
        self.spectrum = _spectrum(equation, scale)
        states, adjoints = _error_model(equation, scale), _error_model(equation, 1.0)
        in_lifting, inverse = 2 * ROUNDOFF * states.norm(self.lifting), equation.inverse
        self.errors = MapErrors(
            inverse.tolerance,
            in_lifting,
            states,
            adjoints,
            inverse.saving,
            lambda: inverse.is_direct,
        )

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self._equation.apply(load, allowed_error / self._scale)

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self._equation.apply(load, allowed_error)

    def tightened(self, tolerance: float) -> StationaryMap:
        equation = self._equation.using(self._inverse.tightened(tolerance))
        return StationaryMap(equation, self.source, self._scale)

    def loosened(self, error: float) -> StationaryMap:
        equation = self._equation.using(self._inverse.loosened(error))
        return StationaryMap(equation, self.source, self._scale)


def _spectrum(equation: StationaryEquation, scale: float) -> MapSpectrum:
    spectrum, discretization = equation.inverse.spectrum, equation.discretization
    modes = spectrum.modes
    eigenvalues = np.array([discretization.pencil.highest, spectrum.lowest, *modes.eigenvalues])
    # Beyond these, squares and quotients of the gains would leave the range of doubles.
    with np.errstate(over="ignore"):
        least, usual, *gains = np.clip(scale * eigenvalues**-equation.s, 1e-140, 1e140).tolist()

    def stiff_states(least_gain: float, most: int) -> list[Floats]:
        chosen = (index for index in np.argsort(gains)[::-1][:most] if gains[index] > least_gain)
        shares = ((np.arange(modes.count) == index) / scale for index in chosen)
        return [discretization.extend(modes.combine(each)) for each in shares]

    least, largest = least / discretization.lumping_ratio, max([usual, *gains])
    return MapSpectrum(largest, usual, least, stiff_states, **sparse_preconditioners(equation))


def sparse_preconditioners(equation: StationaryEquation) -> dict[str, Any]:
    """Return those of a `MapSpectrum`, for the power of the equation's inverse plus its shift."""
    return {
        "preconditioner": line_preconditioners(equation),
        "pair_preconditioner": partial(saddle_preconditioner, equation),
    }


def _error_model(equation: StationaryEquation, scale: float) -> ErrorModel:
    inverse, usage, discretization = equation.inverse, equation.usage, equation.discretization
    modes = inverse.spectrum.modes

    def norm(values: Floats) -> float:
        """That of the lumped mass, which bounds the L² norm and needs no product."""
        return scale * dot(equation.comm, discretization.lumped * values, values) ** 0.5

    def usual_norm(values: Floats) -> float:
        """Leave out the modes that are set apart, which are exact."""
        if modes.count:
            values = discretization.extend(modes.rest_of_state(values[discretization.free]))
        return norm(values)

    def noise(response: Floats, allowed_error: float) -> float:
        relative = inverse.tolerance / (1 if usage.rule_error is None else 2)
        if inverse.is_direct:
            sensitivity = inverse.pencil.highest / inverse.spectrum.lowest
            relative, allowed_error = min(relative, ROUNDOFF * (10 + sensitivity)), 0.0
        relative = max(relative, inverse.looseness, usage.rounding)
        error = max(allowed_error, relative * usual_norm(response))
        return error + (2 * ROUNDOFF * norm(response) if modes.count else 0.0)

    return ErrorModel(norm, noise, lambda values: (usage.rule_error or 0.0) * usual_norm(values))
