"""A mesh file's contents, before anything is cleaned up."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.mesh.serial import PeriodicLink

# Each kind of cell: its dimension, its DOLFINx type, and where that type's corners are.
KINDS = {
    "vertex": (0, "point", [0]),
    "line": (1, "interval", [0, 1]),
    "triangle": (2, "triangle", [0, 1, 2]),
    "quad": (2, "quadrilateral", [0, 1, 3, 2]),
    "pixel": (2, "quadrilateral", [0, 1, 2, 3]),
    "polygon": (2, "polygon", [0]),
    "tetra": (3, "tetrahedron", [0, 1, 2, 3]),
    "hexahedron": (3, "hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    "voxel": (3, "hexahedron", [0, 1, 2, 3, 4, 5, 6, 7]),
    "wedge": (3, "wedge", [0, 1, 2, 3, 4, 5]),
    "pyramid": (3, "pyramid", [0, 1, 3, 2, 4]),
    "polyhedron": (3, "polyhedron", [0]),
}
# The corners of each side, as Abaqus and Exodus both number them.
EDGE_SIDES = {
    "line": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
}
# In place of a dimension, for sets of nodes.
NODE_SETS = -1


@dataclass
class Block:
    """Cells of one of the `KINDS`. Their corners come first.

    Attributes:
        groups: The rows that belong to each group.
        fields: One value a cell.
        polynomials: For each cell, values at Basix's equispaced points of some degree.
    """

    kind: str
    nodes: Indices
    groups: dict[int, Indices] = field(default_factory=dict)
    fields: dict[str, Floats] = field(default_factory=dict)
    polynomials: dict[str, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.kind == "polygon":
            self.kind = {3: "triangle", 4: "quad"}.get(self.nodes.shape[1], "polygon")

    @property
    def dimension(self) -> int:
        return KINDS[self.kind][0]

    @property
    def corners(self) -> Indices:
        """The corner nodes of each cell, in DOLFINx's order."""
        return self.nodes[:, KINDS[self.kind][2]].astype(np.int64, copy=False)

    def extract_sides(self, rows: Indices, sides: Indices, table: dict[str, Any]) -> Block:
        """Return one side of each of the cells `rows`. `table` lists the sides by kind."""
        corners = np.array(table[self.kind])[sides]
        kind = ("vertex", "line", "triangle", "quad")[corners.shape[1] - 1]
        return Block(kind, self.nodes[rows[:, None], corners])


@dataclass
class RawFrame:
    """What a file holds for one time, which is NaN if it does not say. Nothing is read yet.

    Attributes:
        names: Lists its fields.
        read: Gives its mesh, with at least the field of that name.
    """

    time: float
    names: Callable[[], Collection[str]]
    read: Callable[[str], RawMesh]


@dataclass
class RawMesh:
    """Points, with blocks of cells of any dimension.

    Attributes:
        names: By dimension, the number that each group's name stands for.
        fields: Values at the points.
        node_sets: Groups that are given by their nodes, whatever lies between those.
        group_errors: By dimension, why a group cannot be used, by its number or name.
        defect: Why no problem can be solved on the mesh. Its fields can still be read.
        frames: Lists the frames, if the file has a series. The fields here are then the last.
        is_stepwise: Whether a frame of a field holds since the one before.
    """

    points: Floats
    blocks: list[Block]
    names: dict[int, dict[str, int]] = field(default_factory=dict)
    fields: dict[str, Floats] = field(default_factory=dict)
    node_sets: dict[int, Indices] = field(default_factory=dict)
    group_errors: dict[int, dict[int | str | None, str]] = field(default_factory=dict)
    defect: str | None = None
    frames: Callable[[], list[RawFrame]] = list
    is_stepwise: Callable[[str], bool] = field(default=lambda name: False)
    read_periodic_links: Callable[[], list[PeriodicLink]] = list

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def mark_corners(self) -> Mask:
        is_corner = np.zeros(len(self.points), bool)
        for block in self.blocks:
            is_corner[block.corners] = True
        return is_corner

    def copy_geometry(self) -> RawMesh:
        """Return the same points and cells, without groups or fields."""
        return RawMesh(self.points, [Block(block.kind, block.nodes) for block in self.blocks])

    def list_tables(self) -> list[dict[str, Floats]]:
        """Return every dictionary of fields: at the points, and of each block."""
        return [self.fields, *(table for b in self.blocks for table in (b.fields, b.polynomials))]

    def has_mesh_of(self, other: RawMesh) -> bool:
        if [block.kind for block in self.blocks] != [block.kind for block in other.blocks]:
            return False
        arrays, others = ([raw.points, *(b.nodes for b in raw.blocks)] for raw in (self, other))
        return all(a is b or np.array_equal(a, b) for a, b in zip(arrays, others, strict=True))

    def add_series(self, steps: list[tuple[float, str, Callable[[RawMesh], None]]]) -> None:
        """Add each field's last step, and every step as a frame.

        A step has its time, its field's name, and a function that adds that field to a mesh.
        """
        geometry = self.copy_geometry()

        def read_frame(add_field: Callable[[RawMesh], None], name: str) -> RawMesh:
            add_field(mesh := geometry.copy_geometry())
            return mesh

        for add_field in {name: add for _, name, add in steps}.values():
            add_field(self)
        frames = [RawFrame(t, [name].copy, partial(read_frame, add)) for t, name, add in steps]
        self.frames = frames.copy

    def add_group(self, name: str, block: Block | None, rows: Indices) -> None:
        """Add rows of `block`, or nodes if it is None, to a group that has a name but no number."""
        if len(rows):
            number = self.assign_number(name, block.dimension if block else NODE_SETS)
            groups = block.groups if block else self.node_sets
            groups[number] = np.union1d(groups.get(number, rows), rows)

    def assign_number(self, name: str, dimension: int) -> int:
        """Return the number of a name. A new name gets the next one."""
        names = self.names.setdefault(dimension, {})
        return names.setdefault(name, len(names) + 1)


class Numbering:
    """Finds rows by the tags that a file gives them, however large or sparse those are."""

    def __init__(self, tags: Indices, what: str) -> None:
        self._order, self._what = np.argsort(tags, kind="stable"), what
        self._sorted = np.asarray(tags)[self._order]

    def has(self, tags: Indices) -> Mask:
        return np.isin(tags, self._sorted)

    def get_range(self, first: int, last: int) -> Indices:
        start, end = np.searchsorted(self._sorted, [first, last + 1])
        return self._sorted[start:end]

    def find_rows(self, tags: Indices) -> Indices:
        sorted_tags = self._sorted
        if len(sorted_tags) and sorted_tags[-1] - sorted_tags[0] == len(sorted_tags) - 1:
            indices = np.asarray(tags - sorted_tags[0], np.int64)
        else:
            indices = np.searchsorted(sorted_tags, tags)
        indices = np.clip(indices, 0, len(sorted_tags) - 1)
        if np.size(tags) and (not len(sorted_tags) or (sorted_tags[indices] != tags).any()):
            raise InputError(f"it refers to {self._what} that the file does not have.")
        return self._order[indices]


def estimate_roundoff(points: Floats) -> float:
    """Return how far apart two stored copies of one node may lie."""
    epsilon = np.finfo(points.dtype if points.dtype.kind == "f" else float).eps
    return float(8 * epsilon * np.abs(points).max())


def set_cell_field(blocks: list[Block], name: str, values: Floats) -> None:
    """`values` has a row for each cell of each block."""
    ends = np.cumsum([len(block.nodes) for block in blocks])
    if len(values) != ends[-1]:
        raise InputError(f"its array {name!r} has {len(values)} rows, for {ends[-1]} cells.")
    for block, part in zip(blocks, np.split(values, ends[:-1]), strict=True):
        block.fields[name] = part


def group_rows(labels: Indices) -> dict[int, Indices]:
    order = np.argsort(labels, kind="stable")
    numbers, starts = np.unique(labels[order], return_index=True)
    return dict(zip(map(int, numbers), np.split(order, starts)[1:], strict=True))


def split_runs(
    stream: Indices, get_layout: Callable[[Indices], tuple[int, list[int]]]
) -> Iterator[Indices]:
    """Split a stream of records into tables of consecutive ones with the same layout.

    `get_layout` returns the length of a stream's first record, and the columns that determine it.
    """
    while len(stream):
        width, key_columns = get_layout(stream)
        if not 0 < width <= len(stream):
            raise InputError("it is truncated: its list of cells breaks off.")
        table, count = stream[: len(stream) // width * width].reshape(-1, width), 1
        while count < len(table):
            matches = (table[count : 8 * count, key_columns] == table[0, key_columns]).all(axis=1)
            count += len(matches) if matches.all() else int(matches.argmin())
            if not matches.all():
                break
        yield table[:count]
        stream = stream[count * width :]


def check_cells(kind: str | None, nodes: Floats) -> Indices:
    """Check a table of cells. Some programs store their nodes as real numbers."""
    if kind and nodes.ndim == 2 and nodes.shape[1] < len(KINDS[kind][2]):
        raise InputError(f"it gives {nodes.shape[1]} nodes for each cell of the type {kind}.")
    if nodes.dtype.kind == "f" and (nodes != np.rint(nodes)).any():
        raise InputError("the nodes of its cells are not all whole numbers.")
    return nodes.astype(np.int64)
