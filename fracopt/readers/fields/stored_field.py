"""Evaluation, at any points, of a field that was stored on some mesh."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.mesh.polynomials import equispaced_element
from fracopt.mesh.search.curved_locator import CurvedCells
from fracopt.mesh.search.locator import Locator
from fracopt.mesh.serial import MeshWithFields


def create_matrix(columns: Indices, weights: Floats, column_count: int) -> csr_array:
    """Return the matrix that has, in each row, these weights in these columns."""
    starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
    indices = columns.ravel().astype(np.int32)
    return csr_array((weights.ravel(), indices, starts), (len(columns), column_count))


def get_values(stored: MeshWithFields) -> Floats:
    """Return the values of a mesh's only field."""
    (values,) = (stored.node_fields | stored.cell_fields | stored.polynomials).values()
    return values


def replace_values(stored: MeshWithFields, values: Floats) -> MeshWithFields:
    kinds = ("node_fields", "cell_fields", "polynomials")
    fields = {kind: dict.fromkeys(getattr(stored, kind), values) for kind in kinds}
    return replace(stored, **fields)  # type: ignore[arg-type]


def renumber_layout(layout: MeshWithFields) -> tuple[MeshWithFields, Indices]:
    """Renumber a field of indices consecutively. Return it, and the indices that it had."""
    indices, inverse = np.unique(get_values(layout).astype(np.int64), return_inverse=True)
    return replace_values(layout, inverse), indices


class StoredField:
    """A callable of points, the same at every t.

    Args:
        local: The submesh around this rank's cells, with one field.
        fallback: The global mesh, which replaces `local` once a point lies outside of that.
    """

    def __init__(self, local: MeshWithFields, fallback: MeshWithFields | None) -> None:
        self._fallback = fallback
        self._set_mesh(local)

    def __call__(self, x: Floats, t: float | None = None) -> Floats:
        cells, basis, distances = self._locate(x)
        if self._fallback is not None and (distances > 1e-9).any():
            self._set_mesh(self._fallback)
            self._fallback = None
            return self(x)
        return np.einsum("pc,pc->p", *self._get_terms(cells, basis))

    def matrix(self, x: Floats) -> csr_array:
        """For a field of indices into a vector, return the matrix that interpolates the vector."""
        return create_matrix(*self._get_terms(*self._locate(x)[:2]), int(self._values.max()) + 1)

    def covers(self, x: Floats) -> Mask:
        # Two meshes of one curved domain differ by slivers.
        return self._locate(x)[2] < 0.25

    def _locate(self, x: Floats) -> tuple[Indices, Floats, Floats]:
        """The search reads three coordinates, also where a caller gives only x and y."""
        x = x if len(x) >= 3 else np.pad(x, ((0, 3 - len(x)), (0, 0)))
        cells, basis, distances = self._locator.locate(x)
        if not self._stored.node_fields:
            self._locator.break_ties(cells, basis)
        if self._curved_cells is not None:
            self._curved_cells.correct_locations(x, cells, basis, distances)
        return cells, basis, distances

    def _get_terms(self, cells: Indices, basis: Floats) -> tuple[Floats, Floats]:
        """Return for each point the values of its cell, and their weights."""
        mesh, values = self._stored.mesh, self._values
        if self._stored.node_fields:
            return values.take(mesh.cells.take(cells, 0)), basis
        if self._stored.cell_fields:
            return values[cells, None], np.ones((len(cells), 1))
        element = equispaced_element(mesh.cell_type, values.shape[1])
        reference = basis @ element.points[: basis.shape[1]]
        return values[cells], element.tabulate(0, reference)[0, :, :, 0]

    def _set_mesh(self, stored: MeshWithFields) -> None:
        self._stored, self._values = stored, get_values(stored)
        self._locator, self._curved_cells = Locator(stored.mesh), None
        if stored.shapes is not None:
            self._curved_cells = CurvedCells(self._locator, stored.mesh.cell_type, stored.shapes)
