"""Where a rank's own nodes and cells are in a file's arrays, under the keys "Node" and "Cell"."""

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import anywhere, shared_errors
from fracopt.mesh.flat import FlatMesh
from fracopt.mesh.nodes import Nodes
from fracopt.mesh.polynomials import lagrange_with
from fracopt.mesh.search.locator import Locator
from fracopt.mesh.search.pieces import piece_around
from fracopt.mesh.serial import MeshWithFields
from fracopt.output.stored_file import ROWS, StoredFile

Rows = dict[str, Indices]


def rows_as_written(nodes: Nodes) -> Rows:
    cells = FlatMesh(nodes.cells.mesh, nodes.cells.degree).global_cells()
    return _rows(nodes, cells, (nodes.comm.exscan(len(cells)) or 0) + np.arange(len(cells)))


def rows_as_read(nodes: Nodes, stored: StoredFile) -> Rows:
    """For the nodes of `stored.domain()`."""
    mesh, owned = nodes.cells.mesh, nodes.cells.owned
    cells = mesh.topology.original_cell_index[owned]
    if stored.degree > 1:
        return _rows(nodes, stored.nodes_of(cells), cells)
    corners = np.asarray(mesh.geometry.input_global_indices)[mesh.geometry.dofmaps[0][owned]]
    return _rows(nodes, corners, cells)


def by_position(nodes: Nodes, held: MeshWithFields | None, **centres: str) -> list[Floats]:
    """Evaluate fields of the ranks' pieces, each at the own "Node"s or own "Cell"s' midpoints."""
    piece = piece_around(nodes.cells, held.only(*centres) if held else None)
    with shared_errors(nodes.comm):
        locator, fields = Locator(piece.mesh), piece.cell_fields | piece.node_fields
        x = {
            "Cell": _midpoints(nodes),
            "Node": nodes.space.tabulate_dof_coordinates()[: nodes.count].T,
        }

        def evaluated(name: str, x: Floats) -> Floats:
            if name in fields:
                return locator.evaluate(fields[name], name in piece.node_fields, x)
            values, (cells, linear, _) = piece.polynomials[name], locator.locate(x)
            element = lagrange_with(piece.mesh.cell_type, values.shape[1])
            basis = element.basis(linear @ element.points[: linear.shape[1]])
            return (values[cells] * basis).sum(axis=1)

        return [evaluated(name, x[centre]) for name, centre in centres.items()]


def nearest_cells(nodes: Nodes, stored: StoredFile) -> Indices:
    """Return the stored cell in which, or next to which, each own cell's midpoint is."""
    return by_position(nodes, stored.piece(), **{ROWS["Cell"]: "Cell"})[0]


def rows_by_place(nodes: Nodes, stored: StoredFile) -> Rows | None:
    """For the stored mesh and degree, in any order. None means that it is another."""
    comm, cells = nodes.comm, nodes.cells
    if (stored.cell_type, stored.cell_count, stored.degree) != (
        cells.name,
        cells.global_count,
        cells.degree,
    ):
        return None
    piece = piece_around(cells, stored.piece())
    ours = cells.points(cells.owned, cells.corners).transpose(1, 2, 0)
    with shared_errors(comm):
        found = Locator(piece.mesh).locate(ours.mean(axis=1).T)[0]
    theirs = piece.mesh.points[corners := piece.mesh.cells[found]]
    gaps = np.linalg.norm(ours[:, :, None, : theirs.shape[2]] - theirs[:, None], axis=3)
    if anywhere(comm, gaps.min(axis=2) > 1e-6 * cells.diameters[cells.owned, None]):
        return None
    # A stored cell may list its corners in another order, and so its nodes.
    places = cells.linear.basis(cells.element.points) @ cells.corners[gaps.argmin(axis=2)]
    order = KDTree(cells.element.points).query(places)[1]
    rows = (
        piece.polynomials[ROWS["Node"]][found]
        if cells.degree > 1
        else piece.node_fields[ROWS["Node"]][corners]
    )
    return _rows(
        nodes, np.take_along_axis(rows, order, axis=1), piece.cell_fields[ROWS["Cell"]][found]
    )


def _midpoints(nodes: Nodes) -> Floats:
    return nodes.cells.points(nodes.cells.owned, nodes.cells.centre)[:, :, 0]


def _rows(nodes: Nodes, by_cell: Indices, cells: Indices) -> Rows:
    by_cell = by_cell[:, : nodes.of_cells.shape[1]]
    means = nodes.with_ghosts(nodes.mean_at(nodes.of_cells, by_cell.astype(float)))
    means[nodes.of_cells] = by_cell  # a node on a seam has several rows, and any will do
    return {"Node": np.rint(means[: nodes.count]).astype(int), "Cell": cells}
