"""STL and OBJ. VTK's readers of these would round coordinates to single precision."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.meshes.raw import Block, RawMesh
from fracopt.readers.text import numbers_in, read_bytes, read_text

_STL_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])
_STL_HEADER = 84


def is_binary_stl(path: Path, start: bytes) -> bool:
    count = int.from_bytes(start[80:_STL_HEADER], "little")
    return count > 0 and path.stat().st_size == _STL_HEADER + count * _STL_TRIANGLE.itemsize


def read_stl(path: Path) -> RawMesh:
    """Corners that coincide are one node. Solids are groups."""
    data = read_bytes(path)
    if is_binary_stl(path, data):
        solids = [("", np.frombuffer(data, _STL_TRIANGLE, offset=_STL_HEADER)["corners"])]
    elif b"\0" in data or b"endsolid" not in data[-1000:].lower():
        raise InputError("it is truncated, or has not as many triangles as it says.")
    else:
        _, *parts = re.split(r"^\s*solid\b(.*)", read_text(path), flags=re.I | re.M)
        corners = (re.findall(r"vertex\s+(\S+\s+\S+\s+\S+)", body, re.I) for body in parts[1::2])
        named = zip(parts[::2], corners, strict=True)
        solids = [(name.strip(), numbers_in(" ".join(words))) for name, words in named]
    listed = np.concatenate([corners.reshape(-1, 3) for _, corners in solids])
    points, nodes = np.unique(listed + 0.0, axis=0, return_inverse=True)  # −0 is 0
    raw = RawMesh(points, [Block("triangle", nodes.reshape(-1, 3))])
    ends = np.cumsum([corners.size // 9 for _, corners in solids])
    for (name, _), rows in zip(solids, np.split(np.arange(ends[-1]), ends[:-1]), strict=True):
        if name:
            raw.add_group(name, raw.blocks[0], rows)
    return raw


def read_obj(path: Path) -> RawMesh:
    """The names of objects, groups and materials are groups."""
    points: list[str] = []
    names: dict[str, list[str]] = {}
    cells: dict[tuple[str, int, tuple[str, ...]], list[list[int]]] = {}
    for line in read_text(path).replace("\\\n", " ").split("\n"):
        keyword, *words = line.partition("#")[0].split() or [""]
        if keyword == "v":
            points.append(" ".join(words[:3]))
        elif keyword in ("g", "o", "usemtl"):
            names[keyword] = words if keyword == "g" else [" ".join(words)]
        elif keyword in ("f", "l"):
            indices = [int(word.partition("/")[0]) for word in words]
            nodes = [index - 1 if index > 0 else len(points) + index for index in indices]
            groups = tuple(name for values in names.values() for name in values if name)
            if keyword == "f":
                cells.setdefault(("polygon", len(nodes), groups), []).append(nodes)
            else:
                cells.setdefault(("line", 2, groups), []).extend(map(list, pairwise(nodes)))
        elif keyword in ("surf", "curv"):
            raise reject("it has free-form geometry", "Export triangles.")
    raw = RawMesh(numbers_in(" ".join(points)).reshape(len(points), 3), [])
    for (kind, _, groups), rows in cells.items():
        raw.blocks.append(Block(kind, np.array(rows)))
        for name in groups:
            raw.add_group(name, raw.blocks[-1], np.arange(len(rows)))
    return raw
