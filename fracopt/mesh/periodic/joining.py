"""A space in which the nodes on the two sides of each seam are one.

It is a DOLFINx space with its own numbering, so assembly and all that follows know no seams.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import dolfinx
import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.mesh.cells import describe
from fracopt.mesh.connectivity import components
from fracopt.mesh.construction import create_renumbered_space
from fracopt.mesh.nodes import Nodes

# A node's image may miss its partner by this share of the distance to the next node.
_MISS = 1e-3


@dataclass(frozen=True, eq=False)
class Seam:
    """The affine `motion`, a 4 × 4 matrix, takes the first of two groups of facets to the other."""

    name: str
    motion: Floats
    groups: tuple[int, int]


def moved(motion: Floats, x: Floats) -> Floats:
    """The points are rows."""
    return x @ motion[:3, :3].T + motion[:3, 3]


def joined_nodes(plain: Nodes, seams: Sequence[tuple[Seam, Sequence[Mask]]]) -> Nodes:
    """Each seam comes with its two sides' facets. Every rank gathers their nodes. Collective."""
    comm, numbering = plain.comm, plain.space.dofmap.index_map
    x = plain.space.tabulate_dof_coordinates()

    def gathered(facets: Mask) -> tuple[Indices, Floats]:
        own = np.flatnonzero(plain.sum_at(plain.of_facets(facets)))
        numbers, points = zip(
            *comm.allgather((numbering.local_range[0] + own, x[own])), strict=True
        )
        return np.concatenate(numbers), np.concatenate(points)

    pairs = np.hstack([_pairs(seam, *gathered(one), *gathered(two)) for seam, (one, two) in seams])
    on_seams, ends = np.unique(pairs, return_inverse=True)
    originals, copies = ends.reshape(pairs.shape)
    kind = components(originals, copies, len(on_seams))[1]
    first_of_kind = on_seams[np.unique(kind, return_index=True)[1][kind]]
    dropped = on_seams[first_of_kind != on_seams]

    def without_gaps(numbers: Indices) -> Indices:
        return numbers - np.searchsorted(dropped, numbers)

    numbers = numbering.local_to_global(np.arange(plain.with_ghosts_count, dtype=np.int32))
    places = np.searchsorted(on_seams, numbers).clip(max=len(on_seams) - 1)
    numbers = without_gaps(np.where(on_seams[places] == numbers, first_of_kind[places], numbers))
    starts = without_gaps(np.cumsum([0, *comm.allgather(plain.count)]))
    return Nodes(plain.cells, _space_with(plain.space, numbers, starts))


def _pairs(seam: Seam, numbers: Indices, x: Floats, others: Indices, y: Floats) -> Indices:
    images = moved(seam.motion, x)
    for points, partners, shown in ((images, y, x), (y, images, y)):
        distances = KDTree(partners).query(points, 2)[0]
        if (is_alone := ~(distances[:, 0] <= _MISS * distances[:, 1])).any():
            raise InputError(
                f"The two sides of {seam.name} do not match: the node at "
                f"{describe(min(shown[is_alone].tolist()))} has no partner. Mesh both alike, as "
                "Gmsh's Periodic does, and do not move the mesh afterwards."
            )
    return np.array([numbers, others[KDTree(y).query(images)[1]]])


def _space_with(
    space: dolfinx.fem.FunctionSpace, numbers: Indices, starts: Indices
) -> dolfinx.fem.FunctionSpace:
    """Give each local node a global number. Each rank owns those from its start to the next."""
    first, end = starts[space.mesh.comm.rank :][:2]
    is_own = (first <= numbers) & (numbers < end)
    ghosts = np.unique(numbers[~is_own])
    local = np.where(is_own, numbers - first, end - first + np.searchsorted(ghosts, numbers))
    owners = np.searchsorted(starts, ghosts, "right") - 1
    return create_renumbered_space(
        space, local[space.dofmap.list], int(end - first), ghosts, owners
    )
