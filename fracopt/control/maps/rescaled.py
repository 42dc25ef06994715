"""A solution map whose states, or whose controls, are measured in other units."""

from dataclasses import replace

from fracopt.base.arrays import Floats
from fracopt.control.maps.interface import ErrorModel, MapSpectrum, SolutionMap


class RescaledMap:
    """A `SolutionMap` with the very states and adjoints of `inner`.

    Args:
        inner: The map.
        of_states: A state's norm is so many times the inner one's.
        of_controls: If it is given, a control of norm 1 has a load of up to this norm. Such
            controls are no fields, so the sparse preconditioners do not apply.
    """

    def __init__(
        self, inner: SolutionMap, of_states: float = 1.0, of_controls: float | None = None
    ) -> None:
        self._inner, self._factors = inner, (of_states, of_controls)
        self.comm, self.source, self.lifting = inner.comm, inner.source, inner.lifting
        self._of_states, self._of_adjoints = of_states, of_controls or 1.0
        spectrum, errors, both = inner.spectrum, inner.errors, of_states * self._of_adjoints

        def stiff_states(least_gain: float, most: int) -> list[Floats]:
            return [each / of_states for each in spectrum.stiff_states(least_gain / both, most)]

        gains = both * spectrum.gain, both * spectrum.usual_gain, both * spectrum.least_gain
        self.spectrum = MapSpectrum(*gains, stiff_states)
        if of_controls is None:
            self.spectrum = replace(self.spectrum, pair_preconditioner=spectrum.pair_preconditioner)
        self.errors = replace(
            errors,
            lifting=of_states * errors.lifting,
            states=_times(errors.states, of_states),
            adjoints=_times(errors.adjoints, self._of_adjoints),
        )

    @property
    def lumped(self) -> Floats:
        return self._inner.lumped

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self._inner.apply(load, allowed_error / self._of_states)

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self._inner.apply_adjoint(load, allowed_error / self._of_adjoints)

    def tightened(self, tolerance: float) -> RescaledMap:
        return RescaledMap(self._inner.tightened(tolerance), *self._factors)

    def loosened(self, error: float) -> RescaledMap:
        return RescaledMap(self._inner.loosened(error), *self._factors)


def _times(model: ErrorModel, factor: float) -> ErrorModel:
    return ErrorModel(
        lambda values: factor * model.norm(values),
        lambda response, allowed: factor * model.noise(response, allowed / factor),
        lambda response: factor * model.bias(response),
    )
