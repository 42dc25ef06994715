"""What is asked of a control, whatever its space."""

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import shared_errors
from fracopt.fem.clipped import Clipped
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import find_hidden_extremes
from fracopt.mesh.cells import describe
from fracopt.mesh.nodes import Nodes


class Constraints:
    """Where the control acts, its bounds, and the weight of its L¹ norm."""

    def __init__(
        self, nodes: Nodes, region: Mask, lower: Field | None, upper: Field | None, sparsity: float
    ) -> None:
        self.nodes, self.region, self.sparsity = nodes, region, sparsity
        self.cells: Indices = nodes.cells.owned[region]
        self.lower, self.upper = (b and b.require_finite(self.cells) for b in (lower, upper))
        self._node_bounds = low, high = self._at_nodes(lower), self._at_nodes(upper)
        if low is not None and high is not None:
            self.require_ordered(low[self.cells], high[self.cells], self.cells)

    def projection(self, adjoint: Floats, mu: float) -> Clipped:
        """Return the projection formula's control for an adjoint by cell. It is 0 elsewhere."""
        smooth = -adjoint / mu * self.region[:, None]
        return Clipped(smooth, self.sparsity / mu, *self._node_bounds)

    def require_ordered(self, lower: Floats, upper: Floats, in_cells: Indices) -> None:
        with shared_errors(self.nodes.comm):
            # Bounds that touch may differ by rounding.
            crossed = lower - upper > 1e-14 * (np.abs(lower) + np.abs(upper))
            if crossed.any():
                first = tuple(np.argwhere(crossed)[0])
                cells = self.nodes.cells
                x = cells.points(in_cells[[first[0]]], cells.centre)[:, 0, 0]
                raise InputError(
                    f"lower must not exceed upper, but near {describe(x)} they are "
                    f"{lower[first]:g} and {upper[first]:g}."
                )

    def _at_nodes(self, bound: Field | None) -> Floats | None:
        """A cell with a feature between its nodes gets the bound's mean at all of them."""
        if bound is None:
            return None
        values = np.zeros(self.nodes.of_cells.shape)
        values[self.cells] = bound.node_values(self.cells)
        rows, statistics = find_hidden_extremes(bound, self.cells, values[self.cells])
        values[self.cells[rows]] = statistics.mean[:, None]
        return values
