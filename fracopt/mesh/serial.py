"""A mesh, or a piece of one, as plain arrays on one rank, and its distribution."""

from dataclasses import dataclass, field

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.exchange import rows_from_all
from fracopt.base.parallel import Comm
from fracopt.mesh.construction import create_mesh
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import MeshGroups


@dataclass
class Curvature:
    """All nodes of cells of a higher order, in DOLFINx's order, and Basix's variant for them."""

    cells: Indices
    variant: int


@dataclass
class PeriodicLink:
    """A file's entity of some `dimension`, whose nodes `targets` are images of `sources`.

    `transform` is the affine map as a 4 × 4 matrix, if the file stores it.
    """

    dimension: int
    transform: Floats | None
    sources: Floats
    targets: Floats


@dataclass
class SerialMesh:
    """A whole mesh on one rank, with its corners in DOLFINx's order."""

    cell_type: str
    points: Floats
    cells: Indices
    groups: MeshGroups = field(default_factory=MeshGroups)
    curvature: Curvature | None = None


def on_used_points(cell_type: str, points: Floats, cells: Indices) -> SerialMesh:
    used, renumbered = np.unique(cells, return_inverse=True)
    return SerialMesh(cell_type, points[used], renumbered.reshape(cells.shape))


@dataclass
class MeshWithFields:
    """A clean mesh with the data stored on it.

    Attributes:
        polynomials: For each cell, a field's values at Basix's equispaced points of some degree.
        notes: What a user of the mesh must be warned of.
        field_notes: The same for a user of its nodal fields.
        shapes: If curved cells were asked for and found, the coordinates as such polynomials.
        periodic_links: Those that the file declares, if they were requested.
        defect: Why no problem can be solved on the mesh, if its file tells so.
    """

    mesh: SerialMesh
    node_fields: dict[str, Floats]
    cell_fields: dict[str, Floats]
    polynomials: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    field_notes: list[str] = field(default_factory=list)
    shapes: Floats | None = None
    periodic_links: list[PeriodicLink] = field(default_factory=list)
    defect: str | None = None

    def only(self, *names: str) -> MeshWithFields:
        """Return the bare mesh with these fields."""
        mesh = SerialMesh(self.mesh.cell_type, self.mesh.points, self.mesh.cells)
        at_nodes, at_cells, polynomials = (
            {name: fields[name] for name in names if name in fields}
            for fields in (self.node_fields, self.cell_fields, self.polynomials)
        )
        return MeshWithFields(mesh, at_nodes, at_cells, polynomials)


def distribute(comm: Comm, share: SerialMesh | None, owners: Indices | None = None) -> GroupedMesh:
    """Partition a mesh: by its graph, or by the given rank of each cell.

    Rank 0 holds all of it, or else each rank some cells and some points. The points are then
    numbered in the order of the ranks, and every rank has every group.
    """
    empty = share and SerialMesh(
        share.cell_type,
        share.points[:0],
        share.cells[:0],
        share.groups.mapped(lambda members: members[:0]),
        share.curvature and Curvature(share.curvature.cells[:0], share.curvature.variant),
    )
    empty = comm.bcast(empty)
    mine = share or empty
    # Graph partitioners are not reliable with hardly more cells than parts.
    partition = comm.allreduce(len(mine.cells)) >= 8 * comm.size if owners is None else owners
    curved = mine.curvature
    cells, variant = (curved.cells, curved.variant) if curved else (mine.cells, None)
    domain = GroupedMesh(create_mesh(comm, mine.cell_type, cells, mine.points, partition, variant))
    rows = domain.mesh.topology.original_cell_index[domain.cells.owned]
    domain.groups = mine.groups.mapped(rows_from_all(comm, len(cells), rows))
    return domain
