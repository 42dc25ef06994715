"""A control that is a free field, in the space that `discretization` names."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import largest, smallest
from fracopt.control.actuation.interface import Shown
from fracopt.control.data import ControlData
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.problem import Solution
from fracopt.control.spaces.interface import ControlSpace
from fracopt.control.spaces.kinds import SPACES
from fracopt.control.spaces.piecewise_in_time import PiecewiseInTime
from fracopt.control.spaces.sampling import Control
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.clipped import Clipped


class Distributed:
    """An `Actuation`."""

    strength = 1.0

    def __init__(self, data: ControlData, grid: TimeGrid | None) -> None:
        kind = SPACES[data.settings.discretization]
        if grid is None:
            self._constraints = data.constraints(data.lower, data.upper)
        self.space: ControlSpace = (
            kind(self._constraints) if grid is None else PiecewiseInTime(kind, data, grid)
        )

    def applications(self, expected: float) -> float:
        return expected

    def seen_through(self, solution_map: SolutionMap, expected: float) -> SolutionMap:
        return solution_map

    def whole_adjoint(self, seen: Floats, solve: Callable[[], Floats]) -> Floats:
        return seen

    def by_cell(self, control: Control) -> dict[str, Floats]:
        means = control.sampling.cell_means
        return {"control": means(control.values), "active_set": means(control.at_bound())}

    def shown(self, control: Control, adjoint: Floats, mu: float) -> Shown:
        nodes, by_cell = self._constraints.nodes, self.by_cell(control)
        postprocessed = self._constraints.projection(nodes.on_cells(adjoint), mu)
        nodal = {"control_postprocessed": self._nodal_values(postprocessed)}
        if (exact := control.exact) is None:
            exact = Clipped(np.broadcast_to(by_cell["control"][:, None], nodes.of_cells.shape))
        else:
            nodal["control"] = self._nodal_values(exact)
            del by_cell["control"]
        return Shown(nodal, by_cell, {"control": exact, "postprocessed": postprocessed})

    def report(self, solution: Solution, control: Control) -> None:
        """The common figures say all."""

    def _nodal_values(self, function: Clipped) -> Floats:
        """Average over the region's cells at each node, which matters only where a bound jumps."""
        nodes, cells = self._constraints.nodes, self._constraints.cells
        values = function.at_nodes()[cells]
        means = nodes.mean_at(nodes.of_cells[cells], values)
        # Rounding in the mean must not carry a value off its bound.
        for extreme in (smallest(nodes.comm, values), largest(nodes.comm, values)):
            means[np.abs(means - extreme) <= 1e-14 * abs(extreme)] = extreme
        return nodes.restrict(means, cells)
