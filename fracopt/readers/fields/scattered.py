"""Interpolation of measured points: linear inside their convex hull, the nearest value outside."""

import math
from typing import Any

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.sparse import csr_array
from scipy.spatial import Delaunay, KDTree

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.readers.fields.stored_field import create_matrix
from fracopt.readers.tables.types import Measurements

# Relative to the points' extent.
_JITTER = 1e-8


class ScatteredField:
    """Works in the line, plane or space that the points span. Repeated points are averaged."""

    def __init__(self, measured: Measurements) -> None:
        # Sorting also makes the triangulation independent of the order of the rows.
        points, inverse = np.unique(measured.points, axis=0, return_inverse=True)
        self._values = np.bincount(inverse.ravel(), measured.values) / np.bincount(inverse.ravel())
        self._points, self._axes, self._origin = points, measured.axes, points.mean(axis=0)
        self._extent = float(np.ptp(points, axis=0).max()) or 1.0
        _, spread, directions = np.linalg.svd(points - self._origin, full_matrices=False)
        # Rounded coordinates must not make a tilted plane look like a thin solid.
        rank = max(1, int((spread > 1e-5 * spread[0]).sum()))
        self._basis = np.eye(rank) if rank == points.shape[1] else directions[:rank].T
        self._tree = KDTree(local := (points - self._origin) @ self._basis / self._extent)
        self._lines = [np.unique(coordinates) for coordinates in local.T]
        self._grid_order = np.unique(local, axis=0, return_index=True)[1]
        self._simplices: Any = None
        # In 3D a grid has flat simplices, at which SciPy's search becomes exhaustive. So a full
        # grid is interpolated trilinearly, and other such points are perturbed.
        if rank == 2 or (rank == 3 and math.prod(map(len, self._lines)) != len(points)):
            self._simplices = Delaunay(local)
            if rank == 3 and np.isnan(self._simplices.transform).any():
                jitter = np.random.default_rng(0).uniform(-_JITTER, _JITTER, local.shape)
                self._simplices = Delaunay(local + jitter)

    def __call__(self, x: Floats, t: float | None = None) -> Floats:
        values = np.full(x.shape[1], np.nan)
        if self._simplices is not None:  # much faster than through the matrix
            interpolate = LinearNDInterpolator(self._simplices, self._values)
            values = interpolate(self._normalise(x) @ self._basis)
        is_missing = np.isnan(values)
        values[is_missing] = self.matrix(x[:, is_missing]) @ self._values
        return values

    def matrix(self, x: Floats) -> csr_array:
        """Return the matrix that interpolates values at the distinct points, in sorted order."""
        indices, weights = self._compute_weights(local := self._normalise(x) @ self._basis)
        is_outside = np.isnan(weights[:, 0])
        indices[is_outside] = self._tree.query(local[is_outside])[1][:, None]
        weights[is_outside] = np.eye(weights.shape[1])[0]
        return create_matrix(indices, weights, len(self._points))

    def covers(self, x: Floats) -> Mask:
        local = (x := self._normalise(x)) @ self._basis
        is_in_span = np.linalg.norm(x - local @ self._basis.T, axis=1) <= 1e-4
        return is_in_span & ~np.isnan(self._compute_weights(local)[1][:, 0])

    def has_point_in(self, box: Floats) -> bool:
        """`box` has the lower and the upper corner in rows. An axis without extent is ignored."""
        (low, high), points = box[:, self._axes], self._points
        return bool((((low <= points) & (points <= high)) | (low == high)).all(axis=1).any())

    def _normalise(self, x: Floats) -> Floats:
        return (x[self._axes].T - self._origin) / self._extent

    def _compute_weights(self, local: Floats) -> tuple[Indices, Floats]:
        """They are NaN outside the hull. A point that rounding has put there is moved inwards."""
        compute = self._locate_in_grid if self._simplices is None else self._locate_in_simplices
        indices, weights = compute(local)
        missed = np.isnan(weights[:, 0])
        indices[missed], weights[missed] = compute(local[missed] * (1 - 100 * _JITTER))
        return indices, weights

    def _locate_in_grid(self, x: Floats) -> tuple[Indices, Floats]:
        indices, weights = np.zeros((len(x), 1), int), np.ones((len(x), 1))
        for line, coordinates in zip(self._lines, x.T, strict=True):
            position = np.interp(coordinates, line, np.arange(len(line)), np.nan, np.nan)[:, None]
            low = np.nan_to_num(position).astype(int)
            high, fraction = np.minimum(low + 1, len(line) - 1), position - low
            indices = np.hstack([indices * len(line) + low, indices * len(line) + high])
            weights = np.hstack([weights * (1 - fraction), weights * fraction])
        return self._grid_order[indices], weights

    def _locate_in_simplices(self, x: Floats) -> tuple[Indices, Floats]:
        indices = self._simplices.find_simplex(x)
        transforms = self._simplices.transform.take(indices, axis=0)
        barycentric = np.einsum("pij,pj->pi", transforms[:, :-1], x - transforms[:, -1])
        weights = np.column_stack([barycentric, 1 - sum(barycentric.T)])
        weights[indices < 0] = np.nan
        return self._simplices.simplices.take(indices, axis=0), weights
