"""The stiffness matrix as couplings between nodes: (A x)ᵢ = Σ aᵢⱼ (xⱼ − xᵢ) + (A·1)ᵢ xᵢ.

The stored diagonal almost cancels the rest of its row, so its rounding can swamp a small reaction,
a shift, or low diffusion beside high diffusion. This form has no diagonal.
"""

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.parallel import total
from fracopt.linalg.petsc.local_rows import Block, LocalMatrix


class Differences:
    def __init__(self, matrix: LocalMatrix, row_sums: Floats) -> None:
        self._matrix, self._row_sums = matrix, row_sums
        self._x, self._sweeps = Block(matrix.layout, 1), matrix.sweeps(1)

    def times(self, x: Floats) -> Floats:
        return self._couple(x)[0] + self._row_sums * x

    def uncertainty(self, x: Floats) -> float:
        """Return how far the rounding of the couplings themselves may move xᵀA x.

        It matters on very flat cells, whose large couplings have both signs.
        """
        return ROUNDOFF * total(self._matrix.layout.comm, self._couple(x)[1])

    def _couple(self, x: Floats) -> tuple[Floats, Floats]:
        self._x.own[:, 0], sums, squares = x, np.empty(len(x)), np.empty(1)
        self._x.fill_ghosts()
        self._sweeps.differences(len(x), self._matrix.address, self._x.array, sums, squares)
        return sums, squares
