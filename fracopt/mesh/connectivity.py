"""The connected parts of a mesh."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fracopt.base.arrays import Indices
from fracopt.base.parts import Parts
from fracopt.mesh.nodes import Nodes


def connected_parts(nodes: Nodes) -> Parts:
    """Number each rank's own pieces, and join those that share a node."""
    comm, corners = nodes.comm, nodes.of_cells
    first, others = np.repeat(corners[:, 0], corners.shape[1] - 1), corners[:, 1:].ravel()
    count, piece = components(first, others, nodes.with_ghosts_count)
    piece = piece + (comm.exscan(count) or 0)

    owners_piece = nodes.with_ghosts(piece[: nodes.count]).astype(np.int64)
    links = np.unique(np.stack([piece, owners_piece])[:, nodes.count :], axis=1)
    first, others = np.hstack(comm.allgather(links))
    count, part = components(first, others, comm.allreduce(count))
    return Parts(comm, part[piece[: nodes.count]], count)


def components(first: Indices, second: Indices, size: int) -> tuple[int, Indices]:
    """Count and label the connected components of the graph with edges from first to second."""
    links = sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)
