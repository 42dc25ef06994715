"""Norms of states and adjoints that have a row of nodal values for each time."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, total


@dataclass(frozen=True)
class RowNorm:
    """The rows have `weights`, and the nodes a `lumped` mass. Arrays may be flat."""

    comm: Comm
    weights: Floats
    lumped: Floats

    def __call__(self, values: Floats) -> float:
        rows = values.reshape(len(self.weights), len(self.lumped))
        return total(self.comm, self.weights * [(row * row) @ self.lumped for row in rows]) ** 0.5

    def dual(self, load: Floats) -> float:
        """A load where the norm has no weight may be large."""
        rows = load.reshape(len(self.weights), len(self.lumped))
        squares = np.array([(row * row) @ (1 / self.lumped) for row in rows])
        with np.errstate(divide="ignore"):
            return total(self.comm, squares[squares > 0] / self.weights[squares > 0]) ** 0.5

    def as_load(self, values: Floats) -> Floats:
        return np.outer(self.weights, self.lumped).ravel() * values
