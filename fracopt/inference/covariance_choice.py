"""Offers ways to the covariance, the cheapest first. Factors serve every order and range."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import total
from fracopt.equations.prior import Prior, added_reaction, log_intensity
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.observation import Observation
from fracopt.fem.probes import Probes
from fracopt.inference.covariance import Covariance, FactoredCovariance, Known, SolvedCovariance
from fracopt.linalg.direct.factors import WIDTH, Elimination
from fracopt.linalg.direct.resolvents import (
    MOST_LINKED,
    Resolvents,
    bytes_on_each_rank,
    operations,
    whole_rows,
)
from fracopt.linalg.inverse import TIGHTEST_TOLERANCE
from fracopt.rules.fixed_poles import Extent, PowerFit, spaced_poles

# New poles aim at the first relative error. A covariance is used as long as it meets the second.
_WANTED, ACCEPTED = 3e-6, 1e-4
_POLES_A_DECADE = (4, 5, 6, 8)
# A fit's poles leave room for a reaction that is so many times smaller.
_ROOM = 10
# The multiplications a node of one factorisation, up to which factors beat multigrid and sampling.
_AFFORDABLE_ONCE, _AFFORDABLE_IN_A_FIT = 1e5, 1e6
# Beyond these nodes, by dimension, a rank does not even gather the matrix to count them.
_MOST_NODES = {1: 10**7, 2: 2 * 10**6, 3: 2 * 10**5}
_SHARE_OF_MEMORY = 0.7
_FEW_PROBES = 500


class CovarianceChoice:
    """For the operators that differ from `equation` in the order and the prior alone.

    `repeated` are functionals whose covariance will be asked for again and again, as in a fit.
    """

    def __init__(
        self,
        equation: StationaryEquation,
        probes: Probes | None,
        repeated: sparse.csr_array | None = None,
    ) -> None:
        self._equation, self._comm, self._repeated = equation, equation.comm, repeated
        self._pencil, self._probes = equation.discretization.pencil, probes
        self._reaction = added_reaction(equation.coefficients.prior, equation.s, self._dimension)
        self._poles: Floats | None = None
        self._resolvents: Resolvents | None = None
        self._known: Known | None = None
        self._fits: dict[tuple[float, float], PowerFit] = {}

    def candidates(
        self, s: float, prior: Prior, equation: Callable[[], StationaryEquation]
    ) -> Iterator[Covariance]:
        """`equation` assembles the operator of this order and prior, if that is needed."""
        intensity = log_intensity(prior, s, self._dimension)
        if self._elimination:
            base = self._lowest - self._reaction + added_reaction(prior, s, self._dimension)
            if self._has_poles_for(base, 2 * s) and self._resolvents:
                scale = math.exp(min(intensity - 2 * s * math.log(base), 700))
                nodes = self._equation.discretization.free, self._equation.domain.nodes.count
                fit = self._fit(base, 2 * s)
                yield FactoredCovariance(self._resolvents, fit, scale, *nodes, self._known)
        usual = equation()
        yield SolvedCovariance(usual, math.exp(intensity))
        tightest = usual.inverse.tightened(TIGHTEST_TOLERANCE)
        yield SolvedCovariance(usual.using(tightest), math.exp(intensity))

    @property
    def _dimension(self) -> int:
        return self._pencil.dimension

    @cached_property
    def _elimination(self) -> Elimination | None:
        """None if the user has chosen another solver, or factors would take too long."""
        settings, size = self._equation.settings, self._pencil.size
        is_open = settings.method != "sinc" and settings.preconditioner in ("auto", "cholesky")
        if not is_open or size > _MOST_NODES[self._dimension]:
            return None
        elimination = Elimination(self._pencil, self._links())
        limit = _AFFORDABLE_ONCE if self._repeated is None else _AFFORDABLE_IN_A_FIT
        is_asked_for = settings.preconditioner == "cholesky"
        return elimination if is_asked_for or operations(elimination) <= limit * size else None

    def _links(self) -> sparse.csr_array | None:
        """Link the nodes of each of many probes, so that selected inversion covers them."""
        if not self._probes or len(self._probes.outside) <= _FEW_PROBES:
            return None
        matrix = Observation(self._equation.domain, self._probes.sensors).by_own_nodes()
        rows = abs(whole_rows(self._comm, matrix[:, self._equation.discretization.free]))
        rows = rows[np.flatnonzero(np.diff(rows.indptr) <= MOST_LINKED)]
        return sparse.csr_array(rows.T @ rows)

    @cached_property
    def _lowest(self) -> float:
        """A lower bound of the assembled operator's spectrum."""
        spectrum = self._equation.setup.spectrum
        return max(min(spectrum.lowest, *spectrum.modes.eigenvalues, math.inf), self._reaction)

    @cached_property
    def _extent(self) -> Extent:
        pencil = self._pencil
        typical = total(self._comm, pencil.diagonal) / total(self._comm, pencil.lumped)
        return Extent(pencil.highest, typical, self._dimension)

    def _fit(self, base: float, power: float) -> PowerFit:
        assert self._poles is not None
        if (base, power) not in self._fits:
            # Ranks on different processors must not round their way to different weights.
            fit = PowerFit(self._poles, base, power, self._extent)
            self._fits[base, power] = self._comm.bcast(fit)
        return self._fits[base, power]

    def _has_poles_for(self, base: float, power: float) -> bool:
        """Keep the present poles if they serve, and else factor for new ones if any do."""
        if self._poles is not None and self._fit(base, power).error() <= ACCEPTED:
            return True
        least, errors = base / (1 if self._repeated is None else _ROOM), []
        choices = [spaced_poles(least, self._extent, n, WIDTH) for n in _POLES_A_DECADE]
        for poles in choices:
            errors.append(self._comm.bcast(PowerFit(poles, base, power, self._extent).error()))
            if errors[-1] <= _WANTED:
                break
        if not min(errors) <= ACCEPTED:
            return False
        self._factor(self._comm.bcast(choices[int(np.argmin(errors))]))
        return True

    def _factor(self, poles: Floats) -> None:
        assert self._elimination
        self._poles, self._resolvents, self._known = poles, None, None
        self._fits.clear()
        ranks, repeated = self._comm.size, self._repeated
        room = _SHARE_OF_MEMORY * free_bytes(self._comm) / ranks
        room -= bytes_on_each_rank(self._elimination, len(poles))
        if room < 0:
            return
        resolvents = Resolvents(self._elimination, poles - self._lowest)
        if resolvents.are_definite:
            self._resolvents = resolvents
            if repeated is not None and 8 * len(poles) * repeated.shape[0] ** 2 / ranks < room:
                free = self._equation.discretization.free
                parts = resolvents.each_between(repeated[:, free])
                sums = lru_cache(3)(lambda fit: resolvents.combine(fit.weights, parts))
                self._known = repeated, sums
