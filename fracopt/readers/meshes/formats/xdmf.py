"""XDMF files from DOLFINx, legacy FEniCS and meshio, through ElementTree and h5py.

Those programs put tags and functions in grids of their own, or in a second file.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.meshes.higher_order import merge_subcells, to_equispaced
from fracopt.readers.meshes.raw import (
    KINDS,
    Block,
    RawFrame,
    RawMesh,
    check_cells,
    set_cell_field,
    split_runs,
)
from fracopt.readers.paths import find_file
from fracopt.readers.text import numbers_in

_INCLUDE = "{*}include"
_AS_VTU = "In ParaView, save it as VTU."
_PREFIXES = {"polyv": "vertex", "polyl": "line", "polyg": "polygon", "edge": "line"}
_PREFIXES |= {"tri": "triangle", "qua": "quad", "tet": "tetra", "hex": "hexahedron"}
_PREFIXES |= {"wed": "wedge", "pyr": "pyramid"}
# In a mixed topology, each type's kind and nodes. Those with none say how many they have.
_MIXED = {1: ("vertex", 0), 2: ("line", 0), 3: ("polygon", 0), 4: ("triangle", 3), 5: ("quad", 4)}
_MIXED |= {6: ("tetra", 4), 7: ("pyramid", 5), 8: ("wedge", 6), 9: ("hexahedron", 8)}
_MIXED |= {34: ("line", 3), 35: ("quad", 9), 36: ("triangle", 6), 37: ("quad", 8)}
_MIXED |= {38: ("tetra", 10), 39: ("pyramid", 13), 40: ("wedge", 15), 41: ("wedge", 18)}
_MIXED |= {48: ("hexahedron", 20), 49: ("hexahedron", 24), 50: ("hexahedron", 27)}
_MIXED |= {51: ("hexahedron", 64)}
# What fracopt's own series show at the end of the step on which it is constant.
STEPWISE_FIELDS = ("control", "adjoint", "active_set")
# Its discontinuous fields are shown by cell means. This attribute names their polynomials.
POLYNOMIALS = "FracoptPolynomials"


def read_xdmf(path: Path, mesh: RawMesh | None = None) -> RawMesh:
    """A file of tags alone is on the points of `mesh`."""
    return XdmfFile(path).read(mesh)


class XdmfFile:
    def __init__(self, path: Path, root: Element | None = None) -> None:
        self.path, self.root = path, ElementTree.parse(path).getroot() if root is None else root
        grids = self.root.iter("Grid")
        self.sources = [grid for grid in grids if grid.find("Geometry") is not None]
        self._cache: dict[str, tuple[Any, Any]] = {}

    def read(self, mesh: RawMesh | None) -> RawMesh:
        if not self.sources and mesh is None:
            raise InputError("it has no grid with a geometry. Name the file that holds the mesh.")
        raw = self._read(list_uniform_grids(self.root), mesh)
        raw.frames, raw.is_stepwise = self._list_frames, self._is_stepwise
        return raw

    def _read(self, grids: list[Element], mesh: RawMesh | None, only: str | None = None) -> RawMesh:
        if self.sources:
            geometries = (self.find_element(grid, "Geometry") for grid in grids)
            first, *others = dict.fromkeys(geometries)
            points = self._read_cached(first, self._read_points)
            if not all(np.array_equal(self._read_points(other), points) for other in others):
                raise InputError("it holds several different meshes. Save each in its own file.")
        elif mesh is not None:
            points = mesh.points
        raw = RawMesh(points, [])
        blocks_of: dict[Element, list[Block]] = {}
        for grid in grids:
            topology = self.find_element(grid, "Topology")
            if topology not in blocks_of:
                blocks = self._read_cached(topology, self._read_blocks)
                blocks_of[topology] = [Block(block.kind, block.nodes) for block in blocks]
                raw.blocks += blocks_of[topology]
            for attribute in grid.findall("Attribute"):
                if only in (None, attribute.get("Name", "")):
                    self._add_attribute(attribute, raw, blocks_of[topology])
        if len(grids) == 1 and (address := find_parent_cells(grids[0])):
            return merge_subcells(raw, self._read_hdf5(address))
        return raw

    def _read_cached(self, element: Element, read: Callable[[Element], Any]) -> Any:
        """Each frame may name the same geometry and topology again."""
        key = [(child.attrib, child.text) for child in element.iter()]
        if self._cache.get(element.tag, [None])[0] != key:
            self._cache[element.tag] = key, read(element)
        return self._cache[element.tag][1]

    def _list_frames(self) -> list[RawFrame]:
        frames = []
        for series in self.root.iter("Grid"):
            if series.get("CollectionType") == "Temporal":
                steps = zip(self._read_times(series), series.findall("Grid"), strict=False)
                frames += [
                    RawFrame(t, partial(_list_fields, step), partial(self._read_frame, step))
                    for t, step in steps
                ]
        return frames

    def _read_frame(self, step: Element, name: str) -> RawMesh:
        grids = [grid for grid in list_uniform_grids(step) if name in _list_fields(grid)]
        return self._read(grids, None, name)

    def _read_times(self, series: Element) -> list[float]:
        """They are in the steps, or else listed in the collection."""
        elements = [next(step.iter("Time"), None) for step in series.findall("Grid")]
        listed, times = series.find("Time/DataItem"), np.full(len(elements), np.nan)
        with suppress(InputError, ValueError, KeyError):  # the last step needs no time
            if listed is not None:
                values = self._read_array(listed).ravel()
                if series.find("Time[@TimeType='HyperSlab']") is not None:
                    values = values[0] + values[1] * np.arange(len(elements))
                times[: len(values)] = values[: len(elements)]
            for index, time in enumerate(elements):
                if time is not None:
                    times[index] = float(time.attrib["Value"])
        return times.tolist()

    def _is_stepwise(self, name: str) -> bool:
        """Only if every step was saved. The first step's adjoint is then also shown at t = 0."""
        if name not in STEPWISE_FIELDS or self.root.get("FracoptFormatVersion") is None:
            return False
        items = self.root.findall(".//Attribute[@Name='adjoint']/DataItem")[:2]
        return len(items) == 2 and np.array_equal(
            self._read_array(items[0]), self._read_array(items[1])
        )

    def find_element(self, grid: Element, tag: str) -> Element:
        if (child := grid.find(tag)) is not None:
            return child
        pointers = " ".join(include.get("xpointer", "") for include in grid.findall(_INCLUDE))
        names = re.findall(r"""@Name=["'](.*?)["']""", pointers)
        for source in [
            other for other in self.sources if other.get("Name") in names
        ] + self.sources:
            if (included := source.find(tag)) is not None:
                return included
        raise InputError(f"its grid {grid.get('Name')!r} has no {tag}.")

    def _read_points(self, geometry: Element) -> Floats:
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise reject(f"its geometry is of type {kind}", _AS_VTU)
        arrays = [self._read_array(item) for item in geometry.findall("DataItem")]
        if "_" in kind:
            return np.column_stack([array.ravel() for array in arrays])
        return arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))

    def _read_blocks(self, topology: Element) -> list[Block]:
        name, kind = get_kind(topology)
        if kind is None and name != "mixed":
            raise reject(f"its topology is of type {name}", _AS_VTU)
        nodes = check_cells(kind, self._read_array(topology.findall("DataItem")[0]))
        offset = int(topology.get("BaseOffset", 0))
        if kind is None:
            return [Block(kind, rows - offset) for kind, rows in _split_mixed(nodes.ravel())]
        if nodes.ndim == 1:
            suffix = re.search(r"\d+$", name)
            default = suffix[0] if suffix else len(KINDS[kind][2])
            nodes = nodes.reshape(-1, int(topology.get("NodesPerElement") or default))
        return [Block(kind, nodes - offset)]

    def _add_attribute(self, attribute: Element, raw: RawMesh, blocks: list[Block]) -> None:
        name, centre = attribute.get("Name", ""), attribute.get("Center", "Node")
        items = attribute.findall("DataItem")
        if attribute.get("ItemType") == "FiniteElementFunction":
            self._add_checkpoint(attribute, blocks[0])
        elif address := attribute.get(POLYNOMIALS):
            blocks[0].polynomials[name] = to_equispaced(blocks[0].kind, self._read_hdf5(address))
        elif items and centre == "Node":
            raw.fields[name] = self._read_array(items[0])
        elif items and centre == "Cell":
            set_cell_field(blocks, name, self._read_array(items[0]))

    def _add_checkpoint(self, attribute: Element, block: Block) -> None:
        """Legacy FEniCS lists each cell's degrees of freedom, on simplices in Basix's order."""
        dofs, values = (
            self._read_array(item).ravel() for item in attribute.findall("DataItem")[:2]
        )
        name = attribute.get("Name", "")
        table = values[dofs.astype(np.int64)].reshape(len(block.nodes), -1)
        degree = int(attribute.get("ElementDegree", 1))
        scalar = attribute.get("AttributeType") == "Scalar"
        lagrange = attribute.get("ElementFamily") in ("CG", "DG", "Q", "DQ") and scalar
        if lagrange and degree == 0:
            block.fields[name] = table
        elif lagrange and degree <= 3 and block.kind in ("line", "triangle", "tetra"):
            block.polynomials[name] = table
        else:
            block.fields[name] = np.full((len(table), 1), np.nan)

    def _read_array(self, item: Element) -> Floats:
        storage, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        if reference := item.get("Reference"):
            pointer = text if reference == "XML" else reference
            target = self.root.find("." + pointer.removeprefix("/Xdmf"))
            target = target.find("DataItem") if target is not None and len(target) else target
            if target is None or target.get("Reference"):
                raise InputError(f"its reference {pointer} leads to no data.")
            return self._read_array(target)
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise reject(f"it has data of the type {item.get('ItemType')}", _AS_VTU)
        if storage == "HDF":
            return self._read_hdf5(text)
        number_type = (item.get("NumberType") or item.get("DataType") or "Float").lower()
        kind = {"float": "f", "uint": "u", "uchar": "u"}.get(number_type, "i")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        if storage == "BINARY":
            dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{item.get('Precision', 4)}"
            offset = int(item.get("Seek", 0))
            return np.array(np.memmap(find_file(self.path, text), dtype, "r", offset, tuple(shape)))
        return numbers_in(text).astype(float if kind == "f" else np.int64).reshape(shape)

    def _read_hdf5(self, address: str) -> Floats:
        file_name, dataset = address.rsplit(":", 1)
        with open_hdf5(find_file(self.path, file_name)) as file:
            return file[dataset][()]


def find_parent_cells(grid: Element) -> str | None:
    """If fracopt shows its cells as linear sub-cells, return the address of the cells' nodes."""
    for topology in grid.iter("Topology"):
        address = topology.findtext("DataItem", "")
        if address.endswith(":/Nodes/shown") and "_" not in get_kind(topology)[0]:
            return address.removesuffix("shown") + "of_cells"
    return None


def get_kind(topology: Element) -> tuple[str, str | None]:
    """Return the name of its cells' type, and which of the `KINDS` that is."""
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name == "polyline" and int(topology.get("NodesPerElement", 2)) > 2:
        return name, None
    return name, next((kind for start, kind in _PREFIXES.items() if name.startswith(start)), None)


def _list_fields(grid: Element) -> list[str]:
    return [attribute.get("Name", "") for attribute in grid.iter("Attribute")]


def list_uniform_grids(parent: Element) -> list[Element]:
    """Return the grids that hold data. Of a time series, only the last step counts."""
    children = parent.findall("Grid") + parent.findall("Domain")
    if parent.get("CollectionType") == "Temporal":
        children = children[-1:]
    if parent.tag == "Grid" and not children:
        return [parent]
    return [grid for child in children for grid in list_uniform_grids(child)]


def _split_mixed(stream: Indices) -> list[tuple[str, Indices]]:
    def get_layout(record: Indices) -> tuple[int, list[int]]:
        if record[0] not in _MIXED or (record[0] == 2 and record[1] > 2):
            raise reject(f"it has cells of XDMF's type {record[0]}")
        nodes = _MIXED[record[0]][1]
        return (1 + nodes, [0]) if nodes else (2 + record[1], [0, 1])

    tables = [(_MIXED[table[0, 0]], table) for table in split_runs(stream, get_layout)]
    return [(kind, table[:, 1 if nodes else 2 :]) for (kind, nodes), table in tables]
