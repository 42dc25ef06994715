"""Legacy FEniCS's XML, also gzipped: a mesh, or the tags that belong to one."""

import gzip
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.meshes.raw import KINDS, Block, RawMesh, group_rows
from fracopt.readers.text import read_bytes

# DOLFIN orders a box's corners as VTK does a pixel's.
_KINDS = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}
_KINDS |= {"quadrilateral": "pixel", "hexahedron": "voxel"}
_FACETS = {"line": "vertex", "triangle": "line", "tetra": "triangle"}


def read_fenics_xml(path: Path, mesh: RawMesh | None = None) -> RawMesh:
    """A file of tags alone is on the cells of `mesh`."""
    with gzip.open(path) if read_bytes(path, 2) == b"\x1f\x8b" else path.open("rb") as file:
        root = ElementTree.parse(file).getroot()
    if (element := root.find("mesh")) is not None:
        kind = _KINDS[element.attrib["celltype"]]
        points = _read_table(
            element.findall("vertices/vertex"), "xyz"[: int(element.attrib["dim"])]
        )
        corners = [f"v{corner}" for corner in range(len(KINDS[kind][2]))]
        cells = Block(kind, _read_table(element.findall("cells/*"), corners).astype(np.int64))
        raw = RawMesh(points, [cells])
    elif mesh is None:
        raise InputError("it holds no mesh. Give the mesh's file, and tags as mesh.facet_file.")
    else:
        raw, cells = RawMesh(mesh.points, []), mesh.blocks[0]
    for function in root.iter("mesh_function"):
        if entities := function.findall("entity"):
            if int(function.attrib["dim"]) != cells.dimension:
                raise InputError(
                    "it numbers facets in DOLFIN's own way, which the files do not record. Load "
                    "the tags in DOLFIN, and save them as XDMF."
                )
            labels = _read_table(entities, ["value"])[:, 0]
            raw.blocks.append(Block(cells.kind, cells.nodes, group_rows(labels)))
    raw.blocks += [_read_tags(cells, c) for c in root.iter("mesh_value_collection") if len(c)]
    return raw


def _read_table(elements: list[Element], keys: str | list[str]) -> Floats:
    """Return the attributes of the elements, in the order of their indices."""
    table = np.array([[float(entry.attrib[key]) for key in ("index", *keys)] for entry in elements])
    table = table[table[:, 0].argsort()]
    if (table[:, 0] != np.arange(len(table))).any():
        raise InputError("it is damaged: its indices have gaps.")
    return table[:, 1:]


def _read_tags(cells: Block, collection: Element) -> Block:
    keys = ("cell_index", "local_entity", "value")
    entries = [[float(entry.attrib[key]) for key in keys] for entry in collection]
    cell, local, labels = np.array(entries).T
    nodes, dimension = cells.nodes[cell.astype(int)], int(collection.attrib["dim"])
    if dimension == cells.dimension:
        return Block(cells.kind, nodes, group_rows(labels))
    if cells.kind not in _FACETS or dimension not in (0, cells.dimension - 1):
        raise reject("it tags edges, or facets of boxes", "Save it as XDMF.")
    # DOLFIN sorts a simplex's vertices. Each facet lies opposite the vertex of its number.
    nodes, is_vertex = np.sort(nodes, axis=1), np.arange(nodes.shape[1]) == local[:, None]
    kind, mask = ("vertex", is_vertex) if dimension == 0 else (_FACETS[cells.kind], ~is_vertex)
    return Block(kind, nodes[mask].reshape(len(nodes), -1), group_rows(labels))
