"""Finds a mesh file's physical groups, stored as such or as an array of integer tags."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.checks import suggest
from fracopt.base.errors import InputError
from fracopt.mesh.groups.members import Groups, MeshGroups, add_lower, pack, pieces
from fracopt.mesh.soundness import distinct, facets_of, refuse_branching
from fracopt.readers.meshes.raw import NODE_SETS, Block, RawMesh, group_rows

_DEFAULT_ARRAYS = ("gmsh:physical", "cellentityids", "medit:ref", "name_to_read", "materialids")
_INTERNAL_PREFIXES = ("gmsh:", "vtk", "global")
MAX_GROUP_COUNT = 1000
UNMATCHED = (
    "Some elements of the group are no facets, edges or vertices of the mesh's cells. In Gmsh, "
    "embed them or apply BooleanFragments before meshing, or take them out of the group."
)


@dataclass
class Entities:
    """Blocks of one dimension, with the entity indices of their rows and of the mesh's cells."""

    blocks: list[Block]
    of_rows: list[Indices]
    of_cells: Indices
    count: int

    @cached_property
    def is_in_mesh(self) -> Mask:
        return np.bincount(self.of_cells.ravel(), minlength=self.count) > 0


def match_entities(cell_type: str, cells: Indices, dimension: int, blocks: list[Block]) -> Entities:
    """Number the cells' entities of a lower `dimension`, together with the rows of `blocks`."""
    corners = np.array(basix.topology(basix.CellType[cell_type])[dimension])
    width = corners.shape[1]
    tables = [cells[:, corners].reshape(-1, width)]
    for block in blocks:  # a row of another shape becomes one that matches no entity
        has_width = block.nodes.shape[1] == width
        tables.append(block.nodes if has_width else np.zeros((len(block.nodes), width), np.int64))
    first, entities = distinct(np.concatenate(tables))
    of_cells, *of_rows = np.split(entities, np.cumsum([len(table) for table in tables])[:-1])
    return Entities(blocks, of_rows, of_cells.reshape(len(cells), -1), len(first))


def find_groups(
    raw: RawMesh,
    cell_type: str,
    cells: Indices,
    top: Entities,
    lower: dict[int, list[Block]],
    tags: Sequence[str],
) -> MeshGroups:
    """`tags` are the names of the label arrays, if the user has selected any."""
    arrays = list(dict.fromkeys(name for block in raw.blocks for name in block.fields))
    requested, dimension = [resolve_array_name(name, arrays) for name in tags], raw.dimension
    facets = match_entities(cell_type, cells, dimension - 1, lower.get(dimension - 1, []))
    cells_at_facet = np.bincount(facets.of_cells.ravel())[facets.of_cells]
    refuse_branching(facets_of(cell_type, cells), cells_at_facet.ravel(), raw.points)
    groups = MeshGroups(
        _build_groups(raw, top, dimension, requested),
        _build_groups(raw, facets, dimension - 1, requested),
    )
    shapes = pieces(cell_type)
    for low in range(dimension - 1):
        if any(block.groups or block.fields for block in lower.get(low, [])):
            entities = match_entities(cell_type, cells, low, lower[low])
            new = _build_groups(raw, entities, low, requested)
            shift = int((shapes.sum(axis=1) <= low).sum())
            new.members = {n: bits.astype(np.uint32) << shift for n, bits in new.members.items()}
            add_lower(groups.points, new)
            groups.points.doubts |= new.doubts
        groups.points.doubts |= raw.group_errors.get(low, {})
    node_sets = {
        number: _pack_node_set(shapes, cells, cells_at_facet == 1, nodes, len(raw.points))
        for number, nodes in raw.node_sets.items()
    }
    add_lower(groups.points, Groups(node_sets, raw.names.get(NODE_SETS, {})))
    return groups


def match_names(name: str, names: list[str]) -> list[str]:
    """Return the exact match, or else all that differ only in letter case."""
    return [name] if name in names else [n for n in names if n.lower() == name.lower()]


def resolve_array_name(name: str, arrays: list[str]) -> str:
    if len(matches := match_names(name, arrays)) != 1:
        hint = suggest(name, arrays) if arrays else "It has none."
        raise InputError(f"it has no array of cells called {name!r}, for mesh.tags. {hint}")
    return matches[0]


def _build_groups(raw: RawMesh, entities: Entities, dimension: int, requested: list[str]) -> Groups:
    groups, blocks = Groups(), entities.blocks
    arrays, error = select_label_arrays(blocks, requested)
    if error:
        groups.doubts[None] = error
    labelings = [
        [group_rows(b.fields[name].ravel()) if name in b.fields else {} for b in blocks]
        for name in arrays
    ]
    for labeling in labelings or [[block.groups for block in blocks]]:
        for number in sorted({number for block_groups in labeling for number in block_groups}):
            is_member = np.zeros(entities.count, bool)
            for indices, block_groups in zip(entities.of_rows, labeling, strict=True):
                is_member[indices[block_groups.get(number, [])]] = True
            bits = pack(is_member[entities.of_cells])
            if not np.array_equal(groups.members.setdefault(number, bits), bits):
                groups.doubts[number] = _format_choice(arrays)
            if number in groups.doubts or not bits.any():
                del groups.members[number]
            if not entities.is_in_mesh[is_member].all():
                groups.doubts[number] = UNMATCHED
    names = raw.names.get(dimension, {})
    groups.names = {name: number for name, number in names.items() if number in groups.members}
    for name, number in names.items():
        if number in groups.doubts:
            groups.doubts[name] = groups.doubts[number]
    groups.doubts |= raw.group_errors.get(dimension, {})
    return groups


def select_label_arrays(blocks: list[Block], requested: list[str]) -> tuple[list[str], str | None]:
    """Return the names of the arrays that define groups, or the reason why there are none."""
    columns: dict[str, list[Floats]] = {}
    for block in blocks:
        for name, values in block.fields.items():
            columns.setdefault(name, []).append(values)
    usable = [name for name, parts in columns.items() if _is_label_array(np.concatenate(parts))]
    rule = f"one whole number a cell, and at most {MAX_GROUP_COUNT} different ones"
    if selected := [name for name in requested if name in columns]:
        if invalid := [name for name in selected if name not in usable]:
            raise InputError(f"its array {invalid[0]!r} must hold {rule}, to serve as mesh.tags.")
        return selected, None
    if any(block.groups for block in blocks):
        return [], None
    if defaults := [name for name in usable if name.lower() in _DEFAULT_ARRAYS]:
        return defaults[:1], None
    candidates = [name for name in columns if not name.lower().startswith(_INTERNAL_PREFIXES)]
    usable = [name for name in usable if name in candidates]
    # Arrays on separate blocks conflict only in the numbers that they share.
    if any(sum(name in block.fields for name in usable) > 1 for block in blocks):
        return [], _format_choice(usable)
    if candidates and not usable:
        return [], f"Its file's array {candidates[0]!r} holds no tags: those are {rule}."
    return usable, None


def _is_label_array(values: Floats) -> bool:
    is_column = values.dtype.kind in "biuf" and values.size == len(values)
    is_integral = is_column and (values == np.rint(values)).all() and np.isfinite(values).all()
    return bool(is_integral and len(np.unique(values)) <= MAX_GROUP_COUNT)


def _format_choice(arrays: list[str]) -> str:
    names = ", ".join(map(repr, arrays))
    return f"Its file has the sets of tags {names}. Choose one with mesh.tags."


def _pack_node_set(
    shapes: Mask, cells: Indices, is_exterior: Mask, nodes: Indices, node_count: int
) -> Indices:
    """A node set selects the exterior facets that it spans, and edges that touch none of those."""
    is_member, is_on_facet = np.zeros((2, node_count), bool)
    is_member[nodes] = True
    is_spanned, facets = ~is_member[cells] @ shapes.T == 0, slice(-is_exterior.shape[1], None)
    is_selected = is_spanned[:, facets] & is_exterior
    is_on_facet[cells[is_selected @ shapes[facets]]] = True
    # An edge or a face between nodes of the selected facets may cut across a corner.
    is_spanned &= (~is_on_facet[cells] @ shapes.T) | (shapes.sum(axis=1) == 1)
    is_spanned[:, facets] |= is_selected
    return pack(is_spanned).astype(np.uint32)
