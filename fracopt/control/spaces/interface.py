"""What an optimiser knows of the controls."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats, stacked
from fracopt.control.spaces.sampling import Control, Sampling
from fracopt.fem.clipped import shrink_and_clip


class ControlSpace(Protocol):
    def read(self, adjoint: Floats) -> Floats:
        """Return what a control sees of an adjoint. This is linear."""

    def project(self, reading: Floats, mu: float, change: Floats | float = 0.0) -> Control:
        """Return the control that is optimal for that, and a change whose digits it would bury."""


class VectorSpace:
    """The base of spaces whose controls are values at fixed points. Each kind gives the points.

    Quasi-Newton methods, and problems in time, need such a space.
    """

    def __init__(self, sampling: Sampling, sparsity: float) -> None:
        self.sampling, self.sparsity = sampling, sparsity

    def control(self, values: Floats) -> Control:
        """Return the nearest feasible control."""
        feasible = np.clip(values, self.sampling.lower, self.sampling.upper)
        return Control(self.sampling, feasible, self.sparsity)

    def nearest_to(self, cell_values: Floats) -> Control:
        """Return the feasible control that is nearest to a value on each cell, of each step."""
        rows = cell_values.reshape(
            len(self.sampling.pieces()), len(self.sampling.nodes.cells.owned)
        )
        pieces = zip(self.sampling.pieces(), rows, strict=True)
        return self._feasible(piece.sampling.fitted_to(row) for piece, row in pieces)

    def gradient_step(self, control: Control, adjoint: Floats, mu: float, length: float) -> Control:
        """Return the proximal gradient step. With the length 1 that is the projection formula."""
        moved = (
            (1 - length) * piece.values - length / mu * piece.sampling.read(adjoint[nodal])
            for piece, nodal in control.pieces()
        )
        threshold = length * self.sparsity / mu
        return self._feasible(shrink_and_clip(row, threshold, None, None) for row in moved)

    def nearest_to_zero(self) -> Control:
        return self._feasible(np.zeros(len(each.cells)) for each, *_ in self.sampling.pieces())

    def read(self, adjoint: Floats) -> Floats:
        return self.sampling.read(adjoint)

    def project(self, reading: Floats, mu: float, change: Floats | float = 0.0) -> Control:
        above, below = (-reading - self.sparsity) - change, (-reading + self.sparsity) - change
        control = self.control((np.maximum(above, 0) + np.minimum(below, 0)) / mu)
        control.pull = reading + change
        return control

    def _feasible(self, rows: Iterable[Floats]) -> Control:
        pieces = self.sampling.pieces()
        pairs = zip(pieces, rows, strict=True)
        clipped = (np.minimum(np.maximum(row, each.lower), each.upper) for (each, *_), row in pairs)
        return Control(self.sampling, stacked(clipped, len(pieces)).ravel(), self.sparsity)
