"""Reads a mesh file of any supported format. All ranks read XDMF, and rank 0 the others."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.exchange import rows_from_all
from fracopt.base.parallel import Comm, anywhere, shared_errors, warn_once
from fracopt.mesh.capacity import require_memory
from fracopt.mesh.crs import could_be_degrees, crs_argument, has_projection, in_system
from fracopt.mesh.crs_choice import choose_crs
from fracopt.mesh.curving import bent
from fracopt.mesh.domain import Domain
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.periodic.seams import Periodicity, check_periodic, with_seams
from fracopt.mesh.polynomials import equispaced_element, lagrange
from fracopt.mesh.search.overlap import count_slit_facets, validate_orientation
from fracopt.mesh.serial import MeshWithFields, distribute
from fracopt.mesh.soundness import require_known_nodes
from fracopt.readers.errors import prefix_errors, wrap_read_errors
from fracopt.readers.meshes.cleaning import ONLY_CORNERS, clean
from fracopt.readers.meshes.detection import read_raw
from fracopt.readers.meshes.parallel_xdmf import read_local_mesh
from fracopt.readers.meshes.raw import RawMesh, estimate_roundoff

# A bulge below this fraction of its cell is rounding in the file.
_MIN_BULGE = 1e-9


def read_mesh(
    path: str | PathLike[str],
    comm: Comm = MPI.COMM_WORLD,
    *,
    facet_file: str | PathLike[str] | None = None,
    tags: str | Sequence[str] | None = None,
    crs: str | int | None = None,
    curved: bool = False,
    periodic: Periodicity = None,
) -> Domain:
    """Read a mesh with its physical groups. Collective.

    Args:
        path: The file. The manual's page "Meshes and data" lists the formats.
        comm: The communicator to distribute it over.
        facet_file: A second file with tags of the boundary.
        tags: The array that holds the groups, if there are several; or one for each dimension.
        crs: An EPSG code, or "auto". A plane mesh in longitudes and latitudes is projected to that
            system. Any other mesh is taken to be in it already. With "none", no file is projected.
        curved: Whether cells of a higher order keep their shape, as a degree above 1 needs.
            Otherwise only their corners are used, with a warning.
        periodic: By default, the periodic boundaries that a Gmsh file declares are joined. False
            ignores them, and true requires them. A list of axes replaces them, as for `Domain`.

    Raises:
        InputError: If the file is missing or damaged, or holds no usable mesh.
    """
    facet_path = None if facet_file is None else Path(facet_file)
    periodic = None if periodic is None else check_periodic("periodic", periodic)
    options = crs_argument(crs), bool(curved), periodic
    return Domain(load_mesh(comm, Path(path), facet_path, tags, *options))


def load_mesh(
    comm: Comm,
    path: Path,
    facet_file: Path | None,
    tags: str | Sequence[str] | None,
    crs: str | None = None,
    curved: bool = False,
    periodic: Periodicity = None,
) -> GroupedMesh:
    arrays = [tags] if isinstance(tags, str) else tags or ()
    stored = None if has_projection(crs) else read_local_mesh(comm, path, facet_file, arrays)
    if curved and stored and ONLY_CORNERS in stored.notes:
        stored = None
    if stored and facet_file:
        _require_tags(stored, path, facet_file)
    with shared_errors(comm):
        if comm.rank == 0 and stored is None:
            stored = read_mesh_file(path, facet_file, arrays, curved, periodic)
            with wrap_read_errors(path):
                crs = _project(stored, crs) if crs and has_projection(crs) else crs
    domain = distribute_and_validate(comm, path, stored)
    domain.crs, links = comm.bcast((crs, stored and stored.periodic_links))
    return with_seams(domain, periodic, links)


def _project(stored: MeshWithFields, requested: str) -> str | None:
    """Move a mesh in degrees into the system that is asked for, and return that."""
    mesh = stored.mesh
    if mesh.points.shape[1] < 2:
        raise InputError("it has one coordinate, and crs needs x and y. Leave crs out.")
    is_plane = not np.ptp(mesh.points[:, 2:], axis=0).any()
    if not is_plane and could_be_degrees(mesh.points):
        raise InputError(
            "its x and y may be degrees, but crs projects only a mesh in a level plane. Project "
            "it beforehand, or leave crs out."
        )
    crs, notes = choose_crs(mesh.points, None, requested)
    if stored.shapes is not None:
        x = stored.shapes[:, :, : mesh.points.shape[1]]
        stored.shapes = in_system(np.concatenate(x), None, crs)[0].reshape(x.shape)
    mesh.points = in_system(mesh.points, None, crs)[0]
    stored.notes[:0] = notes
    return crs


def distribute_and_validate(comm: Comm, path: Path, stored: MeshWithFields | None) -> GroupedMesh:
    """Distribute the mesh of rank 0, or the parts of all ranks, and validate its geometry."""
    header = stored and (stored.notes, stored.mesh.cell_type, stored.defect)
    notes, cell_type, defect = comm.bcast(header)
    if defect:
        raise InputError(f"Cannot use {path}: {defect}")
    cell_count = comm.allreduce(len(stored.mesh.cells) if stored else 0)
    require_memory(comm, str(path), cell_type, cell_count)
    domain = distribute(comm, stored.mesh if stored else None)
    curved = _apply_shapes(domain, stored.shapes if stored else None)
    with prefix_errors(path):
        curved.cells.refuse_degenerate()
        validate_orientation(domain)
        if slit_count := count_slit_facets(domain):
            notes.append(f"it has a slit, whose two sides ({slit_count} facets) are boundaries.")
    for note in notes:
        warn_once(comm, f"{path}: {note}")
    return curved


def _apply_shapes(straight: GroupedMesh, shapes: Floats | None) -> GroupedMesh:
    """Rank 0 has the `shapes`, if there are any. If all are straight, the mesh stays as it is."""
    comm, cells = straight.comm, straight.cells
    if (empty := comm.bcast(None if shapes is None else shapes[:0])) is None:
        return straight
    shapes = empty if shapes is None else shapes
    x = rows_from_all(comm, len(shapes), cells.mesh.topology.original_cell_index)(shapes)
    x = np.pad(x, ((0, 0), (0, 0), (0, 3 - x.shape[2])))
    element = equispaced_element(cells.name, x.shape[1])
    bulges = x - cells.linear.basis(element.points) @ x[:, : len(cells.corners)]
    if not anywhere(comm, np.abs(bulges) > _MIN_BULGE * cells.diameters[:, None, None]):
        return straight
    nodes = lagrange(cells.name, element.degree).points
    return bent(
        straight,
        cells.points(cells.owned, nodes).transpose(1, 2, 0)
        + element.tabulate(0, nodes)[0, :, :, 0] @ bulges,
    )


def read_mesh_file(
    path: Path,
    facet_file: Path | None = None,
    tags: Sequence[str] = (),
    curved: bool = False,
    periodic: Periodicity = None,
) -> MeshWithFields:
    """Read and clean a whole mesh on this rank."""
    raw = read_raw(path)
    if facet_file is not None:
        tag_mesh = read_raw(facet_file, raw)
        with wrap_read_errors(facet_file):
            _add_tags(raw, tag_mesh)
    with wrap_read_errors(path):
        stored = clean(raw, tags, curved)
        stored.defect = raw.defect
        stored.periodic_links = raw.read_periodic_links() if periodic in (None, True) else []
    if facet_file is not None:
        _require_tags(stored, path, facet_file)
    return stored


def _require_tags(stored: MeshWithFields, path: Path, facet_file: Path) -> None:
    if not any(g.members or g.doubts for g in vars(stored.mesh.groups).values()):
        raise InputError(f"{facet_file} has no tags on the facets of {path}.")


def _add_tags(raw: RawMesh, tags: RawMesh) -> None:
    """The second file may have fewer points, or have them in another order."""
    points, others = (np.pad(x, ((0, 0), (0, 3 - x.shape[1]))) for x in (raw.points, tags.points))
    node = np.arange(len(others))
    if points.shape != others.shape or not np.array_equal(points, others, equal_nan=True):
        distance, node = KDTree(points).query(others)
        roundoff = max(estimate_roundoff(points), estimate_roundoff(others))
        node[distance > max(roundoff, 1e-9 * np.ptp(points, axis=0).max())] = -1
    for block in (block for block in tags.blocks if block.groups or block.fields):
        require_known_nodes(block.nodes, len(node))
        if (node[block.nodes] < 0).any():
            raise InputError(
                "its tags are on nodes that the mesh does not have. Use files of one mesh."
            )
        raw.blocks.append(replace(block, nodes=node[block.nodes]))
    for dimension, names in tags.names.items():
        raw.names.setdefault(dimension, {}).update(names)
    for dimension, errors in tags.group_errors.items():
        raw.group_errors.setdefault(dimension, {}).update(errors)
