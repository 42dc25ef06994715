"""Rejects cells that overlap, and parts that touch without shared nodes. All is collective."""

from itertools import combinations

import dolfinx
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.exchange import from_each
from fracopt.base.parallel import on_root, shared_errors
from fracopt.mesh.cells import chunks, describe, oriented_measure
from fracopt.mesh.connectivity import components
from fracopt.mesh.flat import own_cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.search.locator import Locator
from fracopt.mesh.serial import SerialMesh

# As fractions of a cell's height: a gap that counts as none, and the distance of matching facets.
_CONTACT_GAP, _MATCH_DISTANCE = 1e-6, 1e-3
# The least gap that the search resolves, relative to the coordinates' magnitude.
_RESOLUTION = 1e-13
# The position of a probe between a facet's vertex and its midpoint.
_VERTEX_OFFSET = 0.01
# On a surface or a curve, two cells that enclose a smaller angle cover each other.
_MIN_FOLD_ANGLE = 1e-3


def validate_orientation(domain: GroupedMesh) -> None:
    """Raise if the two cells of a facet lie on the same side of it, as an inverted cell does."""
    cells, nodes = domain.cells, own_cells(domain.mesh)
    tangents = (cells.tangents(chunk, cells.centre) for chunk in chunks(cells.owned))
    normals = np.concatenate([oriented_measure(part)[:, :, 0] for part in tangents], axis=1)
    normals /= np.linalg.norm(normals, axis=0)
    # A cell's facets are oriented outwards and inwards in turn.
    is_reversed = _has_odd_order(nodes, cells.facets) ^ (np.arange(len(cells.facets)) % 2 == 1)
    signs, facets = np.where(is_reversed, -1.0, 1.0), domain.entities(cells.dimension - 1)
    sums = dolfinx.la.vector(domain.mesh.topology.index_map(cells.dimension - 1), len(normals))
    table = sums.array.reshape(-1, len(normals))
    for column, component in zip(table.T, normals, strict=True):
        if component.any():
            column[:] = np.bincount(
                facets.ravel(), (signs * component[:, None]).ravel(), len(table)
            )
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    sums.scatter_forward()
    # The signed unit normals of two neighbours cancel if they are flat, and add up at a fold.
    is_folded = np.einsum("fx,fx->f", table, table) > 4 - _MIN_FOLD_ANGLE**2
    centres = cells.points(cells.owned[is_folded[facets].any(axis=1)], cells.centre)[:, :, 0].T
    if locations := [x for part in domain.comm.allgather(_find_first(centres)) for x in part]:
        raise InputError(
            f"it is tangled near {describe(min(locations))}: an inverted cell overlaps its "
            "neighbour. Repair it or mesh again."
        )


def _has_odd_order(nodes: Indices, facets: Indices) -> Mask:
    """Return whether each facet of each cell is oriented against the order of its node numbers."""
    is_odd = np.zeros((len(nodes), len(facets)), bool)
    for column, corners in zip(is_odd.T, facets, strict=True):
        numbers = list(nodes.T[corners])
        pairs = list(combinations(numbers, 2))
        if len(numbers) == 4:  # a quadrilateral's orientation is that of its two diagonals
            a, b, c, d = numbers
            pairs = [(a, d), (b, c), (np.minimum(a, d), np.minimum(b, c))]
        for first, second in pairs:
            column ^= first > second
    return is_odd


def count_slit_facets(domain: GroupedMesh) -> int:
    """Return the number of facets on slits. Raise if the boundary touches a cell elsewhere.

    Rank 0 gathers the midpoints and node numbers of the exterior facets.
    """
    cells, (cell, facet) = domain.cells, np.nonzero(domain.exterior)
    corners, vertices = (x.transpose(1, 2, 0) for x in domain.boundary_vertices())
    heights = (cells.volumes / cells.diameters ** (cells.dimension - 1))[cell]
    midpoints = np.sort(vertices, axis=1).mean(axis=1)  # its rounding ignores the node order
    gaps = np.maximum(_CONTACT_GAP * heights, _RESOLUTION * np.abs(corners).max(axis=(1, 2)))
    normals = _compute_normals(vertices, midpoints - corners.mean(axis=1))
    # Probes just outside each facet, at its midpoint and near its vertices.
    near_vertices = _compute_probe_weights(vertices.shape[1]) @ (vertices - midpoints[:, None])
    offsets = np.pad(near_vertices, ((0, 0), (1, 0), (0, 0))) + (gaps[:, None] * normals)[:, None]
    probes = midpoints[:, None] + offsets
    distances = _measure_distances(domain, probes.reshape(-1, 3)).reshape(probes.shape[:2])
    is_covered = (distances.min(axis=1) < 0.1 * gaps) & (gaps < _MATCH_DISTANCE * heights)
    nodes = own_cells(domain.mesh)[cell[:, None], cells.facets[facet]]
    parts = domain.comm.gather((midpoints, nodes, heights, is_covered)) or []
    return on_root(
        domain.comm, lambda: _match_slits(*map(np.concatenate, zip(*parts, strict=True)))
    )


def _compute_probe_weights(vertex_count: int) -> Floats:
    """Return a facet's basis near each vertex. A quadrilateral may be warped, so it is bilinear."""
    if vertex_count == 4:
        return np.kron(_compute_probe_weights(2), _compute_probe_weights(2))
    return (1 - _VERTEX_OFFSET) * np.eye(vertex_count) + _VERTEX_OFFSET / vertex_count


def _compute_normals(vertices: Floats, outward: Floats) -> Floats:
    """Return the facets' unit normals within their cells. `outward` points out of each cell."""
    normals = outward
    if vertices.shape[1] > 1:
        tangents = vertices[:, -1] - vertices[:, 0]
        is_edge = vertices.shape[1] == 2
        others = np.cross(outward, tangents) if is_edge else vertices[:, 2] - vertices[:, 1]
        normals = np.cross(tangents, others)
    return (
        normals * (np.sign(np.vecdot(normals, outward)) / np.linalg.norm(normals, axis=1))[:, None]
    )


def _measure_distances(domain: GroupedMesh, points: Floats) -> Floats:
    """Return each point's distance to the mesh, if it is within some rank's bounding box."""
    comm, x = domain.comm, domain.mesh.geometry.x
    margin = 0.1 * _RESOLUTION * np.abs(domain.cells.box).max()
    cells = domain.mesh.geometry.dofmaps[0][domain.cells.owned]
    boxes = comm.allgather((x.min(0, initial=np.inf) - margin, x.max(0, initial=-np.inf) + margin))
    rows = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in boxes]
    queries = from_each(comm, lambda rank: points[rows[rank]])
    received, replies = np.concatenate(queries), np.zeros(0)
    with shared_errors(comm):
        if len(received):
            nearest, basis, _ = Locator(SerialMesh(domain.cells.name, x, cells)).locate(received.T)
            offsets = np.einsum("pc,pcx->px", basis, x[cells[nearest]] - received[:, None])
            replies = np.linalg.norm(offsets, axis=1)
    parts = np.split(replies, np.cumsum([len(query) for query in queries])[:-1])
    distances = np.full(len(points), np.inf)
    for indices, reply in zip(rows, from_each(comm, lambda rank: parts[rank]), strict=True):
        distances[indices] = np.minimum(distances[indices], reply)
    return distances


def _match_slits(midpoints: Floats, nodes: Indices, heights: Floats, is_covered: Mask) -> int:
    """A slit is a connected set of matching pairs of exterior facets that meet at a tip."""
    if not (count := len(midpoints)):
        return 0
    distances, neighbours = KDTree(midpoints).query(midpoints, 2)
    opposite = np.where(neighbours[:, 0] == np.arange(count), neighbours[:, 1], neighbours[:, 0])
    is_touching = is_covered | (distances[:, 1] <= _CONTACT_GAP * heights)
    paired = np.flatnonzero(is_touching & (distances[:, 1] <= _MATCH_DISTANCE * heights))
    is_slit = np.zeros(count, bool)
    if len(paired):
        width = nodes.shape[1]
        nodes = np.unique(nodes, return_inverse=True)[1].reshape(count, width)
        rows = np.arange(count).repeat(width)
        incidence = sparse.csr_array((np.ones(nodes.size, int), (rows, nodes.ravel())))
        # At a tip, a pair shares a vertex in 2D or an edge in 3D that no other exterior facet has.
        shared = incidence[paired] * incidence[opposite[paired]]
        shared_counts, hits = shared.sum(axis=1), (shared @ incidence.T).tocoo()
        facet_counts = np.bincount(hits.row, hits.data == shared_counts[hits.row], len(paired))
        is_tip = (shared_counts >= width / 2) & (facet_counts == 2)
        graph = np.hstack([nodes[paired], nodes[opposite[paired]]])
        first = graph[:, 0].repeat(graph.shape[1])
        labels = components(first, graph.ravel(), int(nodes.max()) + 1)[1][graph[:, 0]]
        is_slit[paired] = np.isin(labels, labels[is_tip])
    if locations := _find_first(midpoints[is_touching & ~is_slit]):
        raise InputError(
            f"its cells overlap or touch near {describe(locations[0])} without sharing their "
            "nodes. In Gmsh, fragment the parts (BooleanFragments) before meshing; elsewhere, "
            "merge the duplicate nodes. To keep parts separate, move them apart."
        )
    return int(is_slit.sum())


def _find_first(points: Floats) -> list[list[float]]:
    """Return the lexicographically first point, if there is any, whatever the points' order."""
    return points[np.lexsort(points.T[::-1])[:1]].tolist()
