"""A computed lower bound for the spectrum of W⁻¹A, and deflation of its near-null modes.

A component with Neumann boundaries and a small reaction has an eigenvalue far below the others,
which rounding in A may destroy. Such modes are computed from A's exact row sums and set apart.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import anywhere, dot, largest
from fracopt.linalg.defect_correction import TOO_ILL_CONDITIONED
from fracopt.linalg.modes import Modes
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSolver

_LOOSE = Accuracy(1e-2)
# The bound lies this factor below the lowest Ritz value.
_MARGIN = 3
# The chance that a random vector hides an eigenvalue below the bound, if there is one.
_RISK = 1e-3
_MOST_STEPS = 40
# A mode is set apart if its eigenvalue is below this share of the next.
_GAP = 0.05
_FLOOR_SHARE = 1e-3


class Spectrum:
    """The modes that are set apart, and a bound for the rest.

    Attributes:
        modes: There may be none.
        floor: A shift at which the stored matrix is safely definite on them.
    """

    def __init__(self, pencil: Pencil, solver: ShiftedSolver) -> None:
        self._pencil, self._solver = pencil, solver
        near_null = pencil.near_null
        parts, second = near_null.floating, near_null.second_eigenvalues
        self.modes, self.floor = Modes.constants(pencil, parts), 0.0
        kept = self.modes.eigenvalues < _GAP * second
        while kept.any():
            parts, second = parts.only(kept), second[kept]
            self.modes = Modes.constants(pencil, parts)
            self._rest = self._settle_floor(second.min())
            kept = self.modes.eigenvalues < _MARGIN * _GAP * self._rest
            if kept.all():
                self.modes = self._polished()
                return
        self.modes, self.floor = Modes.constants(pencil, parts.only(kept)), 0.0

    @cached_property
    def lowest(self) -> float:
        """A lower bound of all eigenvalues but those of the modes."""
        if self.modes.count:
            return self._rest
        return self._from_torsion if self._pencil.is_m_matrix else self._from_lanczos()

    @property
    def scale(self) -> float:
        """About `lowest`, but where no mode is set apart, the same on any number of ranks."""
        return self.lowest if self.modes.count else self._from_torsion

    def sensitive_below(self, tolerance: float) -> float:
        """Return the shift below which rounding in the matrix may spoil a solve.

        What counts is the diagonally scaled matrix, to which a graded mesh does no harm.
        """
        pencil, threshold, shift = self._pencil, self.floor, self.lowest
        while ROUNDOFF * pencil.highest > tolerance * shift:
            # Without positive couplings, half a row's absolute sum is about its diagonal.
            row_sizes = np.maximum(pencil.diagonal, pencil.local.absolute_row_sums() / 2)
            response = self._solve(shift, row_sizes)
            excess = ROUNDOFF * largest(pencil.comm, np.abs(response)) / tolerance
            if excess <= 1:
                break
            threshold = shift = 2 * excess * shift
        return threshold

    @cached_property
    def _from_torsion(self) -> float:
        """If A⁻¹ has no negative entry, 1/max(A⁻¹D·1) is a bound (Collatz-Wielandt).

        Halving it covers the loose solve.
        """
        return 0.5 / largest(self._pencil.comm, np.abs(self._solve(0.0, self._pencil.lumped)))

    def _from_lanczos(self) -> float:
        """Bound the shifted spectrum by Lanczos on its inverse, from a random vector.

        The Lanczos polynomial has norm 1 on that vector. Once it is huge at the bound, an
        eigenvector beyond the bound can only be one that the vector all but misses.
        """
        pencil, comm = self._pencil, self._pencil.comm
        noise = np.random.default_rng(comm.rank).standard_normal(len(pencil.lumped))
        vector = self.modes.rest_of_state(noise / np.sqrt(pencil.lumped))
        basis, diagonal, unit = [vector / pencil.norm(vector)], [], 0.0
        couplings: list[float] = []
        for _ in range(_MOST_STEPS):
            load = self.modes.rest_of_load(pencil.mass_times(basis[-1]))
            vector = self.modes.rest_of_state(self._solve(self.floor, load))
            unit = unit or largest(comm, np.abs(vector)) / largest(comm, np.abs(basis[0]))
            vector /= unit
            diagonal.append(dot(comm, vector, load))
            for earlier in basis:
                vector -= dot(comm, vector, pencil.mass_times(earlier)) * earlier
            ritz = eigvalsh_tridiagonal(diagonal, couplings)
            couplings.append(pencil.norm(vector))
            top = _MARGIN * np.abs(ritz).max()
            if np.prod(couplings / (top - ritz)) <= _RISK / pencil.size**0.5:
                break
            basis.append(vector / couplings[-1])
        return 1 / (top * unit)

    def _settle_floor(self, guess: float) -> float:
        """Choose a floor well below the rest of the spectrum, and return that rest's bound."""
        pencil, parts = self._pencil, self.modes.parts
        least = 100 * ROUNDOFF * (parts.sums(pencil.diagonal) / parts.sums(pencil.lumped)).max()
        self.floor = max(_FLOOR_SHARE * guess, least)
        while (rest := self._from_lanczos() - self.floor) < self.floor:
            if self.floor == least:
                raise ConvergenceError(TOO_ILL_CONDITIONED)
            self.floor = max(_FLOOR_SHARE * self.floor, least)
        self.floor = max(_FLOOR_SHARE * rest, least)
        return rest

    def _polished(self) -> Modes:
        """Turn the constants into eigenvectors, by inverse iteration on exact residuals."""
        pencil, modes = self._pencil, self.modes
        shapes = modes.parts.spread(np.ones(modes.count))
        product = pencil.near_null.row_sums * shapes
        for _ in range(_MOST_STEPS):
            residual = product - modes.parts.spread(modes.eigenvalues) * pencil.mass_times(shapes)
            if not anywhere(pencil.comm, np.abs(residual) > 64 * ROUNDOFF * np.abs(product)):
                return modes
            step = modes.rest_of_state(self._solve(self.floor, modes.rest_of_load(residual)))
            shapes = (shapes - step) * (modes.parts.labels < modes.count)
            modes, product = Modes(pencil, modes.parts, shapes), pencil.precisely_times(shapes)
            if largest(pencil.comm, np.abs(step)) <= 1e-14:
                return modes
        raise ConvergenceError(TOO_ILL_CONDITIONED)

    def _solve(self, shift: float, load: Floats, accuracy: Accuracy = _LOOSE) -> Floats:
        size = largest(self._pencil.comm, np.abs(load))
        if size == 0:
            return np.zeros_like(load)
        return size * self._solver.solve(shift, load / size, accuracy).converged()
