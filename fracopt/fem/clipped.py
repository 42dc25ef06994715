"""Optimal controls: piecewise polynomials, soft-thresholded and projected onto the bounds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.fem.cutcells import Points


def shrink_and_clip(
    values: Floats, threshold: float, lower: Floats | None, upper: Floats | None
) -> Floats:
    """Return the z between the bounds that minimises ½(z − value)² + threshold·|z|."""
    shrunk = values - np.clip(values, -threshold, threshold) if threshold else values
    return shrunk if lower is None and upper is None else np.clip(shrunk, lower, upper)


@dataclass(frozen=True)
class Clipped:
    """`shrink_and_clip` of functions that are given at the nodes of every own cell."""

    smooth: Floats
    threshold: float = 0.0
    lower: Floats | None = None
    upper: Floats | None = None

    def kinks(self, cells: Indices) -> list[Floats]:
        """Return functions whose zero sets contain every kink on these cells."""
        offsets = (-self.threshold, self.threshold) if self.threshold else (0.0,)
        branches = [self.smooth[cells] + offset for offset in offsets]
        bounds = [bound[cells] for bound in (self.lower, self.upper) if bound is not None]
        at_bounds = [branch - bound for branch in branches for bound in bounds]
        return at_bounds + branches if self.threshold else at_bounds

    def at(self, points: Points) -> Floats:
        return self.transformed(points.interpolate).at_nodes()

    def at_nodes(self) -> Floats:
        return shrink_and_clip(self.smooth, self.threshold, self.lower, self.upper)

    def transformed(self, linear_map: Callable[[Floats], Floats]) -> Clipped:
        """Apply a map, such as the transfer to a finer mesh, before the clipping."""
        lower, upper = (None if b is None else linear_map(b) for b in (self.lower, self.upper))
        return Clipped(linear_map(self.smooth), self.threshold, lower, upper)
