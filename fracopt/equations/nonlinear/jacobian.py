"""The linearisation Lˢ + shift + g′(u): solves with it, and how much it amplifies errors."""

import math
from dataclasses import replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine import interruption
from fracopt.base.parallel import largest, smallest
from fracopt.equations.nonlinear.krylov import Step, gmres, residual_norm
from fracopt.equations.nonlinear.resolvent import Resolvent
from fracopt.fem.discretization import Discretization
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.linalg.inverse import FractionalInverse

# The relative error of the preconditioner, and its most times the amplification.
_LOOSE, _AMPLIFIED = 1e-3, 0.03
# A bound of the gain is taken if it is within this factor of the resolvent's own.
_USEFUL_BOUND = 30
# Up to this size an application by factors takes as long with few poles as with all.
_SMALL = 5000
_PROBES, _PROBE_FORCING = 5, 3e-3


class Jacobian:
    """`slopes` are g′ at the points. An `earlier` one lends its resolvent and what it has measured.

    Attributes:
        least: A lower bound of the eigenvalues.
        gain: The L² norm of the inverse. Unless `is_measured`, the largest that has been seen.
        is_definite: False if a negative eigenvalue has shown.
    """

    def __init__(
        self,
        discretization: Discretization,
        term: NonlinearTerm,
        slopes: Floats,
        shift: float,
        inverse: FractionalInverse,
        earlier: Jacobian | None = None,
    ) -> None:
        self._discretization, self._term = discretization, term
        self.slopes, self.shift, self._pencil = slopes, shift, discretization.pencil
        comm, earlier = discretization.comm, earlier if earlier and earlier.shift == shift else None
        low, high = shift + smallest(comm, slopes), shift + largest(comm, slopes)
        gamma = earlier.resolvent.inverse.shift if earlier else shift
        resolvent = Resolvent(replace(inverse, shift=gamma))
        typical = self._typical(resolvent, low, high)
        self.typical_slope = max(typical - resolvent.lowest_power - shift, 0)
        resolvent = resolvent.suited_to(shift, typical)
        self.resolvent: Resolvent = resolvent
        self._spread = max(high - resolvent.inverse.shift, resolvent.inverse.shift - low)
        of_modes = inverse.spectrum.modes.eigenvalues**inverse.s
        self.least = float(np.min(of_modes, initial=resolvent.lowest_power)) + low
        self.is_measured, self.is_definite = _USEFUL_BOUND * self.least > resolvent.scale, True
        self.gain = 1 / (self.least if self.is_measured else resolvent.scale)
        if not self.is_measured and earlier and earlier.is_measured:
            # An eigenvalue moves no further than the slopes do.
            room = 1 / earlier.gain - largest(comm, np.abs(slopes - earlier.slopes))
            if _USEFUL_BOUND * room > resolvent.scale:
                self.gain, self.is_measured, self.is_definite = 1 / room, True, earlier.is_definite

    @property
    def amplification(self) -> float:
        """Of an error in an application of the resolvent, in the solution."""
        return max(min(self.gain * self.resolvent.scale, 1 + self.gain * self._spread), 1)

    def reaction(self, state: Floats) -> Floats:
        """Return the load of g′ times a state on the free nodes."""
        return self._term.linear_load(self.slopes, self._discretization.extend(state))

    def step(self, load: Floats, forcing: float, damping: float = 0.0) -> Step:
        """Solve with `damping` added to the shift, until `forcing` times the load is left."""
        pencil, shift, inverse = self._pencil, self.shift + damping, self.resolvent.inverse
        error = inverse.tolerance
        if inverse.setup.solver.preconditioner != "cholesky" or pencil.size > _SMALL:
            error = max(error, 10.0 ** math.floor(math.log10(_AMPLIFIED / self.amplification)))
            inverse = inverse.loosened(error := min(error, max(_LOOSE, inverse.tolerance)))
        resolvent = Resolvent(inverse)

        def precondition(load: Floats) -> Floats:
            interruption.check(pencil.comm)
            return resolvent.pair(load)

        def times(pair: Floats) -> Floats:
            return pair[1] + shift * pencil.mass_times(pair[0]) + self.reaction(pair[0])

        step = gmres(pencil, times, precondition, error, load, max(forcing, error))
        if self.least + damping > 0:
            step = replace(step, is_definite=True)
        if not damping:
            self.is_definite &= step.is_definite
        if not damping and not self.is_measured:
            self.gain = max(self.gain, pencil.norm(step.pair[0]) / residual_norm(pencil, load))
        return step

    def measure(self) -> None:
        """Find the gain by inverse iteration, from a smooth random function."""
        pencil, inverse = self._pencil, self.resolvent.inverse
        noise = np.random.default_rng(pencil.comm.rank).standard_normal(len(pencil.lumped))
        state = replace(inverse, tolerance=0.01).solve(noise * pencil.lumped**0.5, False)
        ones = np.ones_like(state)
        state = state / (pencil.norm(state) or 1) + ones / pencil.norm(ones)
        for round_ in range(_PROBES):
            before, step = self.gain, self.step(pencil.mass_times(state), _PROBE_FORCING)
            if step.left > 0.5:  # only a singular system leaves so much
                self.gain = 1e16 / self.resolvent.scale
                break
            # What is left lies in the directions that the system is slowest to reach.
            state = step.pair[0] if step.left < 10 * _PROBE_FORCING else self._rest(state, step)
            if round_ and self.gain < 1.5 * before:
                break
        self.gain = min(1.5 * self.gain, 1 / self.least if self.least > 0 else math.inf)
        self.is_measured = True

    def _rest(self, state: Floats, step: Step) -> Floats:
        found, power = step.pair
        return state - self.shift * found - self._pencil.mass_solve(power + self.reaction(found))

    def _typical(self, resolvent: Resolvent, low: float, high: float) -> float:
        """Return the geometric mean of the lowest eigenvalue plus the slopes, where they add."""
        least, weights = resolvent.lowest_power + self.shift, self._term.points.weights
        if high <= self.shift + least or low == high:
            return least + max(low - self.shift, 0)
        logarithms = np.log(least + np.maximum(self.slopes, 0))
        sums = self._pencil.comm.allreduce(np.array([weights @ logarithms, weights.sum()]))
        return math.exp(sums[0] / sums[1])
