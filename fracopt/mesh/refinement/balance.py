"""Repartitions a mesh whose cells have become unevenly spread over the ranks."""

from fracopt.base.exchange import rows_from_all
from fracopt.mesh.construction import create_mesh
from fracopt.mesh.flat import own_cells, own_points
from fracopt.mesh.grouped import GroupedMesh

# The fullest rank may have this many times its share.
_IMBALANCE = 1.15


def balanced(domain: GroupedMesh) -> GroupedMesh:
    """Return the domain, partitioned anew if that is due. Groups and cargo move with the cells."""
    cells, comm, mesh = domain.cells, domain.comm, domain.mesh
    share = cells.global_count / comm.size
    if share < 100 or max(comm.allgather(len(cells.owned))) <= _IMBALANCE * share:
        return domain
    points = own_points(mesh)[:, : mesh.geometry.dim]
    variant = int(mesh.geometry.cmaps[0].variant) if cells.curved else None
    moved = domain.sibling(create_mesh(comm, cells.name, own_cells(mesh), points, True, variant))
    fetch = rows_from_all(comm, len(cells.owned), moved.mesh.topology.original_cell_index)
    moved.groups = domain.groups.mapped(fetch)
    moved.cargo = {name: fetch(values) for name, values in domain.cargo.items()}
    moved.onto_boundary = domain.onto_boundary
    return moved
