"""Gmsh's formats 2.2, 4.1 and 4.2, as text or binary, with their groups, data and periodicity.

Gmsh's own library is not used, because it runs scripts that it finds in or beside a file.
"""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.mesh.serial import PeriodicLink
from fracopt.readers.errors import reject
from fracopt.readers.meshes.raw import (
    Block,
    Numbering,
    RawMesh,
    group_rows,
    set_cell_field,
    split_runs,
)
from fracopt.readers.text import decode, numbers_in, read_bytes

# By kind, Gmsh's element type codes with their node counts.
_CODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 16: 8, 10: 9, 39: 12, 36: 16, 40: 16, 37: 25, 41: 20, 38: 36},
    "tetra": {4: 4, 11: 10, 137: 16, 29: 20, 32: 22, 30: 35, 33: 28, 31: 56},
    "hexahedron": {5: 8, 17: 20, 12: 27, 99: 32, 92: 64, 100: 44, 93: 125, 101: 56, 94: 216},
    "wedge": {6: 6, 18: 15, 13: 18, 90: 40},
    "pyramid": {7: 5, 19: 13, 14: 14, 118: 30},
}
_TYPES = {code: (kind, count) for kind, codes in _CODES.items() for code, count in codes.items()}
_ENTITY_NAMES = ("point", "curve", "surface", "volume")
_SECTION_START = re.compile(rb"\s*\$(\w+)[ \t]*\r?\n")


class _DataSection(NamedTuple):
    """A $NodeData or $ElementData section. A step may have several, one for each partition."""

    at_nodes: bool
    name: str
    step: int
    time: float
    tags: Indices
    values: Floats


class _Stream:
    """Reads numbers from a section. `byte_order` is "<" or ">", or None for text."""

    def __init__(self, body: bytes, byte_order: str | None, size_bytes: str = "8") -> None:
        self._body, self._position, self._byte_order = body, 0, byte_order
        self._words = None if byte_order else numbers_in(body)
        self._size_type = f"u{size_bytes}"

    def read(self, kind: str, count: int) -> Any:
        """`kind` is "i4", "f8" or "size". Integers are returned as int64."""
        start = self._position
        if self._words is not None:
            values, self._position = self._words[start : start + count], start + count
        else:
            dtype = np.dtype(f"{self._byte_order}{self._size_type if kind == 'size' else kind}")
            self._position += count * dtype.itemsize
            chunk = self._body[start : self._position]
            values = np.frombuffer(chunk, dtype, len(chunk) // dtype.itemsize)
        if len(values) != count:
            raise InputError("it is truncated or damaged: a section is shorter than it says.")
        return values.astype(float if kind == "f8" else np.int64)

    def read_size(self) -> int:
        return int(self.read("size", 1)[0])

    def read_list(self, kind: str, width: int = 1) -> Any:
        """Read a count, and then that many entries of `width` numbers."""
        return self.read(kind, width * self.read_size())

    def read_integers(self) -> Indices:
        """Read a whole section of 32-bit integers."""
        return self.read("i4", len(self._body) // 4 if self._words is None else len(self._words))

    def read_records(self, count: int, width: int) -> tuple[Indices, Floats]:
        """Read a whole section of rows that have a tag and `width` real numbers."""
        if self._words is not None:
            table = self.read("f8", count * (1 + width)).reshape(count, 1 + width)
            return table[:, 0].astype(np.int64), table[:, 1:]
        record = [("tag", f"{self._byte_order}i4"), ("values", f"{self._byte_order}f8", (width,))]
        table = np.frombuffer(self._body, record, count)
        return table["tag"].astype(np.int64), table["values"].astype(float)


def read_gmsh(path: Path) -> RawMesh:
    return _File(_split_sections(read_bytes(path).removeprefix(codecs.BOM_UTF8))).read_mesh()


def _split_sections(data: bytes) -> defaultdict[str, list[bytes]]:
    """Return the bodies of the sections by name. Any section may be repeated."""
    sections, position = defaultdict(list), 0
    while start := _SECTION_START.match(data, position):
        name, terminator = start[1].decode(), b"$End" + start[1]
        if (end := data.find(terminator, start.end())) < 0:
            raise InputError(f"it is truncated: the section ${name} has no end.")
        sections[name].append(data[start.end() : end])
        position = end + len(terminator)
    if data[position:].strip(b" \t\r\n\x1a\0").startswith(b"$"):
        raise InputError("it is truncated: its last section breaks off.")
    return sections


def _get_element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise reject(f"it has elements of Gmsh's type {code}", "Mesh it with order 5 or less.")
    return _TYPES[code]


class _File:
    def __init__(self, sections: defaultdict[str, list[bytes]]) -> None:
        self._sections = sections
        if sections["ParametricNodes"]:
            raise InputError("it has parametric nodes. Save it in format 4.1, or without those.")
        if sections["Polytopes"]:
            raise InputError("it has polygons or polyhedra. Mesh it with triangles or tetrahedra.")
        for name in ("MeshFormat", "Nodes", "Elements"):
            if not sections[name]:
                raise InputError(
                    f"it has no ${name} section. It is truncated, was never meshed, or holds "
                    "data that was saved without its mesh."
                )
        header, _, one = sections["MeshFormat"][0].partition(b"\n")
        version, file_type, size_bytes = header.decode("latin-1").split()[:3]
        self._version = float(version)
        if not (2 <= self._version < 3 or self._version in (4.1, 4.2)):
            raise InputError(f"it is in Gmsh's format {version}. Save it in format 4.1 or 4.2.")
        self._byte_order = None if file_type == "0" else "<" if one.startswith(b"\1") else ">"
        self._open = partial(_Stream, byte_order=self._byte_order, size_bytes=size_bytes)
        # By an entity's dimension and tag, its physical groups and its partitions.
        self._groups: dict[tuple[int, int], list[int]] = {}
        self._partitions: dict[tuple[int, int], list[int]] = {}
        self._saved_entities: set[tuple[int, int]] = set()

    def read_mesh(self) -> RawMesh:
        for name in ("Entities", "PartitionedEntities") if self._version > 4 else ():
            for body in self._sections[name]:
                self._read_entities(self._open(body), name != "Entities")
        parts = [part for body in self._sections["Nodes"] for part in self._iter_nodes(body)]
        tags, points = map(np.concatenate, zip(*parts, strict=True))
        nodes = Numbering(tags, "a node")
        if (points[nodes.find_rows(tags)] != points).any() and np.isfinite(points).all():
            raise InputError("it holds several different meshes. Save each in its own file.")
        iter_elements = self._iter_elements if self._version > 4 else self._iter_msh2_elements
        elements = [part for body in self._sections["Elements"] for part in iter_elements(body)]
        raw = RawMesh(points, [block for _, block in elements])
        for block in raw.blocks:
            block.nodes = nodes.find_rows(block.nodes)
        names = decode(b"\n".join(self._sections["PhysicalNames"]))
        for dimension, number, name in re.findall(r'(\d)[ \t]+(-?\d+)[ \t]+"(.*)"', names):
            raw.names.setdefault(int(dimension), {})[name] = abs(int(number))
        self._add_data(raw, nodes, [tags for tags, _ in elements])
        raw.defect = self._find_unsaved_cells(raw)
        raw.read_periodic_links = lambda: list(self._iter_periodic_links(points, nodes))
        return raw

    def _read_entities(self, stream: _Stream, is_partitioned: bool) -> None:
        if is_partitioned:
            stream.read_size()
            stream.read_list("i4", 2)  # ghost entities
        for dimension, count in enumerate(stream.read("size", 4).tolist()):
            for _ in range(count):
                entity, parent_dimension = (dimension, int(stream.read("i4", 1)[0])), dimension
                if is_partitioned:
                    parent_dimension = int(stream.read("i4", 2)[0])
                    self._partitions[entity] = stream.read_list("i4").tolist()
                stream.read("f8", 6 if dimension else 3)  # the bounding box
                groups = np.abs(stream.read_list("i4")).tolist()
                # The interface between two partitions inherits groups of another dimension.
                self._groups.setdefault(entity, []).extend(groups * (parent_dimension == dimension))
                if dimension:
                    stream.read_list("i4")  # bounding entities
                if dimension and self._version == 4.2:
                    stream.read_list("i4", 2)  # embedded entities

    def _iter_nodes(self, body: bytes) -> Iterator[tuple[Indices, Floats]]:
        if self._version < 3:
            header, table = body.split(b"\n", 1)
            yield self._open(table).read_records(int(header), 3)
            return
        stream = self._open(body)
        for _ in range(stream.read("size", 4)[0]):
            (dimension, _, is_parametric), tags = stream.read("i4", 3), stream.read_list("size")
            width = 3 + dimension * bool(is_parametric)
            yield tags, stream.read("f8", len(tags) * width).reshape(-1, width)[:, :3]

    def _iter_elements(self, body: bytes) -> Iterator[tuple[Indices, Block]]:
        stream = self._open(body)
        for _ in range(stream.read("size", 4)[0]):
            dimension, tag, code = stream.read("i4", 3)
            kind, width = _get_element_type(code)
            table = stream.read_list("size", 1 + width).reshape(-1, 1 + width)
            groups = dict.fromkeys(self._groups.get((dimension, tag), []), np.arange(len(table)))
            self._saved_entities.add((dimension, tag))
            yield table[:, 0], Block(kind, table[:, 1:], groups)

    def _iter_msh2_elements(self, body: bytes) -> Iterator[tuple[Indices, Block]]:
        """A binary record is a run of elements of one type, and a text record is one element."""

        def get_layout(record: Indices) -> tuple[int, list[int]]:
            if self._byte_order:
                return 3 + record[1] * (1 + record[2] + _get_element_type(record[0])[1]), [0, 1, 2]
            return 3 + record[2] + _get_element_type(record[1])[1], [1, 2]

        header, data = body.split(b"\n", 1)
        tables: dict[int, list[Indices]] = {}
        for records in split_runs(self._open(data).read_integers(), get_layout):
            code, label_count = records[0, 0 if self._byte_order else 1], records[0, 2]
            table = records[:, 3:] if self._byte_order else np.delete(records, [1, 2], axis=1)
            table = table.reshape(-1, 1 + label_count + _TYPES[code][1])
            physical = table[:, 1:2] if label_count else 0 * table[:, :1]
            rows = np.hstack([table[:, :1], physical, table[:, 1 + label_count :]])
            tables.setdefault(code, []).append(rows)
        if sum(len(table) for parts in tables.values() for table in parts) != int(header):
            raise InputError("it is truncated or damaged: it has not as many elements as it says.")
        for code, parts in tables.items():
            table = np.concatenate(parts)
            groups = group_rows(np.abs(table[:, 1]))
            groups.pop(0, None)  # 0 means no group
            yield table[:, 0], Block(_TYPES[code][0], table[:, 2:], groups)

    def _add_data(self, raw: RawMesh, nodes: Numbering, element_tags: list[Indices]) -> None:
        elements = Numbering(np.concatenate([np.zeros(0, int), *element_tags]), "an element")
        cell_count = sum(map(len, element_tags))

        def add_field(parts: list[_DataSection], mesh: RawMesh) -> None:
            at_nodes, name = parts[0].at_nodes, parts[0].name
            numbering, row_count = (nodes, len(raw.points)) if at_nodes else (elements, cell_count)
            values = np.full((row_count, parts[0].values.shape[1]), np.nan)
            for part in parts:
                is_saved = numbering.has(part.tags)  # a view also covers entities in no group
                values[numbering.find_rows(part.tags[is_saved])] = part.values[is_saved]
            if at_nodes:
                mesh.fields[name] = values
            else:
                set_cell_field(mesh.blocks, name, values)

        frames: dict[tuple[bool, str, int, float], list[_DataSection]] = {}
        for kind in ("ElementData", "NodeData"):
            sections = [self._read_data(kind == "NodeData", body) for body in self._sections[kind]]
            for data in sorted(sections, key=lambda data: data.step):
                frames.setdefault(data[:4], []).append(data)
        raw.add_series([(p[0].time, p[0].name, partial(add_field, p)) for p in frames.values()])

    def _read_data(self, at_nodes: bool, body: bytes) -> _DataSection:
        headers = []
        for _ in ("strings", "reals", "integers"):
            header, body = body.split(b"\n", 1)
            *entries, body = body.split(b"\n", int(header))
            headers.append(entries)
        name = decode(headers[0][0]).strip().strip('"') if headers[0] else "data"
        time = float(headers[1][0]) if headers[1] else np.nan
        (step, width, count), stream = map(int, headers[2][:3]), self._open(body)
        if self._version < 4.2:
            return _DataSection(at_nodes, name, step, time, *stream.read_records(count, width))
        tags, values = [np.zeros(0, np.int64)], [np.zeros((0, width))]
        for _ in range(stream.read("size", 4)[0]):
            tags.append(stream.read_list("size"))
            values.append(stream.read("f8", len(tags[-1]) * width).reshape(-1, width))
        return _DataSection(at_nodes, name, step, time, np.hstack(tags), np.vstack(values))

    def _iter_periodic_links(self, points: Floats, nodes: Numbering) -> Iterator[PeriodicLink]:
        for body in self._sections["Periodic"]:
            # In format 2.2 the section is always text, and a keyword precedes a transform.
            is_msh2 = self._version < 3
            stream = _Stream(body.replace(b"Affine", b"-1"), None) if is_msh2 else self._open(body)
            for _ in range(stream.read_size()):
                dimension, count = int(stream.read("i4", 3)[0]), stream.read_size()
                transform = None
                if count < 0 or not is_msh2:
                    entries, count = stream.read("f8", 16 if is_msh2 else count), stream.read_size()
                    transform = entries.reshape(4, 4) if len(entries) == 16 else None
                pairs = stream.read("size", 2 * count).reshape(-1, 2)
                targets, sources = points[nodes.find_rows(pairs[nodes.has(pairs).all(axis=1)].T)]
                yield PeriodicLink(dimension, transform, sources, targets)

    def _find_unsaved_cells(self, raw: RawMesh) -> str | None:
        """Gmsh saves only the entities in physical groups, if there are any, or some partitions."""
        top, has_groups = raw.dimension, any(block.groups for block in raw.blocks)
        if (model_dimension := max((entity[0] for entity in self._groups), default=0)) > top:
            name, saved_name = _ENTITY_NAMES[model_dimension], _ENTITY_NAMES[top]
            return (
                f"its model has a {name}, but only {saved_name}s were saved. Mesh it in "
                f"{model_dimension}D and put the {name} in a physical group, or, to solve on the "
                f"{saved_name}s, delete the {name} from the model."
            )
        if self._version < 3 and top == 1 and has_groups and np.ptp(raw.points[:, 1:], 0).any():
            return (
                "it has only curves, and format 2.2 does not record whether they bound a surface. "
                "Put the surface in a physical group, or, to solve on the curves, use format 4.1."
            )
        missing = {number for numbers in self._partitions.values() for number in numbers}
        for entity, numbers in self._partitions.items():
            is_omitted = has_groups and not self._groups[entity]
            if entity[0] == top and (is_omitted or entity in self._saved_entities):
                missing -= set(numbers)
        if missing:
            return f"it lacks its partition {min(missing)}. Save all partitions in one file."
        return None
