"""The report of `fracopt info` on a file: what kind it is, and a mesh's groups and arrays."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, on_root
from fracopt.mesh.groups.members import Groups, pieces, unpack
from fracopt.mesh.serial import MeshWithFields, SerialMesh
from fracopt.mesh.soundness import distinct, facets_of
from fracopt.readers.data_file import DataFile
from fracopt.readers.meshes.read import distribute_and_validate, read_mesh_file
from fracopt.readers.outlines.files import describe_outline, is_outline_file
from fracopt.readers.rasters.formats import describe_raster, detect_format
from fracopt.readers.tables.read import describe_tables, format_range, is_table


def describe_file(
    comm: Comm, path: Path, facet_file: Path | None, tags: Sequence[str]
) -> list[str]:
    def describe() -> list[str]:
        kinds = (detect_format, describe_raster), (is_outline_file, describe_outline)
        for is_kind, describe_kind in kinds:
            if is_kind(path):
                return list(describe_kind(path))
        if is_table(DataFile(path)):
            return list(describe_tables(DataFile(path)))
        stored = read_mesh_file(path, facet_file, tags)
        try:
            distribute_and_validate(MPI.COMM_SELF, path, stored)
        except InputError as error:
            return [
                *_describe_mesh(path, stored),
                f"No problem can be solved on this mesh. {error}",
            ]
        return list(_describe_mesh(path, stored))

    return on_root(comm, describe)


def _describe_mesh(path: Path, stored: MeshWithFields) -> Iterator[str]:
    mesh = stored.mesh
    yield f"{path}: {len(mesh.points):,} nodes and {len(mesh.cells):,} cells ({mesh.cell_type})"
    yield from (
        f"  {axis}: {format_range(x)}" for axis, x in zip("xyz", mesh.points.T, strict=False)
    )
    for kind, groups in vars(mesh.groups).items():
        yield f"Groups of {kind}:{'' if groups.members or groups.doubts else ' none'}"
        yield from _describe_groups(mesh, kind, groups)
    kinds = {"at the nodes": stored.node_fields, "at the cells": stored.cell_fields}
    kinds["of a higher order"] = stored.polynomials
    yield f"Arrays:{'' if any(kinds.values()) else ' none'}"
    for location, fields in kinds.items():
        for name, values in fields.items():
            components = 1 if fields is stored.polynomials else values.size // len(values)
            contents = format_range(values) if components == 1 else f"{components} components"
            yield f"  {name!r}, {location}: {contents}"


def _describe_groups(mesh: SerialMesh, kind: str, groups: Groups) -> Iterator[str]:
    for number, members in sorted(groups.members.items()):
        if kind == "cells":
            size = f"{np.count_nonzero(members):,} cells"
        elif kind == "facets":
            facets = facets_of(mesh.cell_type, mesh.cells)
            rows = facets[unpack(members, len(facets) // len(mesh.cells)).ravel()]
            count = len(distinct(rows)[0])
            inner = f", {len(rows) - count:,} within the mesh" if len(rows) > count else ""
            size = f"{count:,} facets{inner}"
        else:
            shapes = pieces(mesh.cell_type)
            size = f"{len(np.unique(mesh.cells[unpack(members, len(shapes)) @ shapes])):,} nodes"
        labels = [str(number)] * (number >= 0 or kind != "points")
        labels += [repr(name) for name, named in groups.names.items() if named == number]
        yield f"  {' '.join(labels)}: {size}"
    for message in dict.fromkeys(groups.doubts.values()):
        yield f"  {message}"
