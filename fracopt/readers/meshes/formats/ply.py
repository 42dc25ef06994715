"""PLY, as text or binary. The properties of vertices and faces are fields."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.errors import InputError
from fracopt.readers.meshes.raw import Block, RawMesh
from fracopt.readers.text import numbers_in, read_bytes

_ALIASES = {"char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16"}
_ALIASES |= {"int": "int32", "uint": "uint32", "float": "float32", "double": "float64"}
_COLOURS = ("red", "green", "blue", "alpha")


def read_ply(path: Path) -> RawMesh:
    parts = re.split(rb"end_header[ \t]*\r?\n", read_bytes(path), maxsplit=1)
    if len(parts) < 2:
        raise InputError("it is truncated: its header has no end.")
    header, body = parts[0].decode("latin-1"), parts[1]
    is_text = bool(re.search(r"^format\s+ascii", header, re.M))
    # Text becomes binary in which every number is a double.
    data = (numbers_in(body) if is_text else np.frombuffer(body, np.uint8)).view(np.uint8)
    order: Any = ">" if re.search(r"^format\s+binary_big", header, re.M) else "<"

    def get_dtype(name: str) -> np.dtype[Any]:
        return (
            np.dtype(float) if is_text else np.dtype(_ALIASES.get(name, name)).newbyteorder(order)
        )

    raw = RawMesh(np.zeros((0, 3)), [])
    for element in re.split(r"^element\s+", header, flags=re.M)[1:]:
        name, count = element.split()[:2]
        properties = [line.split() for line in re.findall(r"^property\s+(.*)", element, re.M)]
        types = {key: [get_dtype(t) for t in words if t != "list"] for *words, key in properties}
        wide = {p[-1]: float if p[-2].startswith(("float", "double")) else int for p in properties}
        for table in _read_records(data, int(count), types):
            data = data[table.nbytes :]
            columns = {key: table[key].astype(wide[key]) for key in wide if key not in _COLOURS}
            if name == "vertex":
                axes = [columns.pop(axis) for axis in "xyz" if axis in columns]
                raw.points, raw.fields = np.column_stack(axes), columns
            elif name == "face":
                nodes = columns.pop(
                    "vertex_index" if "vertex_index" in columns else "vertex_indices"
                )
                raw.blocks.append(Block("polygon", nodes, fields=columns))
            elif name == "tristrips":
                raise InputError("it has triangle strips, which are not supported. Export faces.")
    return raw


def _read_records(data: Any, count: int, types: dict[str, list[np.dtype[Any]]]) -> list[Any]:
    """Return `count` records of the bytes `data`, in a table for each length of their lists.

    `types` has the type of each property, after that of its length if it is a list.
    """
    tables, batch_size = defaultdict(list), count
    while count:
        layout: list[Any] = []
        for name, (*length_types, dtype) in types.items():
            offset = np.dtype(layout).itemsize
            shape = tuple(int(np.frombuffer(data, t, 1, offset)[0]) for t in length_types)
            layout += [*((f"length of {name}", t) for t in length_types), (name, dtype, shape)]
        record = np.dtype(layout)
        if not (available := len(data) // record.itemsize):
            raise InputError("it is truncated: it has fewer records than its header says.")
        table = np.frombuffer(data, record, min(count, available, batch_size))
        for key in (key for key, *_ in layout if key not in types):
            table = table[: np.append(table[key] != table[key][0], True).argmax()]
        tables[record].append(table)
        data, count, batch_size = data[table.nbytes :], count - len(table), 8 * len(table)
    return [np.concatenate(parts) for parts in tables.values()]
