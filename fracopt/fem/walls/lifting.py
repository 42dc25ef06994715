"""The lifting w of the walls' data has L w = 0. It is a start, plus the solution for a load."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import Comm, anywhere, largest, smallest, total


@dataclass(frozen=True)
class LiftingSplit:
    """Starting from the walls' mean level keeps an offset out of the linear solve.

    Attributes:
        fixed: The Dirichlet nodes.
        anchored: The nodes of the connected parts that have such nodes.
        absorbing: Those of the parts that are not singular.
        row_sums: The stiffness matrix times 1, without cancellation.
    """

    comm: Comm
    fixed: Mask
    anchored: Mask
    absorbing: Mask
    stiffness_times: Callable[[Floats], Floats]
    row_sums: Floats

    def __call__(self, values: Floats, wall_load: Floats) -> tuple[Floats, Floats | None]:
        """For nodal Dirichlet values and the other walls' load, return the start and any load."""
        comm, fixed, levels = self.comm, self.fixed, []
        if anywhere(comm, values):
            middle = smallest(comm, values[fixed]) / 2 + largest(comm, values[fixed]) / 2
            levels.append((middle, self.anchored))
        if anywhere(comm, wall_load):
            absorption = total(comm, self.row_sums)
            ambient = total(comm, wall_load[self.absorbing]) / absorption if absorption > 0 else 0.0
            levels.append((ambient, self.absorbing))
        if not levels:
            return values, None
        choices = []
        for level, where in (*levels, (0.0, self.anchored)):
            load = wall_load - level * where * self.row_sums
            load -= self.stiffness_times(fixed * (values - level))
            start = np.where(fixed, values, level * where)
            choices.append((total(comm, np.abs(load[~fixed])), start, load))
        size, start, load = min(choices, key=lambda choice: choice[0])
        return start, load if size else None
