"""The state's covariance L^(−2s) W⁻¹/μ before any reading: from factors, or from solves.

Blocks have a row for each of a rank's own nodes. Functionals, such as sensors, are sparse rows with
a column for each.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices
from fracopt.base.progress import track
from fracopt.equations.stationary import StationaryEquation
from fracopt.linalg.direct.resolvents import Resolvents
from fracopt.rules.fixed_poles import PowerFit

# A solve's true error lies well below its tolerance, and is spread over the mesh.
_SHARE_OF_TOLERANCE = 0.01
Known = tuple[sparse.csr_array, Callable[[PowerFit], Floats]]


class Covariance(Protocol):
    """All methods but `error` are collective."""

    method: ClassVar[str]

    def times(self, loads: Floats) -> Floats: ...

    def between(self, functionals: sparse.csr_array) -> Floats:
        """Return the functionals' covariance matrix, whole on every rank."""

    def variances(self, probes: sparse.csr_array) -> Floats | None:
        """Return those of the own nodes and then of the probes, or None if they need sampling."""

    def error(self, share: float) -> float:
        """Return the relative error of a variance that is this share of the largest."""


@dataclass(frozen=True)
class SolvedCovariance:
    """Two applications of the fractional inverse for each load, with any of its solvers."""

    method: ClassVar[str] = "solves"
    equation: StationaryEquation
    intensity: float

    def times(self, loads: Floats) -> Floats:
        equation, states, root = self.equation, np.empty_like(loads), self.intensity**0.5
        for load, state in zip(loads.T, states.T, strict=True):
            source = root * equation.apply(np.ascontiguousarray(load))
            state[:] = root * equation.apply(equation.discretization.weighted(source))
        return states

    def between(self, functionals: sparse.csr_array) -> Floats:
        found = np.empty((functionals.shape[0],) * 2)
        for row in track(range(len(found)), "covariances"):
            state = self.times(functionals[[row]].T.toarray())[:, 0]
            found[row] = self.equation.comm.allreduce(functionals @ state)
        return (found + found.T) / 2

    def variances(self, probes: sparse.csr_array) -> None:
        return None

    def error(self, share: float) -> float:
        return _SHARE_OF_TOLERANCE * self.equation.inverse.tolerance / share


@dataclass(frozen=True)
class FactoredCovariance:
    """A weighted sum of resolvents, which is `scale` times the `fit`.

    Attributes:
        free: The own nodes that have no Dirichlet value, of `count` in all.
        known: Functionals, and what gives a fit's sum between them without any solve.
    """

    method: ClassVar[str] = "factors"
    resolvents: Resolvents
    fit: PowerFit
    scale: float
    free: Indices
    count: int
    known: Known | None

    def times(self, loads: Floats) -> Floats:
        states = np.zeros(loads.shape)
        states[self.free] = self.resolvents.times(self._weights, loads[self.free])
        return states

    def between(self, functionals: sparse.csr_array) -> Floats:
        if self.known and self.known[0] is functionals:
            return self.scale * self.known[1](self.fit)
        return self.resolvents.between(self._weights, functionals[:, self.free])

    def variances(self, probes: sparse.csr_array) -> Floats:
        at_nodes = np.zeros(self.count)
        at_nodes[self.free], at_probes = self.resolvents.diagonals(
            self._weights, probes[:, self.free]
        )
        return np.concatenate([at_nodes, at_probes])

    def error(self, share: float) -> float:
        return self.fit.error(share)

    @property
    def _weights(self) -> Floats:
        return self.scale * self.fit.weights
