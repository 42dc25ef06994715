"""Digests of a case, which its checkpoints keep so that a restart can tell it from another."""

import json
from typing import Any

import numpy as np

from fracopt.base.arrays import digest
from fracopt.base.parallel import total
from fracopt.case.tables.values import Tables
from fracopt.mesh.grouped import GroupedMesh


def evolution_identity(tables: Tables) -> str:
    tables = _omit_confirmations(tables)
    return _digest_of([tables.get(n) for n in ("parameters", "equation", "boundary", "sensors")])


def adaptation_identity(tables: Tables) -> str:
    tables = _omit_confirmations(tables)
    problem = [tables.get(name) for name in ("equation", "boundary", "control")]
    return _digest_of(
        problem + [tables[n] for n in ("parameters", "sensors", "prior") if n in tables]
    )


def mesh_identity(tables: Tables, domain: GroupedMesh) -> str:
    """Return what tells meshes, with their groups and walls, apart on any number of ranks."""
    cells, comm = domain.cells, domain.comm
    centres = cells.points(cells.owned, cells.centre)[:, :, 0] - cells.box[0][:, None]
    weights = 1 + [0.61, 0.47, 0.29] @ centres / cells.extent
    groups = [
        (number, f"{total(comm, weights[members != 0]):.6e}")
        for each in vars(domain.groups).values()
        for number, members in sorted(each.members.items())
    ]
    walls = [(entry["where"], entry["type"]) for entry in tables["boundary"]]
    shape = [cells.global_count, np.array(cells.box).tolist(), f"{total(comm, weights**2):.6e}"]
    return _digest_of([shape, groups, walls])


def _omit_confirmations(tables: Tables) -> Tables:
    """Omit keys that only confirm how a case was solved, so that adding one keeps a checkpoint."""
    entries = [{k: v for k, v in entry.items() if k != "lifting"} for entry in tables["boundary"]]
    tables = tables | {"boundary": entries}
    if tables.get("sensors", {}).get("non_detects") == "drop":
        tables["sensors"] = {k: v for k, v in tables["sensors"].items() if k != "non_detects"}
    return tables


def _digest_of(value: Any) -> str:
    text = json.dumps(value, default=lambda each: getattr(each, "__name__", type(each).__name__))
    return digest(np.frombuffer(text.encode(), np.uint8)).hex()
