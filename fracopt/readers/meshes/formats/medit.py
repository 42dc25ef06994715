"""Medit's .mesh and .meshb, as Mmg, FreeFEM, TetGen and Gmsh write them."""

import re
from pathlib import Path

import numpy as np

from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.meshes.raw import Block, RawMesh
from fracopt.readers.text import numbers_in, read_text

REFERENCES = "medit:ref"
_CELLS = {"edges": ("line", 2), "triangles": ("triangle", 3), "quadrilaterals": ("quad", 4)}
_CELLS |= {"tetrahedra": ("tetra", 4), "hexahedra": ("hexahedron", 8), "prisms": ("wedge", 6)}
_CELLS |= {"pyramids": ("pyramid", 5), "edgesp2": ("line", 3), "trianglesp2": ("triangle", 6)}
_CELLS |= {"quadrilateralsq2": ("quad", 9), "tetrahedrap2": ("tetra", 10)}
_CELLS |= {"hexahedraq2": ("hexahedron", 27)}
_OTHER_CELLS = re.compile(r"(?:edg|tri|qua|tet|hex|pri|pyr)[a-z]+[pq]\d|polygons|polyhedra")
# Gmsh writes these under the keyword of the first order.
_SECOND_ORDER = {"quad": 9, "hexahedron": 27}


def read_medit(path: Path) -> RawMesh:
    """meshio would read version 1 in single precision, and refuse unknown keywords."""
    text = re.sub(r"#.*", "", read_text(path)).lower()
    _, *parts = re.split(r"(?<!\S)([a-z]\w+)", text)
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    raw, dimension = RawMesh(np.zeros((0, 3)), []), int(dict(sections)["dimension"])
    for keyword, body in sections:
        if keyword == "vertices" or keyword in _CELLS:
            kind, width = _CELLS.get(keyword, ("", dimension))
            numbers = numbers_in(body)
            if kind and len(numbers) == 1 + numbers[0] * (_SECOND_ORDER.get(kind, 0) + 1):
                width = _SECOND_ORDER.get(kind, width)
            if len(numbers) != 1 + numbers[0] * (width + 1):
                raise InputError(
                    f"it is truncated or damaged: its {keyword} are not as many as it says."
                )
            table = numbers[1:].reshape(-1, width + 1)
            if kind:
                table = table.astype(np.int64)
                raw.blocks.append(Block(kind, table[:, :-1] - 1, fields={REFERENCES: table[:, -1]}))
            else:
                raw.points = table[:, :-1]
        elif _OTHER_CELLS.fullmatch(keyword):
            raise reject(f"it has cells of the type {keyword}", "Save it as .msh or .vtu.")
    if "end" not in dict(sections):
        raise InputError(
            "it is truncated: it does not close with End. If it is complete, add that."
        )
    return raw


def read_medit_binary(path: Path) -> RawMesh:
    from meshio.medit import _medit

    with path.open("rb") as file:
        mesh = _medit.read_binary_buffer(file)
    pairs = zip(mesh.cells, mesh.cell_data[REFERENCES], strict=True)
    blocks = [Block(cells.type, cells.data, fields={REFERENCES: labels}) for cells, labels in pairs]
    return RawMesh(mesh.points, blocks)
