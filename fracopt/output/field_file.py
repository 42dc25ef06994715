"""Writes the HDF5 file behind a result or a checkpoint, and the XDMF file that describes it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import basix
import dolfinx
import h5py
import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import on_root
from fracopt.mesh.flat import FlatMesh, is_discontinuous
from fracopt.mesh.nodes import Function
from fracopt.mesh.polynomials import lagrange, reflect_cells
from fracopt.output.hdf5 import write_hdf5
from fracopt.output.xdmf import FORMAT_VERSION, POLYNOMIAL_GROUP, Grid, Table, write_xdmf

POINTS, CELLS = "/Mesh/mesh/geometry", "/Mesh/mesh/topology"
# Above degree 1, a nodal field has a row for each of the first. The second lists each cell's.
NODES, CELL_NODES, _SHOWN = "/Nodes/points", "/Nodes/of_cells", "/Nodes/shown"
# XDMF's names for cells of first and of second order. It has none for higher ones.
_TOPOLOGIES = {
    "interval": ("Polyline", "Edge_3"),
    "triangle": ("Triangle", "Triangle_6"),
    "quadrilateral": ("Quadrilateral", "Quadrilateral_9"),
    "tetrahedron": ("Tetrahedron", "Tetrahedron_10"),
    "hexahedron": ("Hexahedron", "Hexahedron_27"),
}


def write_fields(
    path: Path,
    fields: Mapping[str, Function],
    xdmf: bool = True,
    texts: Mapping[str, str] | None = None,
    oriented: bool = False,
) -> None:
    """Write functions of one mesh to an .h5 file, and its .xdmf beside it.

    If `oriented`, cells are stored with a positive orientation, as VTK's filters need.
    """
    flat = FlatMesh.for_all(fields.values())
    grid = write_with_mesh(path, flat, fields, lambda file: file.update(texts or {}), oriented)
    if xdmf:
        on_root(
            flat.mesh.comm, lambda: write_xdmf(path.with_suffix(".xdmf"), [grid.xml("Function")])
        )


def write_with_mesh(
    path: Path,
    flat: FlatMesh,
    fields: Mapping[str, Function],
    add: Callable[[h5py.File], None],
    oriented: bool = True,
) -> Grid:
    """Rank 0 calls `add`, to put more in the file."""
    mesh, cell_type, mapping = flat.mesh, flat.cell_type, flat.mesh.geometry.cmaps[0]
    geometry, width = FlatMesh(mesh), max(mesh.geometry.dim, 2)
    reflected = flat.inverted_cells if oriented else np.zeros(len(flat.cells), bool)
    cells = reflect_cells(cell_type, geometry.global_cells(), reflected)
    shown, order = (POINTS, CELLS), mapping.degree
    arrays = {
        POINTS: geometry.points[: geometry.count, :width],
        CELLS: _shown(geometry, cells, order),
    }
    if order > 2:
        arrays["curved_cells"] = cells
    if flat.degree > 1:
        cells = reflect_cells(cell_type, flat.global_cells(), reflected)
        shown, order = (NODES, _SHOWN), flat.degree
        arrays |= {NODES: flat.points[: flat.count, :width], CELL_NODES: cells}
        arrays[_SHOWN] = _shown(flat, cells, order)
    centres = {}
    for name, function in fields.items():
        centres[name], values, polynomials = get_field_rows(flat, function, reflected)
        arrays[f"/Function/{name}/0"] = values
        if polynomials is not None:
            arrays[f"/{POLYNOMIAL_GROUP}/{name}/0"] = polynomials

    def describe(file: h5py.File) -> None:
        file.attrs.update(format_version=FORMAT_VERSION, cell_type=cell_type)
        file.attrs.update(coordinates=mesh.geometry.dim, variant=int(mapping.variant))
        if flat.degree > 1:
            file.attrs.update(degree=flat.degree, rows_a_cell=_rows_a_cell(flat))
        file["points"], file["cells"] = h5py.SoftLink(POINTS), h5py.SoftLink(CELLS)
        add(file)
        for name, centre in centres.items():
            file[f"{centre.lower()}_fields/{name}"] = h5py.SoftLink(f"/Function/{name}/0")

    write_hdf5(mesh.comm, path, arrays, describe)
    points, corners = (
        Table(n, mesh.comm.allreduce(len(arrays[n])), arrays[n].shape[1]) for n in shown
    )
    discontinuous = [name for name, function in fields.items() if is_discontinuous(function)]
    topology = _TOPOLOGIES[cell_type][order == 2]
    return Grid(path.name, topology, points, corners, centres, discontinuous)


class FieldRows(NamedTuple):
    """A rank's rows of a function in a file.

    Attributes:
        centre: "Node" or "Cell".
        values: The column that XDMF shows.
        polynomials: Of a discontinuous function, the values at each cell's nodes.
    """

    centre: str
    values: Floats
    polynomials: Floats | None = None


def get_field_rows(flat: FlatMesh, function: Function, reflected: Mask) -> FieldRows:
    """`reflected` flags the own cells whose orientation is reversed in the file."""
    if is_discontinuous(function):
        polynomials = reflect_cells(flat.cell_type, flat.evaluate_on_cells(function), reflected)
        return FieldRows("Cell", _compute_means(flat, polynomials).reshape(-1, 1), polynomials)
    centre, values = flat.values(function)
    values = values[: flat.count] if centre == "Node" else values.repeat(_rows_a_cell(flat))
    return FieldRows(centre, values[:, None])


def _compute_means(flat: FlatMesh, polynomials: Floats) -> Floats:
    """Return the mean on each cell, or above degree 2 on each sub-cell."""
    if flat.degree > 2:
        return polynomials[:, flat.sub_cells].mean(axis=2)
    points, weights = basix.make_quadrature(basix.CellType[flat.cell_type], flat.degree)
    basis = lagrange(flat.cell_type, flat.degree).basis(points)
    return polynomials @ (weights @ basis / weights.sum())


def rows_a_cell_in(file: h5py.File) -> int:
    """A cell's value is repeated for each of the sub-cells that show it."""
    return int(file.attrs.get("rows_a_cell", 1))


def from_vtk_order(cell_type: str, nodes: int) -> Indices:
    return np.array(dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type), nodes))


def _rows_a_cell(flat: FlatMesh) -> int:
    return len(flat.sub_cells) if flat.degree > 2 else 1


def _shown(flat: FlatMesh, cells: Indices, order: int) -> Indices:
    if order > 2:
        cells = cells[:, flat.sub_cells].reshape(-1, flat.sub_cells.shape[1])
    return cells[:, np.argsort(from_vtk_order(flat.cell_type, cells.shape[1]))]
