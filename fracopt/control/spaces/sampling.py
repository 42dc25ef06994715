"""A control as weighted points with values.

For piecewise constants there is one point a cell. For the variational scheme the points are a
quadrature rule that follows the kinks.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import total
from fracopt.fem.clipped import Clipped, shrink_and_clip
from fracopt.fem.cutcells import Points
from fracopt.mesh.nodes import Nodes


class Sampling:
    """Weighted points with the bounds there. It reads nodal functions, and builds loads."""

    def __init__(
        self, nodes: Nodes, points: Points, lower: Floats | None, upper: Floats | None
    ) -> None:
        self.nodes, self.cells, self.weights = nodes, points.cells, points.weights
        self.lower = np.full(len(points.cells), -np.inf) if lower is None else lower
        self.upper = np.full(len(points.cells), np.inf) if upper is None else upper
        count, corners = points.basis.shape
        starts = corners * np.arange(
            count + 1, dtype=sparse.get_index_dtype(maxval=corners * count)
        )
        entries = points.basis.ravel(), nodes.of_cells[points.cells].ravel(), starts
        self.matrix = sparse.csr_array(entries, shape=(count, nodes.with_ghosts_count))
        self._transposed = self.matrix.T

    @cached_property
    def volume(self) -> float:
        return total(self.nodes.comm, self.weights)

    def pieces(self) -> list[Piece]:
        """Work on one piece at a time needs little memory, and stays in the processor's cache."""
        return [Piece(self, slice(None), slice(None))]

    def read(self, nodal: Floats) -> Floats:
        return self.matrix @ self.nodes.with_ghosts(nodal)

    def load(self, values: Floats) -> Floats:
        return self.nodes.accumulate(self._transposed @ (self.weights * values))

    def mass(self, factors: Floats) -> sparse.csr_array:
        """Return this rank's part of the mass matrix with a factor at each point."""
        return sparse.csr_array(self.matrix.T @ (self.matrix * (self.weights * factors)[:, None]))

    def integral(self, values: Floats | Mask) -> float:
        return total(self.nodes.comm, self.weights @ values)

    def norm(self, values: Floats) -> float:
        return sum(each.integral(values[points] ** 2) for each, points, _ in self.pieces()) ** 0.5

    def fitted_to(self, cell_values: Floats) -> Floats:
        """Return the values whose `cell_means` come nearest to these."""
        return cell_values[self.cells]

    def cell_means(self, values: Floats) -> Floats:
        """Return the mean on every own cell, which is 0 where there is no point."""
        cells = self.nodes.cells
        shares = self.weights / np.bincount(self.cells, self.weights, len(cells.owned))[self.cells]
        return np.bincount(self.cells, shares * values, len(cells.owned))


class Piece(NamedTuple):
    """A part of a sampling, with its places in the values at the points and in an adjoint."""

    sampling: Sampling
    points: slice
    nodal: slice


@dataclass
class Control:
    """A feasible control.

    Attributes:
        exact: The function itself, where the values only sample it.
        pull: At its points, the adjoint that it is the projection of, if it is one.
    """

    sampling: Sampling
    values: Floats
    sparsity: float
    exact: Clipped | None = None
    pull: Floats | None = None

    @cached_property
    def load(self) -> Floats:
        return self.sampling.load(self.values)

    @cached_property
    def norm(self) -> float:
        return self.sampling.norm(self.values)

    def cost(self, mu: float) -> float:
        size = self.sparsity and self.integral(lambda piece: np.abs(piece.values))
        return mu / 2 * self.norm**2 + self.sparsity * size

    def pieces(self) -> Iterator[tuple[Control, slice]]:
        """Yield the control on each piece of its sampling, and that piece's place in an adjoint."""
        for sampling, points, nodal in self.sampling.pieces():
            yield Control(sampling, self.values[points], self.sparsity), nodal

    def integral(self, integrand: Callable[[Control], Floats | Mask]) -> float:
        return sum(piece.sampling.integral(integrand(piece)) for piece, _ in self.pieces())

    def at_bound(self) -> Floats:
        """Return −1 at the lower bound, 1 at the upper, and 0 between them."""
        at_lower = self.values <= self.sampling.lower
        return np.where(at_lower, -1.0, self.values >= self.sampling.upper)

    def held_by(self, pull: Floats, mu: float) -> Floats:
        """Return how far −adjoint/μ must move at each point before the control follows it."""
        sampling, threshold, linear = self.sampling, self.sparsity / mu, -pull / mu
        held = (self.values <= sampling.lower) | (self.values >= sampling.upper)
        if self.sparsity:
            held |= self.values == 0
            distance = np.abs(shrink_and_clip(linear, threshold, None, None) - self.values)
            distance += np.maximum(threshold - np.abs(linear), 0)
        else:
            distance = np.abs(linear - self.values)
        distance *= held
        distance[sampling.lower >= sampling.upper] = np.inf
        return distance

    def freedom(self, mu: float, width: float) -> Floats:
        """Return 1 where this projection is free, and a share within about `width` of that."""
        assert self.pull is not None
        held_by = self.held_by(self.pull, mu)
        return np.divide(width, width + held_by, np.ones_like(held_by), where=held_by > 0)

    def projected_gradient(self, pull: Floats, mu: float) -> Floats:
        """Return the smallest subgradient of the objective, for an adjoint at the points."""
        z, sampling = self.values, self.sampling
        smooth = mu * z + pull
        least = most = smooth
        if self.sparsity:
            least = smooth + self.sparsity * np.where(z > 0, 1, -1)
            most = smooth + self.sparsity * np.where(z < 0, -1, 1)
        falls, rises = (least > 0) & (z > sampling.lower), (most < 0) & (z < sampling.upper)
        return least * falls + most * rises if self.sparsity else smooth * (falls | rises)
