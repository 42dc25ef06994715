"""The shape of cells of a higher order, and fields on them, as a polynomial on each cell.

Formats order the further nodes in many ways, so each is identified by its position.
"""

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.polynomials import equispaced_element, lagrange, lagrange_with
from fracopt.readers.meshes.raw import KINDS, Block, RawMesh

_SAMPLE_SIZE = 200
# The name of the coordinates among a block's polynomials.
SHAPE = "the shape of the cells"


def order_nodes(cell_type: str, corners: Indices, nodes: Indices, points: Floats) -> Indices | None:
    """Return each cell's nodes in Basix's order, unless some are lacking or far off."""
    element = equispaced_element(cell_type, nodes.shape[1])
    if element is None:
        return None
    return _match_nodes(cell_type, element.points, corners, nodes, points)


def compute_shapes(
    cell_type: str, corners: Indices, nodes: Indices, points: Floats
) -> Floats | None:
    """Return each cell's coordinates at equispaced points, unless its nodes cannot be matched."""
    if (order := order_nodes(cell_type, corners, nodes, points)) is not None:
        return points[order]
    # A serendipity cell has nodes on its edges alone. Each edge's bulge fades across the cell.
    reference, size = lagrange(cell_type, 2).points, corners.shape[1]
    middles = reference[size : size + len(basix.topology(basix.CellType[cell_type])[1])]
    if nodes.shape[1] != size + len(middles):
        return None
    if (order := _match_nodes(cell_type, middles, corners, nodes, points)) is None:
        return None
    straight = lagrange(cell_type, 1).basis(reference) @ points[corners]
    x = reference[:, None]
    weights = np.where(middles == 0.5, 4 * x * (1 - x), 1 - np.abs(x - middles)).prod(axis=2)
    return straight + weights @ (points[order] - straight[:, size : size + len(middles)])


def merge_subcells(subdivided: RawMesh, nodes: Indices) -> RawMesh:
    """Turn fracopt's sub-cells back into the cells that have these `nodes`, with polynomials."""
    (block,) = subdivided.blocks
    corners, sub_cell_count = KINDS[block.kind][2], len(block.nodes) // len(nodes)
    nodal = {name: values.ravel() for name, values in subdivided.fields.items()} | {
        SHAPE: subdivided.points
    }
    polynomials = {name: to_equispaced(block.kind, values[nodes]) for name, values in nodal.items()}
    fields = {name: values[::sub_cell_count] for name, values in block.fields.items()}
    parents = Block(block.kind, nodes[:, corners], {}, fields, polynomials | block.polynomials)
    return RawMesh(subdivided.points, [parents])


def to_equispaced(kind: str, values: Floats) -> Floats:
    """Convert each cell's values from the nodes of DOLFINx's default element."""
    cell_type, node_count = KINDS[kind][1], values.shape[1]
    points = equispaced_element(cell_type, node_count).points
    table = lagrange_with(cell_type, node_count).basis(points)
    return np.einsum("pn,cn...->cp...", table, values, optimize=True)


def _match_nodes(
    cell_type: str, reference: Floats, corners: Indices, nodes: Indices, points: Floats
) -> Indices | None:
    shapes, stride = lagrange(cell_type, 1).basis(reference), len(nodes) // _SAMPLE_SIZE + 1
    expected, actual = shapes @ points[corners[::stride]], points[nodes[::stride]]
    distances = np.linalg.norm(expected[:, :, None] - actual[:, None], axis=3)
    order = np.median(distances, axis=0).argmin(axis=1)
    return nodes[:, order] if len(set(order)) == len(order) else None
