"""Selects a field from a file with a mesh, and reads its frames."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.checks import suggest
from fracopt.base.errors import InputError
from fracopt.mesh.serial import MeshWithFields
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.fields.source import OpenField, Timeline
from fracopt.readers.fields.stored_field import get_values, renumber_layout
from fracopt.readers.meshes.cleaning import clean
from fracopt.readers.meshes.detection import read_raw
from fracopt.readers.meshes.grouping import match_names
from fracopt.readers.meshes.higher_order import SHAPE
from fracopt.readers.meshes.raw import RawFrame, RawMesh

# Of the arrays that a writer adds by itself. They are selected only by name, or if alone.
_INTERNAL_PREFIXES = ("vtk", "gmsh:", "error_indicator")
_NOT_SCALAR = (
    "its field {!r} must have one finite number everywhere{}, at nodes or cells or in a Lagrange "
    "space."
)


def open_on_mesh(path: Path, name: str | None, raw: RawMesh | None = None) -> OpenField:
    """`raw` may be this rank's part of the file's mesh."""
    raw = raw or read_raw(path)
    with wrap_read_errors(path):
        stored, frames = clean(raw, curved=True), sorted(raw.frames(), key=lambda f: f.time)
        loaded = [*stored.cell_fields, *stored.node_fields, *stored.polynomials]
        if name is None or name not in loaded:
            name = _select_name(name, loaded, frames)
        if name not in loaded:
            frame = next(frame for frame in reversed(frames) if name in frame.names())
            stored = clean(frame.read(name), curved=True)
        last = _extract_scalar(stored, name)
    timeline = partial(_create_timeline, path, name, frames, raw) if len(frames) > 1 else None
    frame_count = len({frame.time for frame in frames})
    return OpenField(last, last.field_notes, timeline, frame_count, get_values(last).nbytes)


def _select_name(name: str | None, loaded: list[str], frames: list[RawFrame]) -> str:
    """A field may have been written apart from the others, or less often."""
    for searched in (frames[-1:], frames):
        names = [*dict.fromkeys([*loaded, *(n for frame in searched for n in frame.names())])]
        explicit = [n for n in names if not n.lower().startswith(_INTERNAL_PREFIXES)]
        matches = (explicit or names) if name is None else match_names(name, names)
        if matches and explicit:
            break
    if not names:
        raise InputError(
            "it holds a mesh, but no values at its nodes or cells that can be read. If it has "
            "some, save it as VTU in ParaView."
        )
    if len(matches) == 1:
        return matches[0]
    if name is None:
        raise InputError(f"it holds {', '.join(matches)}. Choose one by its name.")
    raise InputError(f"it has no field {name!r}. {suggest(name, names)}")


def _extract_scalar(stored: MeshWithFields, name: str, when: str = "") -> MeshWithFields:
    """Return the mesh with only the field `name`. Values at nodes take precedence over cells'."""
    fields = stored.cell_fields | stored.node_fields | stored.polynomials
    values = np.asarray(fields.get(name, [np.nan]), float)
    is_scalar = values.size == len(values) or name in stored.polynomials
    if not is_scalar or not np.isfinite(values).all():
        raise InputError(_NOT_SCALAR.format(name, when))
    scalar = MeshWithFields(stored.only().mesh, {}, {}, shapes=stored.shapes)
    if name in stored.polynomials:
        scalar.polynomials[name] = values
    elif name in stored.node_fields:
        scalar.node_fields[name], scalar.field_notes = values.ravel(), stored.field_notes
    else:
        scalar.cell_fields[name] = values.ravel()
    return scalar


def _create_timeline(path: Path, name: str, frames: list[RawFrame], raw: RawMesh) -> Timeline:
    """Each mesh is cleaned once, with indices as its values, to find where each value goes."""
    with wrap_read_errors(path):
        frames, is_stepwise = [f for f in frames if name in f.names()], raw.is_stepwise(name)
    indexed, previous_pattern, layout, used = raw, None, None, None

    def read_frame(index: int) -> tuple[Any, Floats]:
        nonlocal indexed, previous_pattern, layout, used
        with wrap_read_errors(path):
            mesh, when = frames[index].read(name), f" at t = {frames[index].time:g}"
            arrays = [table.get(name, np.zeros(0)) for table in mesh.list_tables()]
            values = np.concatenate([array.ravel() for array in arrays], dtype=float)
            pattern = [array.shape for array in arrays], np.isnan(values).tobytes()
            if pattern != previous_pattern or not mesh.has_mesh_of(indexed):
                indexed, previous_pattern = _replace_by_indices(mesh, name), pattern
                stored = _extract_scalar(clean(indexed, curved=True), name, when)
                layout, used = renumber_layout(stored)
            if not np.isfinite(values := values[used]).all():
                raise InputError(_NOT_SCALAR.format(name, when))
        return layout, values

    return Timeline([frame.time for frame in frames], read_frame, is_stepwise)


def _replace_by_indices(raw: RawMesh, name: str) -> RawMesh:
    """Return the mesh with only the field `name`, whose values other than NaN are their indices."""
    indexed, offset = raw.copy_geometry(), 0.5  # integers would be taken for the labels of groups
    for target, source in zip(indexed.list_tables(), raw.list_tables(), strict=True):
        if SHAPE in source:
            target[SHAPE] = source[SHAPE]
        if (values := source.get(name, np.zeros(0))).size:
            indices = offset + np.arange(values.size).reshape(values.shape)
            target[name], offset = np.where(np.isnan(values), np.nan, indices), offset + values.size
    return indexed
