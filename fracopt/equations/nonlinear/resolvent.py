"""The resolvent as a preconditioner.

Lˢ is never applied. A solution of (Lˢ + γ) v = load has Lˢv = load − γv, so a state is kept as a
*pair* of rows, v and the load of Lˢv, and residuals of any sum of pairs cost no application.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.linalg.inverse import FractionalInverse

# γ stays as it is until it is off by this factor, since each has its own rule and factors.
_OFF_BY = 3


@dataclass(frozen=True)
class Resolvent:
    """Vectors are over the free nodes. γ is the inverse's shift, which may be 0."""

    inverse: FractionalInverse

    @cached_property
    def lowest_power(self) -> float:
        """A lower bound of the spectrum of Lˢ, beside the near-null modes."""
        return self.inverse.spectrum.lowest**self.inverse.s

    @property
    def scale(self) -> float:
        return self.lowest_power + self.inverse.shift

    def measure_variation(self, state: Floats) -> float:
        """Return the norm that an application's error is relative to. The modes are exact."""
        return self.inverse.pencil.norm(self.inverse.spectrum.modes.rest_of_state(state))

    def suited_to(self, shift: float, typical: float) -> Resolvent:
        """Return the one whose `scale` is about `typical`. γ is `shift`, plus a power of two."""
        inverse = self.inverse
        if inverse.s > 1 or inverse.setup.is_paper:  # which have no rule for a shift
            return self
        if 1 / _OFF_BY <= typical / self.scale <= _OFF_BY:
            return self
        if typical > _OFF_BY * (least := self.lowest_power + shift):
            shift += 2.0 ** round(math.log2(typical - least))
        return self if shift == inverse.shift else Resolvent(replace(inverse, shift=shift))

    def pair(self, load: Floats, allowed_error: float = 0.0) -> Floats:
        inverse, modes = self.inverse, self.inverse.spectrum.modes
        state = inverse.apply(load, allowed_error, beside_modes=True)
        power = modes.rest_of_load(load) - inverse.shift * inverse.pencil.mass_times(state)
        if modes.count:
            powers = modes.eigenvalues**inverse.s
            shares = modes.excited_by(load) / (powers + self._shift_of_modes)
            state += modes.combine(shares)
            power += modes.parts.spread(powers * shares) * modes.weighted
        return np.array([state, power])

    def load_of(self, pair: Floats) -> Floats:
        """The inverse of `pair`, which needs no application."""
        inverse, modes, (state, power) = self.inverse, self.inverse.spectrum.modes, pair
        shifted = inverse.shift * state
        if modes.count and not inverse.shift:
            shifted = self._shift_of_modes * (state - modes.rest_of_state(state))
        return power + inverse.pencil.mass_times(shifted)

    @property
    def _shift_of_modes(self) -> float:
        """They may be a null space, and so always need one."""
        return self.inverse.shift or self.lowest_power
