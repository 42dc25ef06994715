"""Validity checks of a mesh from a file. DOLFINx would abort on one that fails them."""

from mpi4py import MPI

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.base.exchange import multiplicities
from fracopt.base.parallel import Comm, shared_errors
from fracopt.mesh.cells import chunks, describe, measure
from fracopt.mesh.serial import SerialMesh


def require_sound(mesh: SerialMesh) -> None:
    """Whether it branches is not checked here."""
    require_nodes(mesh.curvature.cells if mesh.curvature else mesh.cells, mesh.points)
    if not np.isfinite(mesh.points).all():
        raise InputError("a node's coordinates are not finite.")
    _refuse_flat(mesh.cell_type, mesh.cells, mesh.points)


def require_known_nodes(cells: Indices, count: int) -> None:
    if cells.dtype.kind not in "iu" or (cells.size and not 0 <= cells.min() <= cells.max() < count):
        raise InputError("a cell refers to a node that the file does not have.")


def require_nodes(cells: Indices, points: Floats) -> None:
    require_known_nodes(cells, len(points))
    collapsed = (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)
    if collapsed.any():
        where = describe(points[cells[collapsed.argmax(), 0]])
        raise InputError(f"it has a degenerate cell, with a repeated node, at {where}.")


def facets_of(cell_type: str, cells: Indices) -> Indices:
    corners = np.array(basix.topology(basix.CellType[cell_type])[-2])
    return cells[:, corners].reshape(-1, corners.shape[1])


def refuse_branching_across(comm: Comm, piece: SerialMesh | None, numbers: Indices) -> None:
    """Each rank may hold a piece, whose nodes have these numbers in the whole. Collective."""
    facets = facets_of(piece.cell_type, piece.cells) if piece else None
    width = comm.allreduce(0 if facets is None else facets.shape[1], MPI.MAX)
    facets = np.zeros((0, width), np.int64) if facets is None else facets
    counts = multiplicities(comm, np.sort(numbers.astype(np.int64)[facets], axis=1))
    with shared_errors(comm):
        if piece is not None:
            refuse_branching(facets, counts, piece.points)


def refuse_branching(facets: Indices, cells_at_facet: Indices, points: Floats) -> None:
    if (crowded := cells_at_facet > 2).any():
        where = describe(points[facets[crowded.argmax()]].mean(axis=0))
        raise InputError(
            f"more than two cells share the facet at {where}: it overlaps or branches."
        )


def distinct(rows: Indices) -> tuple[Indices, Indices]:
    """Return the first row of each set of nodes, in the file's order, and each row's set."""
    keys = np.sort(rows, axis=1)
    base = int(keys.max(initial=0)) + 2
    if base ** keys.shape[1] < 2**62:  # one number a row sorts far faster
        keys = (keys @ base ** np.arange(keys.shape[1], dtype=np.int64))[:, None]
    order = np.lexsort(keys.T)
    new = np.concatenate([[True], (np.diff(keys.take(order, 0), axis=0) != 0).any(axis=1)])
    first_of_row = np.empty(len(rows), np.int64)
    first_of_row[order] = order[new][np.cumsum(new) - 1]
    is_first = first_of_row == np.arange(len(rows))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_of_row]


def _refuse_flat(cell_type: str, cells: Indices, points: Floats) -> None:
    neighbours = np.flatnonzero(basix.geometry(basix.CellType[cell_type]).sum(axis=1) == 1)
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    for chunk in chunks(cells):
        edges = (x[chunk[:, neighbours]] - x[chunk[:, :1]]).transpose(1, 2, 0)
        if not (sound := measure(edges) > 0).all():
            raise InputError(f"it has a flat cell at {describe(x[chunk[sound.argmin(), 0]])}.")
