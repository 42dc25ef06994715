"""Exodus II: blocks, side sets, node sets, and variables.

Its container is classic netCDF, which SciPy reads, or netCDF-4, which is HDF5.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from fracopt.base.arrays import Indices
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.meshes.raw import EDGE_SIDES, NODE_SETS, Block, RawMesh
from fracopt.readers.text import decode, read_bytes

# Exodus identifies an element type by the first three letters of its name.
_KINDS = {"SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line"}
_KINDS |= {"EDG": "line", "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra"}
_KINDS |= {"HEX": "hexahedron", "WED": "wedge", "PYR": "pyramid"}
_SHELL_KINDS = {2: "line", 3: "triangle", 6: "triangle"}
_HEX_SIDES = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
_TET_SIDES = [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]]
_SIDES = EDGE_SIDES | {"tetra": _TET_SIDES, "hexahedron": _HEX_SIDES}

type _Variables = dict[str, Any]


def read_exodus(path: Path) -> RawMesh:
    variables, element_types = _read_variables(path)
    if "coord" not in variables and "coordx" not in variables:
        raise InputError("it has no coordinates of nodes. Export it with its mesh.")
    axes = [variables[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in variables]
    raw = RawMesh(np.column_stack(axes) if axes else variables["coord"].T, [])
    blocks = _add_blocks(raw, variables, element_types)
    node_sets = [
        (number, name, variables[f"node_ns{index}"].astype(np.int64) - 1)
        for index, number, name in _list_sets(variables, "ns", "node_ns")
    ]
    _add_sets(raw, list(_iter_side_sets(variables, blocks)), node_sets)
    raw.add_series(list(_iter_steps(variables)))
    return raw


def _read_variables(path: Path) -> tuple[_Variables, dict[str, Any]]:
    """Return the values of every variable, and its attribute elem_type."""
    signature = read_bytes(path, 4)
    if signature == b"CDF\5":
        raise reject("it is in the CDF-5 format", "Convert it: nccopy -k nc4.")
    if signature.startswith(b"CDF"):
        with netcdf_file(path, mmap=False) as file:
            items = file.variables.items()
            types = {n: getattr(v, "elem_type", b"") for n, v in items}
            return {n: v.data for n, v in items}, types
    with open_hdf5(path) as file:
        # A dimension is stored as a dataset without values.
        items = [(n, v) for n, v in file.items() if hasattr(v, "shape") and not v.is_scale]
        return {n: v[()] for n, v in items}, {n: v.attrs.get("elem_type", b"") for n, v in items}


def _iter_steps(variables: _Variables) -> Iterator[tuple[float, str, Callable[[RawMesh], None]]]:
    # For each field, all its steps at the nodes (None), or by the index of a block.
    fields: dict[str, dict[int | None, Any]] = defaultdict(dict)
    for index, name in enumerate(_decode_names(variables, "name_nod_var")):
        steps = variables.get(f"vals_nod_var{index + 1}")
        fields[name][None] = variables["vals_nod_var"][:, index] if steps is None else steps
    for block, (set_index, _, _) in enumerate(_list_sets(variables, "eb", "connect")):
        for index, name in enumerate(_decode_names(variables, "name_elem_var"), 1):
            fields[name][block] = variables.get(f"vals_elem_var{index}eb{set_index}", ())

    def add_field(name: str, step: int, mesh: RawMesh) -> None:
        for block, steps in fields[name].items():
            if len(steps):
                (mesh if block is None else mesh.blocks[block]).fields[name] = steps[step]

    times = dict(enumerate(map(float, variables.get("time_whole", ()))))
    for name, series in fields.items():
        for step in range(max(map(len, series.values()))):
            yield times.get(step, np.nan), name, partial(add_field, name, step)


def _decode_names(variables: _Variables, key: str) -> list[str]:
    return [decode(row.tobytes().split(b"\0")[0]).strip() for row in variables.get(key, ())]


def _list_sets(variables: _Variables, prefix: str, members: str) -> list[tuple[int, int, str]]:
    """Return the index, number and name of each set. An empty set has no variable `members`."""
    matches = (re.fullmatch(rf"{members}(\d+)", name) for name in variables)
    set_count = max((int(match[1]) for match in matches if match), default=0)
    numbers = variables.get(f"{prefix}_prop1", ())
    names = dict(enumerate(_decode_names(variables, f"{prefix}_names"), 1))
    used = [int(n) for index, n in enumerate(numbers, 1) if f"{members}{index}" in variables]
    if len(numbers) < set_count or len(set(used)) < len(used) or min(used, default=0) < 0:
        numbers = range(1, set_count + 1)  # the file has no valid numbers
    return [
        (index, int(number), names.get(index, ""))
        for index, number in enumerate(numbers, 1)
        if len(variables.get(f"{members}{index}", ()))
    ]


def _add_blocks(
    raw: RawMesh, variables: _Variables, element_types: dict[str, Any]
) -> list[tuple[Block, int]]:
    """Return each block with the side number of its first facet: a shell's two faces come first."""
    blocks = []
    for index, number, name in _list_sets(variables, "eb", "connect"):
        nodes = variables[f"connect{index}"].astype(np.int64) - 1
        element_type = np.asarray(element_types[f"connect{index}"], str).item().upper()
        if (kind := _KINDS.get(element_type[:3])) is None:
            raise reject(f"it has elements of the type {element_type}")
        if element_type.startswith("SHE"):
            kind = _SHELL_KINDS.get(nodes.shape[1], kind)
        raw.blocks.append(block := Block(kind, nodes, {number: np.arange(len(nodes))}))
        _add_name(raw, block.dimension, name, number)
        is_shell = "SHELL" in element_type or (kind == "triangle" and raw.points.shape[1] == 3)
        blocks.append((block, 2 * is_shell))
    return blocks


def _iter_side_sets(
    variables: _Variables, blocks: list[tuple[Block, int]]
) -> Iterator[tuple[int, str, list[Block]]]:
    for index, number, name in _list_sets(variables, "ss", "elem_ss"):
        facets = []
        rows, sides = variables[f"elem_ss{index}"] - 1, variables[f"side_ss{index}"] - 1
        for block, first_side in blocks:
            mask = (rows >= 0) & (rows < len(block.nodes)) & (sides >= first_side)
            if mask.any() and block.kind in _SIDES:
                facets.append(block.extract_sides(rows[mask], sides[mask] - first_side, _SIDES))
            rows = rows - len(block.nodes)
        yield number, name, facets


def _add_sets(
    raw: RawMesh,
    side_sets: list[tuple[int, str, list[Block]]],
    node_sets: list[tuple[int, str, Indices]],
) -> None:
    """Blocks, side sets and node sets are numbered independently, so a number can be ambiguous."""
    dimension, is_corner = raw.dimension - 1, raw.mark_corners()
    errors = raw.group_errors.setdefault(dimension, {})
    block_numbers = [
        n for block in raw.blocks if block.dimension == dimension for n in block.groups
    ]
    set_numbers = [number for number, _, _ in (*side_sets, *node_sets)]
    free_numbers = count(1 + max(block_numbers + set_numbers, default=0))
    for number, name, nodes in node_sets:
        raw.node_sets[number] = nodes
        _add_name(raw, NODE_SETS, name, number)
    for number, name, facet_blocks in (side_set for side_set in side_sets if side_set[2]):
        group = next(free_numbers) if number in block_numbers else number
        for facets in facet_blocks:
            facets.groups[group] = np.arange(len(facets.nodes))
            raw.blocks.append(facets)
            _add_name(raw, facets.dimension, name, group)
        conflicts: list[tuple[Any, str, int, int]] = []
        if number in block_numbers:
            conflicts.append((number, f"block_{number}", dimension, number))
        corners = np.concatenate([facets.nodes.ravel() for facets in facet_blocks])
        for other_number, other_name, nodes in node_sets:
            keys = {number, name} & {other_number, other_name} - {""}
            if keys and len(np.setxor1d(corners, nodes[is_corner[nodes]])):
                conflicts += [(k, f"nodeset_{other_number}", NODE_SETS, other_number) for k in keys]
        for key, alias, other_dimension, other_number in conflicts:
            _add_name(raw, dimension, f"sideset_{number}", group)
            _add_name(raw, other_dimension, alias, other_number)
            errors[key] = f"{key!r} means two sets. Choose 'sideset_{number}' or {alias!r}."


def _add_name(raw: RawMesh, dimension: int, name: str, number: int) -> None:
    if name:
        raw.names.setdefault(dimension, {})[name] = number
