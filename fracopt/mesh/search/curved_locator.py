"""Finds points in the curved cells of a stored mesh, which has no DOLFINx geometry."""

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import chunks
from fracopt.mesh.polynomials import SIMPLICES, equispaced_element, lagrange
from fracopt.mesh.search.locator import Locator

# Relative to a cell's size: a smaller bulge or distance is a rounding error.
_TOLERANCE = 1e-10
_MAX_NEWTON_STEPS, _MAX_CELLS_VISITED = 12, 4
# How far the reference coordinates may leave [0, 1] while the map is extrapolated.
_MAX_EXTRAPOLATION = 0.5
_CHUNK_SIZE = 2**14


class CurvedCells:
    """The cells of a `locator`, whose `shapes` are their coordinates at equispaced points."""

    def __init__(self, locator: Locator, cell_type: str, shapes: Floats) -> None:
        self._locator, self._is_simplex = locator, cell_type not in SIMPLICES
        self._element = equispaced_element(cell_type, shapes.shape[1])
        self._linear = lagrange(cell_type, 1)
        self._shapes = np.pad(shapes, ((0, 0), (0, 0), (0, 3 - shapes.shape[2])))
        self._corners = self._shapes[:, : self._linear.size]
        self._sizes = np.ptp(self._corners, axis=1).max(axis=1)
        bulges = self._shapes - self._linear.basis(self._element.points) @ self._corners
        self._is_curved = np.abs(bulges).max(axis=(1, 2)) > _TOLERANCE * self._sizes

    def correct_locations(self, x: Floats, cells: Indices, basis: Floats, outside: Floats) -> None:
        """Correct in place what `Locator.locate` has returned for the points `x`."""
        for rows in filter(len, chunks(np.flatnonzero(self._is_curved[cells]), _CHUNK_SIZE)):
            reference = basis[rows] @ self._linear.points
            cells[rows], reference, outside[rows] = self._walk(x.T[rows], cells[rows], reference)
            basis[rows] = self._linear.basis(reference)

    def _walk(self, x: Floats, cells: Indices, reference: Floats) -> tuple[Indices, Floats, Floats]:
        """Return the nearest cell, the reference point in it, and the distance in cell sizes."""
        best_cells, best_reference = cells.copy(), reference.copy()
        best_distances, rows = self._compute_distances(x, cells, reference), np.arange(len(x))
        for _ in range(_MAX_CELLS_VISITED):
            reference = self._invert_map(x[rows], cells, reference)
            clamped = reference.clip(0, 1)
            if self._is_simplex:
                clamped /= np.maximum(clamped.sum(axis=1, keepdims=True), 1)
            distances = self._compute_distances(x[rows], cells, clamped)
            is_better = distances < best_distances[rows]
            improved = rows[is_better]
            best_cells[improved], best_reference[improved] = cells[is_better], clamped[is_better]
            best_distances[improved] = distances[is_better]
            # A point beyond a curved facet has its straight image beyond the straight facet.
            is_beyond = distances > _TOLERANCE * self._sizes[cells]
            if not is_beyond.any():
                break
            rows, cells = rows[is_beyond], cells[is_beyond]
            weights = self._linear.basis(reference[is_beyond])
            images = np.einsum("pc,pcx->xp", weights, self._corners[cells])
            cells, weights, _ = self._locator.locate(images)
            reference = weights @ self._linear.points
        return best_cells, best_reference, best_distances / self._sizes[best_cells]

    def _invert_map(self, x: Floats, cells: Indices, reference: Floats) -> Floats:
        """Use Gauss-Newton steps, since the cells may be those of a surface."""
        offsets = self._shapes[cells] - x[:, None]
        for _ in range(_MAX_NEWTON_STEPS):
            table = self._element.tabulate(1, reference)[..., 0].swapaxes(0, 1)
            residuals, jacobians = np.split(table @ offsets, [1], axis=1)
            steps = (residuals @ np.linalg.pinv(jacobians))[:, 0]
            reference = (reference - steps).clip(-_MAX_EXTRAPOLATION, 1 + _MAX_EXTRAPOLATION)
            if np.abs(steps).max() < _TOLERANCE**0.75:  # the convergence is quadratic
                break
        return reference

    def _compute_distances(self, x: Floats, cells: Indices, reference: Floats) -> Floats:
        basis = self._element.tabulate(0, reference)[0, :, :, 0]
        offsets = self._shapes[cells] - x[:, None]
        return np.linalg.norm(np.einsum("pn,pnx->px", basis, offsets), axis=1)
