"""Finds the cells that points lie in."""

from itertools import product
from pathlib import Path

from mpi4py import MPI

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.machine.native import Library
from fracopt.mesh.serial import SerialMesh

_LEAF = 2
# Shares of a cell.
_ON_A_FACET, _STEP = 1e-11, 1e-6
# Along no axis and no diagonal. At a wall only some of them lead into the mesh.
_DIRECTIONS = np.array(list(product((1, -1), repeat=3))) * [0.83, 0.47, 0.29]


class Locator:
    """Finds points in a mesh that this rank holds whole. It must have a cell."""

    def __init__(self, whole: SerialMesh) -> None:
        self._whole, (count, corners) = whole, whole.cells.shape
        dimension = basix.geometry(basix.CellType[whole.cell_type]).shape[1]
        source = Path(__file__).with_name("locator.c")
        sizes = {"CORNERS": corners, "DIMENSION": dimension, "LEAF": _LEAF}
        self._search = Library(MPI.COMM_SELF, source, **sizes)
        points = np.zeros((len(whole.points), 3))
        points[:, : whole.points.shape[1]] = whole.points
        cells, keys = np.ascontiguousarray(whole.cells, np.int64), np.empty(count, np.uint64)
        low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T.copy()
        self._search.morton(count, points, cells, low, float((high - low).max()), keys)
        self._rows = np.argsort(keys)
        leaves = 1 << ((count - 1) // _LEAF).bit_length()
        self._tree = (count, points, cells.take(self._rows, 0), leaves, np.empty((2 * leaves, 6)))
        self._search.build(*self._tree)

    def evaluate(self, values: Floats, at_nodes: bool, x: Floats) -> Floats:
        """Evaluate nodal or cell values. Outside the mesh, the value is that of a point near by."""
        cells, basis, _ = self.locate(x)
        if not at_nodes:
            return values[cells]
        return np.einsum("pc,pc->p", values.take(self._whole.cells.take(cells, 0)), basis)

    def locate(self, x: Floats) -> tuple[Indices, Floats, Floats]:
        """Return each point's cell, the basis there, and its distance outside in cell sizes."""
        count, corners = x.shape[1], self._whole.cells.shape[1]
        cells, basis = np.empty(count, np.int64), np.empty((count, corners))
        x, outside = np.ascontiguousarray(x, float), np.empty(count)
        self._search.locate(*self._tree, count, x, cells, basis, outside)
        return self._rows[cells], basis, outside

    def break_ties(self, cells: Indices, basis: Floats) -> None:
        """Give a point between cells to the one that lies in a fixed direction from it.

        The search takes the first that it meets, which depends on the piece that a rank holds.
        """
        tied = np.flatnonzero(basis.min(axis=1) < _ON_A_FACET)
        corners = self._whole.points[self._whole.cells[cells[tied]]]
        corners = np.pad(corners, ((0, 0), (0, 0), (0, 3 - corners.shape[2])))
        x = np.einsum("pc,pcx->xp", basis[tied], corners)
        steps = _STEP * np.ptp(corners, axis=1).max(axis=1, initial=0)
        for direction in (
            _DIRECTIONS[:, :, None] * (np.arange(3) < self._whole.points.shape[1])[:, None]
        ):
            if not len(tied):
                return
            near, near_basis, outside = self.locate(x + steps * direction)
            far, far_basis, _ = self.locate(x + 2 * steps * direction)
            found = (near == far) & (outside < _ON_A_FACET)
            cells[tied[found]], basis[tied[found]] = (
                near[found],
                (2 * near_basis - far_basis)[found],
            )
            tied, x, steps = tied[~found], x[:, ~found], steps[~found]
