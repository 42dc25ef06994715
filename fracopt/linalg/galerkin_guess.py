"""Starting guesses for a shifted system from the solutions of other shifts."""

import numpy as np
from scipy.linalg.blas import dgemm, dgemv

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm


def add_columns(total: Floats, block: Floats, weights: Floats) -> None:
    """Add a block's weighted columns to a contiguous vector, in one pass."""
    if total.size:
        dgemv(1.0, block.T, weights, 1.0, total, trans=1, overwrite_y=True)


class SearchSpace:
    """Blocks of vectors, with A, W and one load projected onto them.

    A correction to a Galerkin solution is orthogonal to the space in its own shift's energy, so
    the vectors stay independent enough without the many passes of Gram-Schmidt.
    """

    def __init__(self, comm: Comm, load: Floats) -> None:
        self._comm, self._load = comm, load
        self._blocks: list[Floats] = []
        self._matrices, self._projected_load = np.zeros((2, 0, 0)), np.zeros(0)

    @property
    def size(self) -> int:
        return len(self._projected_load)

    def add(self, block: Floats, images: Floats) -> None:
        """Keep a block, given the columns of A times it, and then of W times it."""
        self._blocks.append(block)
        width = block.shape[1]
        products = [(each.T @ images).ravel() for each in self._blocks]
        sums = self._comm.allreduce(np.concatenate([*products, self._load @ block]))
        columns = sums[:-width].reshape(-1, 2, width).swapaxes(0, 1)
        self._matrices = np.pad(self._matrices, ((0, 0), (0, width), (0, width)))
        self._matrices[:, :, -width:], self._matrices[:, -width:] = columns, columns.swapaxes(1, 2)
        self._projected_load = np.append(self._projected_load, sums[-width:])

    def coefficients(self, shifts: Floats) -> Floats:
        """Return, a column a shift, those of the vector nearest to its solution in energy."""
        matrices = self._matrices[0] + shifts[:, None, None] * self._matrices[1]
        diagonals = np.einsum("kii->ki", matrices)
        scalings = np.where(diagonals > 1e-290, diagonals, np.inf) ** -0.5
        # Solutions for nearby shifts are almost dependent, and may outnumber a tiny mesh's nodes.
        values, modes = np.linalg.eigh(matrices * scalings[:, :, None] * scalings[:, None])
        shares = np.einsum("ki,kij->kj", scalings * self._projected_load, modes)
        shares /= np.abs(values) + 1e-14
        return (scalings * np.einsum("kij,kj->ki", modes, shares)).T

    def combine(self, coefficients: Floats, out: Floats) -> None:
        """Write the vectors of these coefficients into a block."""
        if not self._blocks or not out.size:
            out[:] = 0
            return
        first = 0
        for block in self._blocks:
            own = coefficients[first : first + block.shape[1]]
            dgemm(1.0, own.T, block.T, float(first > 0), out.T, overwrite_c=True)
            first += block.shape[1]

    def vector(self, coefficients: Floats) -> Floats:
        values, first = np.zeros_like(self._load), 0
        for block in self._blocks:
            add_columns(values, block, coefficients[first : first + block.shape[1]])
            first += block.shape[1]
        return values
