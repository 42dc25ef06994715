"""What a checkpoint holds of an adapted mesh: its groups, its walls' distance, and the history."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, anywhere, on_root
from fracopt.control.start import Start
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.grading import DISTANCE
from fracopt.output.checkpoints.optimization import piece_of_start, start_fields
from fracopt.output.checkpoints.schedule import CHECKPOINT
from fracopt.output.field_file import write_fields
from fracopt.output.rows import rows_as_read
from fracopt.output.staging import settled
from fracopt.output.stored_file import StoredFile, damage_refused

_RECORD = "adapt"


@dataclass
class Adapted:
    """A checkpoint with its record. An adaptive run may be stopped before it `has_control`."""

    stored: StoredFile
    record: dict[str, Any]
    has_control: bool


def write_adapted(domain: GroupedMesh, record: dict[str, Any], start: Start, path: Path) -> None:
    nodes, vertices = domain.nodes, domain.vertices
    groups = {
        f"{kind} {number}": members
        for kind, each in vars(domain.groups).items()
        for number, members in each.members.items()
    }
    distance = domain.cargo.get(DISTANCE, np.zeros(vertices.of_cells.shape))
    fields = vertices.functions({DISTANCE: vertices.mean_at(vertices.of_cells, distance)}, groups)
    write_fields(path, start_fields(nodes, start) | fields, False, {_RECORD: json.dumps(record)})


def read_adapted(comm: Comm, folder: Path) -> Adapted | None:
    """None means that the folder has no checkpoint of an adaptive run."""
    path = folder / CHECKPOINT
    with settled(comm, folder):
        if not on_root(comm, path.is_file):
            return None
        stored = StoredFile(comm, path)
    if (record := stored.record(_RECORD)) is None:
        return None
    with damage_refused(f"Cannot restart from {path}: it is damaged"):
        if DISTANCE not in stored.centres or {"history", "origin"} - set(record):
            raise ValueError("its record is incomplete")
    if has_control := "control" in stored.centres:
        piece_of_start(stored)  # which checks it
    return Adapted(stored, record, has_control)


def resumed(adapted: Adapted, first: GroupedMesh) -> tuple[GroupedMesh, Start]:
    """Distribute the stored mesh, which descends from `first`, and return it with its start."""
    comm, stored = first.comm, adapted.stored
    rows = rows_as_read(as_stored := stored.domain().nodes, stored)
    own = {name: stored.values(name, rows[centre]) for name, centre in stored.centres.items()}
    if anywhere(comm, ~(own[DISTANCE] >= 0)):
        raise InputError(
            f"Cannot restart from {stored.path}: it is damaged (a distance is negative)."
        )
    domain = first.sibling(as_stored.cells.mesh)
    domain.groups, domain.onto_boundary = first.borrowed().groups, first.onto_boundary
    for kind, groups in vars(domain.groups).items():
        for number, members in groups.members.items():
            if f"{kind} {number}" not in own:
                raise InputError(f"Cannot restart: the checkpoint has lost the group {number}.")
            groups.members[number] = own[f"{kind} {number}"].astype(members.dtype)
    if anywhere(comm, own[DISTANCE]):
        domain.cargo[DISTANCE] = as_stored.on_cells(own[DISTANCE])[:, : len(domain.cells.corners)]
    if "state" not in own:
        return domain, Start()
    state = domain.cells.element.interpolated(as_stored.on_cells(own["state"]))
    return domain, Start(own.get("control"), domain.nodes.mean_at(domain.nodes.of_cells, state))
