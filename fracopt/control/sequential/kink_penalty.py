"""The method of multipliers for an optimum whose state lies on kinks of the nonlinear term.

A linearisation sees one side of a kink u*, where g′ jumps by Δ. With the adjoint p, the other side
adds c·max(u − u*, 0) to the objective, where c = −pΔ. For c > 0 that is a convex valley, which the
models would cross forever. Its augmented Lagrangian has the derivative clip(y + ρ(u − u*), 0, c),
so it adds a quadratic penalty at the points that are near their kink. The multipliers y converge
to the subgradients of the optimality condition.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, anywhere, largest, smallest, total
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.maps.rescaled import RescaledMap
from fracopt.control.misfits.interface import Misfit
from fracopt.control.optimizers.reduced import ReducedProblem
from fracopt.equations.nonlinear.kinks import find_kinks
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.nonlinear.points import Points

# ρ, as a multiple of the objective's curvature on a kink's steep side: at first, and at most.
_INITIAL_FACTOR, _MAX_FACTOR = 5.0, 1e4
# ρ grows by the first factor if an update leaves more than the second of the residual.
_GROWTH_FACTOR, _MAX_RESIDUAL_RATIO = 3, 0.3


class KinkPenalty:
    """Arrays have a row for each row of the state, and a column for each of the term's points.

    `curvature` is that of the objective in the state, apart from the nonlinear term.
    """

    def __init__(
        self, equation: StationaryEquation, dynamics: Dynamics, mu: float, curvature: float
    ) -> None:
        assert equation.term is not None
        self._term, self._comm, self._times = equation.term, equation.comm, dynamics.times
        self._mu, self._curvature = mu, curvature
        self._lumping_ratio = equation.discretization.lumping_ratio
        weights = np.outer(dynamics.weights, self._term.points.weights)
        self._quadrature = _Quadrature(
            self._comm, self._term.points, dynamics.weights, weights, equation.domain.nodes.count
        )
        self._kinks, self._jumps, self._adjoint = np.zeros((3, *weights.shape))
        self._limits, self._multipliers = np.zeros((2, *weights.shape))
        self._factor, self._residual = _INITIAL_FACTOR, math.inf

    @property
    def max_weight(self) -> float:
        return largest(self._comm, self._weights)

    def find_crossed(self, first: Floats, second: Floats) -> bool:
        """Record the kinks between two nodal states, and return whether there are any."""
        rows = zip(*map(self._quadrature.read, (first, second)), self._times, strict=True)
        kinks, jumps = np.swapaxes([find_kinks(self._term, self._comm, *row) for row in rows], 0, 1)
        self._kinks, self._jumps = np.where(jumps != 0, [kinks, jumps], [self._kinks, self._jumps])
        return anywhere(self._comm, jumps)

    def add_to(self, problem: ReducedProblem, state: Floats) -> ReducedProblem:
        """`problem` is linearised at the nodal `state`."""
        distances = self._quadrature.read(state) - self._kinks
        forces = self._compute_forces(distances)
        weights = self._weights * ((forces > 0) & (forces < self._limits))
        forces -= self._limits * (distances > 0)
        constant = self._quadrature.integrate(forces**2 / self._weights) / 2
        misfit = _Penalized(problem.misfit, self._quadrature, forces, weights, constant)
        scale = (1 + self._lumping_ratio * max(largest(self._comm, weights), 0)) ** 0.5
        return replace(problem, map=RescaledMap(problem.map, scale), misfit=misfit)

    def evaluate(self, state: Floats) -> float:
        """Return the augmented Lagrangian less the valleys, which the true objective has."""
        distances = self._quadrature.read(state) - self._kinks
        forces = self._compute_forces(distances)
        values = forces * distances - (forces - self._multipliers) ** 2 / (2 * self._weights)
        return self._quadrature.integrate(values - self._limits * np.maximum(distances, 0))

    def is_converged(self, state: Floats, tolerance: float) -> bool:
        variation = largest(self._comm, state) - smallest(self._comm, state)
        allowed = tolerance * variation + 1e-13 * largest(self._comm, np.abs(state))
        return self._measure_residual(self._quadrature.read(state) - self._kinks) <= allowed

    def update(self, old_state: Floats, new_state: Floats, adjoint: Floats, length: float) -> None:
        """Follow a step of this `length` towards the optimum of the model at `old_state`.

        `adjoint` is that optimum's. The multipliers wait for a full step.
        """
        self._adjoint += length * (self._quadrature.read(adjoint) - self._adjoint)
        limits = np.maximum(-self._adjoint * self._jumps, 0)
        old, new = (self._quadrature.read(state) - self._kinks for state in (old_state, new_state))
        old_forces, new_forces = self._compute_forces(old), self._compute_forces(new)
        is_pinned = (old_forces > 0) & (old_forces < self._limits)
        is_above = np.where(
            self._limits > 0, new_forces / np.maximum(self._limits, 1e-300), new > 0
        )
        if length == 1:
            forces = new_forces + (limits - self._limits) * (old > 0)
            multipliers = np.where(is_pinned, forces, is_above * limits)
            previous, self._residual = self._residual, largest(self._comm, np.abs(new) * is_pinned)
            if self._residual > _MAX_RESIDUAL_RATIO * previous > 0:
                self._factor = min(_GROWTH_FACTOR * self._factor, _MAX_FACTOR)
        else:
            multipliers = np.where(self._limits > 0, self._multipliers, is_above * limits)
        self._limits, self._multipliers = limits, np.clip(multipliers, 0, limits)

    @property
    def _weights(self) -> Floats:
        """The penalty parameter ρ at each point."""
        return self._factor * (self._curvature + self._mu * self._jumps**2)

    def _compute_forces(self, distances: Floats) -> Floats:
        return np.clip(self._multipliers + self._weights * distances, 0, self._limits)

    def _measure_residual(self, distances: Floats) -> float:
        changes = self._compute_forces(distances) - self._multipliers
        return largest(self._comm, np.abs(changes) / self._weights)


@dataclass(frozen=True)
class _Quadrature:
    """The term's points at all times. A state may have further entries after its nodal ones."""

    comm: Comm
    points: Points
    row_weights: Floats
    weights: Floats
    node_count: int

    def read(self, state: Floats) -> Floats:
        shape = len(self.row_weights), self.node_count
        return np.array([*map(self.points.read, state[: math.prod(shape)].reshape(shape))])

    def integrate(self, values: Floats) -> float:
        return total(self.comm, self.weights * values)

    def assemble_load(self, values: Floats, size: int) -> Floats:
        load = np.concatenate([*map(self.points.whole_load, self.row_weights[:, None] * values)])
        return np.pad(load, (0, size - len(load)))


@dataclass(frozen=True)
class _Penalized:
    """A `Misfit` that adds ∫ force·δ + weight·δ²/2, for the change δ of the state."""

    inner: Misfit
    quadrature: _Quadrature
    forces: Floats
    weights: Floats
    constant: float
    observes_all = False

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        (value, load), changes = self.inner.evaluate(state), self.quadrature.read(state)
        value += self.quadrature.integrate(changes * (self.forces + self.weights * changes / 2))
        load = load + self.quadrature.assemble_load(
            self.forces + self.weights * changes, len(state)
        )
        return value + self.constant, load

    def observe(self, state: Floats) -> Floats:
        forces = self.weights * self.quadrature.read(state)
        return self.inner.observe(state) + self.quadrature.assemble_load(forces, len(state))
