"""MED files, as SALOME and Gmsh write them. A family is a set of cells that share their groups."""

from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.meshes.raw import Block, RawMesh, group_rows
from fracopt.readers.text import decode

_CODES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "hexahedron": "HE8 H20 H27",
    "wedge": "PE6 P15 P18",
    "pyramid": "PY5 P13",
}
_KINDS = {code: kind for kind, codes in _CODES.items() for code in codes.split()}
_NAME_BYTES = 80


def read_med(path: Path) -> RawMesh:
    with open_hdf5(path) as file:
        names = list(file["ENS_MAA"])
        if len(names) != 1:
            raise InputError(f"it holds the meshes {', '.join(names)}. Export one alone.")
        mesh = file["ENS_MAA"][names[0]]
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        if "MAI" not in step or "COO" not in step.get("NOE", ()):
            raise InputError(
                "it holds a structured grid, or no cells. Export an unstructured mesh."
            )
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        nodes = step["NOE"]
        raw = RawMesh(_read_table(nodes["COO"], nodes["COO"].attrs["NBR"]), [])
        for code, cells in step["MAI"].items():
            if code not in _KINDS:
                hint = "Split them into triangles or tetrahedra."
                raise reject(f"it has cells of MED's type {code}", hint)
            table = _read_table(cells["NOD"], cells["NOD"].attrs["NBR"]) - 1
            raw.blocks.append(Block(_KINDS[code], table))
            _add_groups(raw, raw.blocks[-1], cells, families.get("ELEME", {}))
        _add_groups(raw, None, nodes, families.get("NOEUD", {}))
        codes, is_moving = list(step["MAI"]), "NOE" not in mesh and len(mesh) > 1
        # The keys number a field's steps.
        steps = [
            (float(field[key].attrs.get("PDT", np.nan)), name, key)
            for name, field in file.get("CHA", {}).items()
            for key in sorted(field)
        ]

    def add_field(name: str, key: str, target: RawMesh) -> None:
        """Values at Gauss points come as components. Those at each cell's nodes are left out."""
        if is_moving and target is not raw:
            raise reject("its mesh changes in time", "In ParaView, save the series as PVD.")
        blocks = zip(codes, target.blocks, strict=True)
        tables = {f"MAI.{code}": (block.fields, len(block.nodes)) for code, block in blocks}
        tables["NOE"] = target.fields, len(target.points)
        with open_hdf5(path) as file:
            for location, parts in file["CHA"][name][key].items():
                if location in tables:
                    table, count = tables[location]
                    table[name] = _read_values(file, parts, count)

    raw.add_series([(t, name, partial(add_field, name, key)) for t, name, key in steps])
    return raw


def _read_table(dataset: h5py.Dataset, row_count: int) -> Floats:
    """Read a flat array as a table. It is column-major unless MED 6's attribute ILC is 0."""
    order = "C" if dataset.attrs.get("ILC") == 0 else "F"
    return dataset[()].reshape(row_count, -1, order=order)


def _read_values(file: Any, parts: Any, count: int) -> Floats:
    """A profile lists the nodes or cells that have values, if not all do."""
    all_values = np.full((count, 1), np.nan)
    for profile, part in parts.items():
        indices = file.get(f"PROFILS/{profile}/PFL")
        rows = np.arange(count) if indices is None else indices[()] - 1
        if isinstance(part, h5py.Group) and "CO" in part and part["CO"].size % len(rows) == 0:
            values = _read_table(part["CO"], len(rows))
            if values.shape[1] != all_values.shape[1]:
                all_values = np.full((count, values.shape[1]), np.nan)
            all_values[rows] = values
    return all_values


def _add_groups(raw: RawMesh, block: Block | None, entities: Any, families: Any) -> None:
    """Add the cells of `block`, or the nodes if it is None, to the groups of their families."""
    by_number = {int(family.attrs["NUM"]): family for family in families.values()}
    labels = entities["FAM"][()] if "FAM" in entities else np.zeros(0, int)
    for number, rows in group_rows(labels).items():
        if "GRO" in by_number.get(number, ()):
            names = np.asarray(by_number[number]["GRO/NOM"][()]).view(np.uint8)
            for name in names.reshape(-1, _NAME_BYTES):
                raw.add_group(decode(name.tobytes().strip(b"\0 ")), block, rows)
