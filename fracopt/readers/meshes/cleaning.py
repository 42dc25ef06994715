"""Reduces a mesh file's contents to one cell type, without repeated cells or unused nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.mesh.cells import CELL_TYPES
from fracopt.mesh.polynomials import SIMPLICES
from fracopt.mesh.serial import MeshWithFields, SerialMesh
from fracopt.mesh.soundness import distinct, require_known_nodes, require_nodes
from fracopt.readers.errors import reject
from fracopt.readers.meshes.grouping import Entities, find_groups
from fracopt.readers.meshes.higher_order import SHAPE, compute_shapes, order_nodes
from fracopt.readers.meshes.raw import KINDS, Block, RawMesh

ONLY_CORNERS = "it has higher-order cells. Only their corners are used."
_CORNER_VALUES = "only the values at the corners of its higher-order cells are used."


def clean(raw: RawMesh, tags: Sequence[str] = (), curved: bool = False) -> MeshWithFields:
    """If `curved`, cells of a higher order keep their shape where that can be found."""
    notes: list[str] = []
    field_notes: list[str] = []
    by_dimension: dict[int, list[Block]] = {}
    for block in (block for block in raw.blocks if len(block.nodes)):
        require_known_nodes(block.nodes, len(raw.points))
        by_dimension.setdefault(block.dimension, []).append(block)
    dimension = max(by_dimension, default=0)
    if not dimension:
        raise InputError("it has no cells. In Gmsh, put the surface or volume in a physical group.")
    top_blocks = by_dimension.pop(dimension)
    cell_type = _select_cell_type(top_blocks, notes)
    node_fields = {n: v for n, v in raw.fields.items() if len(v) == len(raw.points)}
    blocks = []
    for block in top_blocks:
        corners, has_type = _keep_corners(block), KINDS[block.kind][1] == cell_type
        if corners.nodes.shape != block.nodes.shape:
            notes.append(ONLY_CORNERS)
            order = order_nodes(cell_type, corners.nodes, block.nodes, raw.points)
            if order is None or not has_type:
                field_notes.append(_CORNER_VALUES)
            else:
                scalars = {n: v.ravel() for n, v in node_fields.items() if v.size == len(v)}
                nodal = {name: values[order] for name, values in scalars.items()}
                corners.polynomials = corners.polynomials | nodal
            if curved and has_type:
                shapes = compute_shapes(cell_type, corners.nodes, block.nodes, raw.points)
                if shapes is not None:
                    corners.polynomials = corners.polynomials | {SHAPE: shapes}
        blocks += [corners] if has_type else _split_quads(corners, raw.points)

    all_cells = np.concatenate([block.nodes for block in blocks])
    require_nodes(all_cells, raw.points)
    # Gmsh 2.2 repeats a cell for each of its groups, and XDMF repeats it for its tags.
    first, cell_of_row = distinct(all_cells)
    cells = all_cells[first]
    rows = np.split(cell_of_row, np.cumsum([len(block.nodes) for block in blocks])[:-1])
    top = Entities(blocks, rows, np.arange(len(cells))[:, None], len(cells))
    lower = {low: [_keep_corners(b) for b in part] for low, part in by_dimension.items()}
    groups = find_groups(raw, cell_type, cells, top, lower, tags)

    is_used = np.bincount(cells.ravel(), minlength=len(raw.points)) > 0
    used, renumbered = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[cells]
    points = _trim_coordinates(raw.points[used], dimension)
    if dimension == 1 and np.ptp(points[:, 1:], axis=0).any():
        notes.append("its cells are lines, so the problem is solved on a curve.")
    mesh = SerialMesh(cell_type, points, renumbered, groups)
    polynomials = _merge_polynomials(top, cells, node_fields, field_notes)
    shapes = polynomials.pop(SHAPE, None)
    if shapes is not None and np.isfinite(shapes).all():
        notes = [note for note in notes if note != ONLY_CORNERS]
    else:
        shapes = None
    at_nodes = {n: values[used] for n, values in node_fields.items() if n not in polynomials}
    at_cells = _merge_fields([block.fields for block in blocks], rows, len(cells))
    notes, field_notes = list(dict.fromkeys(notes)), list(dict.fromkeys(field_notes))
    return MeshWithFields(mesh, at_nodes, at_cells, polynomials, notes, field_notes, shapes)


def _select_cell_type(blocks: list[Block], notes: list[str]) -> str:
    types = {KINDS[block.kind][1] for block in blocks}
    if types == {"triangle", "quadrilateral"}:
        notes.append("it mixes triangles and quadrilaterals. Each quadrilateral is split in two.")
        return "triangle"
    if len(types) > 1 or not types <= set(CELL_TYPES):
        raise reject(
            f"it has {'mixed ' if len(types) > 1 else ''}cells of type {', '.join(sorted(types))}",
            "Mesh it with only triangles, quadrilaterals, tetrahedra or hexahedra, or apply "
            "ParaView's Tetrahedralize.",
        )
    return types.pop()


def _keep_corners(block: Block) -> Block:
    """Return a block with the corners in DOLFINx's order."""
    kind = "pixel" if block.kind == "quad" else block.kind
    return replace(block, kind=kind, nodes=block.corners)


def _split_quads(block: Block, points: Floats) -> list[Block]:
    """Split along the diagonal from corner 0, unless that lies outside a non-convex cell."""
    x = points[block.nodes] - points[block.nodes[:, :1]]
    x = np.pad(x, ((0, 0), (0, 0), (0, 3 - x.shape[2])))
    is_outside = np.vecdot(np.cross(x[:, 1], x[:, 3]), np.cross(x[:, 3], x[:, 2])) <= 0
    quads = np.where(is_outside[:, None], block.nodes[:, [1, 3, 0, 2]], block.nodes)
    halves = (quads[:, corners] for corners in SIMPLICES["quadrilateral"])
    return [Block("triangle", nodes, block.groups, block.fields) for nodes in halves]


def _merge_fields(
    tables: list[dict[str, Floats]], rows: list[Indices], count: int
) -> dict[str, Floats]:
    """A cell that no block has a value for gets NaN."""
    fields: dict[str, Floats] = {}
    for table, cells in zip(tables, rows, strict=True):
        for name, values in table.items():
            if name not in fields:
                fields[name] = np.full((count, *values.shape[1:]), np.nan)
            has_value = ~np.isnan(values).reshape(len(values), -1).all(axis=1)
            fields[name][cells[has_value]] = values[has_value]
    return fields


def _merge_polynomials(
    top: Entities, cells: Indices, node_fields: dict[str, Floats], field_notes: list[str]
) -> dict[str, Floats]:
    """A nodal field stays one unless its polynomials, of one degree, cover every cell."""
    tables = [
        block.polynomials if np.array_equal(block.nodes, cells[rows]) else {}
        for block, rows in zip(top.blocks, top.of_rows, strict=True)
    ]
    polynomials = {}
    for name in dict.fromkeys(name for block in top.blocks for name in block.polynomials):
        parts = [{name: table[name]} if name in table else {} for table in tables]
        if len({table[name].shape[1] for table in parts if table}) == 1:
            values = _merge_fields(parts, top.of_rows, len(cells))[name]
            if name not in node_fields or not np.isnan(values).any():
                polynomials[name] = values
                continue
        field_notes.append(_CORNER_VALUES)
    return polynomials


def _trim_coordinates(points: Floats, dimension: int) -> Floats:
    """Drop trailing coordinates that are 0. A mesh in any other plane keeps all three."""
    points = np.asarray(points, float)
    if not np.isfinite(points).all():
        raise InputError("a node's coordinates are not finite.")
    if points.shape[1] < dimension:
        raise InputError(f"its cells have {dimension} dimensions, but its nodes have fewer.")
    extent = np.ptp(points, axis=0).max()
    while points.shape[1] > dimension and np.abs(points[:, -1]).max() <= 1e-14 * extent:
        points = points[:, :-1]
    return points
