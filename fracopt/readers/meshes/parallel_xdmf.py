"""Reads an XDMF mesh or field on all ranks, so that none holds the whole of it.

This needs tables in HDF5 on one set of points, as DOLFINx, meshio and fracopt write them. For any
other file the functions return None, and rank 0 reads it.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.exchange import Route, rows_from_all, share_of
from fracopt.base.machine.shared_file import SharedFile
from fracopt.base.parallel import Comm, anywhere, on_root, shared_errors
from fracopt.mesh.serial import MeshWithFields, SerialMesh
from fracopt.mesh.soundness import refuse_branching_across, require_known_nodes
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.hdf5 import open_hdf5, open_shared, select_rows
from fracopt.readers.meshes import grouping
from fracopt.readers.meshes.cleaning import ONLY_CORNERS, clean
from fracopt.readers.meshes.detection import find_reader
from fracopt.readers.meshes.formats import xdmf
from fracopt.readers.meshes.higher_order import order_nodes
from fracopt.readers.meshes.raw import KINDS, Block, RawMesh, group_rows
from fracopt.readers.paths import find_file

_MIN_CELLS_PER_RANK = 16
# The largest number of consecutive nodes that have the same home rank.
_MAX_STRIDE = 512
_INDEX, _LABEL = "index", "label"


class _Table(NamedTuple):
    path: Path
    name: str
    row_count: int
    is_nodal: bool


def _list_tables(path: Path) -> tuple[Element, dict[Element, _Table]] | None:
    """Return the file's XML, and the table of each DataItem, if it can be read in parallel."""
    # The serial reader reports whatever is wrong with a file.
    with suppress(Exception), ExitStack() as stack:
        if find_reader(path) is not xdmf.read_xdmf:
            return None
        root = xdmf.XdmfFile(path).root
        tables, open_file = {}, cache(lambda file: stack.enter_context(open_hdf5(file)))
        for parent in (e for e in root.iter() if e.tag in ("Topology", "Geometry", "Attribute")):
            (item,) = parent.findall("DataItem")
            file_name, name = (item.text or "").strip().rsplit(":", 1)
            shape = open_file(file := find_file(path, file_name))[name].shape
            is_mixed = parent.tag == "Topology" and xdmf.get_kind(parent)[1] in (None, "polygon")
            is_flat = parent.tag != "Attribute" and len(shape) != 2
            if (
                is_mixed
                or is_flat
                or parent.get(xdmf.POLYNOMIALS)
                or xdmf.find_parent_cells(parent)
            ):
                return None
            is_nodal = parent.tag != "Topology" and parent.get("Center", "Node") == "Node"
            tables[item] = _Table(file, name, shape[0], is_nodal)
        geometries = {tables[item] for item in root.iterfind(".//Geometry/DataItem")}
        return (root, tables) if len(geometries) < 2 and xdmf.list_uniform_grids(root) else None
    return None


class _LocalXdmfFile(xdmf.XdmfFile):
    """Reads this rank's range of rows of every table. Only the constructor is collective."""

    def __init__(
        self, comm: Comm, path: Path, root: Element, tables: dict[Element, _Table]
    ) -> None:
        super().__init__(path, root)
        self._comm, self._tables = comm, tables
        self.files = {p: SharedFile(comm, p) for p in sorted({t.path for t in tables.values()})}
        self.node_count = self._get_table(root, ".//Geometry").row_count if self.sources else 0
        # The nodes of the local cells, once `read_submesh` has restricted the file to those.
        self._nodes: Indices | None = None

    def find_main_topology(self) -> tuple[Element, _Table]:
        """Return the topology that has the most cells of the highest dimension, and its table."""
        topologies = [self.find_element(g, "Topology") for g in xdmf.list_uniform_grids(self.root)]
        tables = {topology: self._get_table(topology, ".") for topology in topologies}
        main = max(tables, key=lambda t: (KINDS[str(xdmf.get_kind(t)[1])][0], tables[t].row_count))
        return main, tables[main]

    def has_field_on_other_cells(self, name: str | None) -> bool:
        main = self.find_main_topology()[1]
        return any(
            name is None or attribute.get("Name", "").lower() == name.lower()
            for grid in self.root.iter("Grid")
            for attribute in grid.findall("Attribute")
            if self._get_cell_table(grid) != main
        )

    def read_submesh(self) -> RawMesh:
        """Return the local cells of the main topology, with only their nodes, and its fields."""
        topology, self._main = self.find_main_topology()
        (block,) = super()._read_blocks(topology)
        require_known_nodes(block.nodes, self.node_count)
        self._nodes, cells = np.unique(block.nodes, return_inverse=True)
        self._cells = replace(block, nodes=cells.reshape(block.nodes.shape))
        return self.read(None)

    def _get_table(self, parent: Element, path: str) -> _Table:
        return self._tables[parent.findall(f"{path}/DataItem")[0]]

    def _get_cell_table(self, grid: Element) -> _Table:
        return self._get_table(self.find_element(grid, "Topology"), ".")

    def _read(self, grids: list[Element], mesh: RawMesh | None, only: str | None = None) -> RawMesh:
        if self._nodes is not None:
            grids = [grid for grid in grids if self._get_cell_table(grid) == self._main]
        return super()._read(grids, mesh, only)

    def _read_blocks(self, topology: Element) -> list[Block]:
        return super()._read_blocks(topology) if self._nodes is None else [self._cells]

    def _read_array(self, item: Element) -> Floats:
        if (table := self._tables.get(item)) is None:  # a list of times
            return super()._read_array(item)
        with open_shared(self.files[table.path]) as file:
            dataset, comm = file[table.name], self._comm
            if self._nodes is None or not table.is_nodal:
                return dataset[share_of(table.row_count, comm.size, comm.rank)]
            return select_rows(
                dataset, self._nodes if table.row_count == self.node_count else self._nodes[:0]
            )


def _open_file(comm: Comm, path: Path, has_mesh: bool = True) -> _LocalXdmfFile | None:
    if comm.size == 1 or (contents := on_root(comm, lambda: _list_tables(path))) is None:
        return None
    file = _LocalXdmfFile(comm, path, *contents)
    with wrap_read_errors(path):
        cell_count = file.find_main_topology()[1].row_count if file.sources else 0
    is_large = cell_count >= _MIN_CELLS_PER_RANK * comm.size or not has_mesh
    return file if is_large and all(data.is_shared for data in file.files.values()) else None


def read_local_field(comm: Comm, path: Path, name: str | None) -> RawMesh | None:
    """Return a range of the cells as a mesh of its own, with the field `name`. Collective."""
    if (file := _open_file(comm, path)) is None or file.has_field_on_other_cells(name):
        return None
    with shared_errors(comm), wrap_read_errors(path):
        raw = file.read_submesh()
        block, is_stepwise = raw.blocks[0], raw.is_stepwise(xdmf.STEPWISE_FIELDS[0])
        has_unknown_order = block.corners.shape != block.nodes.shape and (
            order_nodes(KINDS[block.kind][1], block.corners, block.nodes, raw.points) is None
        )
    is_stepwise = not anywhere(comm, not is_stepwise)
    raw.is_stepwise = lambda field: is_stepwise and field in xdmf.STEPWISE_FIELDS
    return None if anywhere(comm, has_unknown_order) else raw


def read_local_mesh(
    comm: Comm, path: Path, facet_file: Path | None, tags: Sequence[str]
) -> MeshWithFields | None:
    """Return this rank's cells and points, for `distribute`. Collective.

    Each cell goes to the home rank of its lowest node, where its duplicates arrive too. With its
    points and tagged entities, that is a small mesh, which is cleaned as a whole one would be.
    """
    file = _open_file(comm, path)
    tag_file = _open_file(comm, facet_file, has_mesh=False) if file and facet_file else None
    if file is None or (facet_file and tag_file is None):
        return None
    raw = _read_local_rows(comm, file, file.node_count, None)
    dimension = max(block.dimension for block in raw.blocks)
    if tag_file:
        tag_mesh = _read_local_rows(comm, tag_file, tag_file.node_count or file.node_count, raw)
        if anywhere(comm, not np.array_equal(tag_mesh.points, raw.points, equal_nan=True)):
            return None
        raw.blocks += [block for block in tag_mesh.blocks if block.fields]
    cell_blocks = [block for block in raw.blocks if block.dimension >= dimension]
    lower_dimensions = {block.dimension for block in raw.blocks if block.dimension < dimension - 1}
    with wrap_read_errors(path):
        labeled = _select_labels(comm, raw, dimension, tags)
    if (
        labeled is None
        or len({block.kind for block in cell_blocks}) > 1
        or len(lower_dimensions) > 1
    ):
        return None
    if (local := _Router(comm, file.node_count).build_submesh(labeled, dimension)) is None:
        return None
    with shared_errors(comm), wrap_read_errors(path):
        cleaned = clean(local)
    mesh, nodes = cleaned.mesh, cleaned.node_fields[_INDEX]
    with wrap_read_errors(path):
        refuse_branching_across(comm, mesh, nodes)
    for groups in vars(mesh.groups).values():  # every rank must have every group
        dtypes = comm.allgather({number: bits.dtype for number, bits in groups.members.items()})
        empty = {n: np.zeros(len(mesh.cells), t) for part in dtypes for n, t in part.items()}
        groups.members = dict(sorted((empty | groups.members).items()))
    points = raw.points[:, : comm.allreduce(mesh.points.shape[1], MPI.MAX)].astype(float)
    notes = [ONLY_CORNERS] * any(block.corners.shape != block.nodes.shape for block in cell_blocks)
    notes += dict.fromkeys(note for part in comm.allgather(cleaned.notes) for note in part)
    mesh = SerialMesh(mesh.cell_type, points, nodes[mesh.cells], mesh.groups)
    return MeshWithFields(mesh, {}, {}, notes=notes)


def _read_local_rows(
    comm: Comm, file: xdmf.XdmfFile, node_count: int, mesh: RawMesh | None
) -> RawMesh:
    with shared_errors(comm), wrap_read_errors(file.path):
        raw = file.read(mesh)
        for block in raw.blocks:
            require_known_nodes(block.nodes, node_count)
    return raw


def _select_labels(comm: Comm, raw: RawMesh, top: int, tags: Sequence[str]) -> RawMesh | None:
    """Keep only the corners and the labels. Return None if a dimension has several label arrays."""

    def gather_unique(values: Floats) -> Floats:
        """Return enough of an array's global values to tell whether they are labels."""
        is_column, limit = values.size == len(values), grouping.MAX_GROUP_COUNT + 1
        local = np.unique(values)[-limit:] if is_column else [np.nan]
        return np.unique(np.concatenate(comm.allgather(local)))

    labeled = RawMesh(raw.points, [])
    arrays = list(dict.fromkeys(name for block in raw.blocks for name in block.fields))
    requested = [grouping.resolve_array_name(name, arrays) for name in tags]
    for dimension in sorted({block.dimension for block in raw.blocks}):
        blocks = [block for block in raw.blocks if block.dimension == dimension]
        samples = [
            replace(b, fields={n: gather_unique(v) for n, v in b.fields.items()}) for b in blocks
        ]
        names, error = grouping.select_label_arrays(samples, requested)
        if len(names) > 1:
            return None
        labeled.group_errors[dimension] = {None: error} if error else {}
        for block in blocks:
            has_labels = names and names[0] in block.fields
            labels = {_LABEL: block.fields[names[0]].ravel()} if has_labels else {}
            if labels or dimension == top:
                corners = block.nodes[:, : len(KINDS[block.kind][2])]
                labeled.blocks.append(Block(block.kind, corners, fields=labels))
    return labeled


class _Router:
    """Sends the rows of blocks to other ranks by their lowest node. All is collective."""

    def __init__(self, comm: Comm, node_count: int) -> None:
        self._comm = comm
        self._stride = int(np.clip(node_count // (16 * comm.size), 1, _MAX_STRIDE))

    def build_submesh(self, raw: RawMesh, top: int) -> RawMesh | None:
        """Return the cells whose home is this rank, or None if some rank has none."""
        blocks = [
            _send_rows(b, self._route_home(b.nodes.min(axis=1)), slice(None)) for b in raw.blocks
        ]
        cell_blocks = [block for block in blocks if block.dimension == top]
        cells = Block(cell_blocks[0].kind, np.vstack([block.nodes for block in cell_blocks]))
        if anywhere(self._comm, not len(nodes := np.unique(cells.nodes))):
            return None
        points = rows_from_all(self._comm, len(raw.points), nodes)(raw.points)
        local = replace(raw, points=points, blocks=[], fields={_INDEX: nodes})
        for block in blocks:
            if block.dimension < top:
                block, unmatched = self._send_to_cells(block, cells, nodes)
                local.group_errors[block.dimension] |= dict.fromkeys(unmatched, grouping.UNMATCHED)
            groups = group_rows(block.fields[_LABEL]) if block.fields else {}
            local.blocks.append(Block(block.kind, np.searchsorted(nodes, block.nodes), groups))
        return local

    def _route_home(self, nodes: Indices) -> Route:
        return Route(self._comm, nodes // self._stride % self._comm.size)

    def _send_to_cells(self, block: Block, cells: Block, nodes: Indices) -> tuple[Block, list[int]]:
        """Return the rows that are entities of the local `cells`, and all unmatched labels."""
        comm, lowest, requests = self._comm, block.nodes.min(axis=1), self._route_home(nodes)
        requested = requests.send(nodes)
        order = np.argsort(requested)
        start, end = (np.searchsorted(requested[order], lowest, side) for side in ("left", "right"))
        rows = np.arange(len(lowest)).repeat(end - start)
        positions = start[rows] + np.arange(len(rows)) - np.searchsorted(rows, rows)
        route = Route(comm, requests.sources[order[positions]])
        received = _send_rows(block, route, rows)
        is_matched = np.zeros(len(received.nodes), bool)
        if len(is_matched):
            corners = cells.corners[np.isin(cells.nodes, received.nodes).any(axis=1)]
            entities = grouping.match_entities(
                KINDS[cells.kind][1], corners, block.dimension, [received]
            )
            is_matched = entities.is_in_mesh[entities.of_rows[0]]
        unmatched = np.unique(np.delete(block.fields[_LABEL], rows[route.reply(is_matched)]))
        labels = {_LABEL: received.fields[_LABEL][is_matched]}
        all_unmatched = sorted({int(label) for part in comm.allgather(unmatched) for label in part})
        return Block(block.kind, received.nodes[is_matched], fields=labels), all_unmatched


def _send_rows(block: Block, route: Route, rows: Indices | slice) -> Block:
    fields = {name: route.send(values[rows]) for name, values in block.fields.items()}
    return Block(block.kind, route.send(block.nodes[rows]), fields=fields)
