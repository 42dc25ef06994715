"""Finds a mesh's seams: opposite sides of its box, or those that its file names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from fracopt.base import checks
from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import ADDED, pack
from fracopt.mesh.periodic.joining import Seam, moved
from fracopt.mesh.serial import PeriodicLink

# Axes of the bounding box; true or false for a file's periodic boundaries; None for any it has.
type Periodicity = bool | Sequence[str] | None
# A name, an affine map, and whether each vertex of each exterior facet is on either side.
type _Pair = tuple[str, Floats, list[Mask]]

_FIRST_GROUP = 3 * ADDED
# Shares of a cell's size. Single precision leaves about a thousandth of a small cell's.
_ON_A_SIDE, _ON_A_NODE = 1e-3, 1e-6


def check_periodic(name: str, given: Any) -> bool | list[str]:
    if isinstance(given, bool | np.bool_):
        return bool(given)
    axes = [str(axis).strip().lower() for axis in checks.as_list(given)]
    if not set(axes) <= {"x", "y", "z"}:
        raise InputError(
            f'{name} must be a list of axes, such as ["x", "y"], or true for the seams of a Gmsh '
            f"file, not {given!r}."
        )
    return [*dict.fromkeys(axes)]


def with_seams(
    domain: GroupedMesh, periodic: Periodicity, links: Sequence[PeriodicLink] = ()
) -> GroupedMesh:
    """Return the mesh with periodic boundaries along some axes, or with a file's `links`."""
    if periodic is None and links:
        return _join_by_default(domain, links)
    if not periodic:
        return domain
    if periodic is not True:
        return _join_pairs(domain, [_of_box(domain, axis) for axis in periodic])
    if not (pairs := _find_linked_pairs(domain, links)):
        raise InputError(
            "periodic = true takes the seams of a Gmsh file, and this mesh has none. Format 2.2 "
            "keeps them only if both sides are in physical groups. For a box, "
            'name its axes, as in periodic = ["x", "y"].'
        )
    return _join_pairs(domain, pairs)


def _join_by_default(domain: GroupedMesh, links: Sequence[PeriodicLink]) -> GroupedMesh:
    """Join a file's periodic boundaries. A condition on one of them requires an explicit choice."""
    try:
        if max(link.dimension for link in links) < domain.cells.dimension - 1:
            raise InputError(
                "The mesh file has periodic points or curves, but no periodic boundary. Gmsh's "
                "format 2.2 keeps one only if both sides are in physical groups."
            )
        if not (pairs := _find_linked_pairs(domain, links)):
            return domain
        joined = _join_pairs(domain, pairs)
    except InputError as error:
        raise InputError(
            f"{error} To ignore the file's periodicity, set periodic = false."
        ) from None
    facets, is_periodic = joined.groups.facets, pack(joined.exterior & ~joined.boundary)
    numbers = [
        n
        for n in domain.groups.facets.members
        if anywhere(domain.comm, facets.members[n] & is_periodic)
    ]
    names = [name for name, number in facets.names.items() if number in numbers]
    facets.doubts = facets.doubts | dict.fromkeys(
        [*numbers, *names],
        "The group has facets on a boundary that the mesh file declares periodic. Set periodic = "
        "false to treat that as an ordinary boundary, or periodic = true to join it all the same.",
    )
    return joined


def _join_pairs(domain: GroupedMesh, pairs: list[_Pair]) -> GroupedMesh:
    joined = domain.sibling(domain.mesh)
    joined.groups, joined.seams = domain.borrowed().groups, ()
    for name, motion, sides in pairs:
        first = _FIRST_GROUP - 2 * len(joined.seams)
        joined.seams += (Seam(name, motion, (first, first - 1)),)
        for number, is_on_side in zip((first, first - 1), sides, strict=True):
            facets = np.zeros_like(domain.exterior)
            facets[domain.exterior] = is_on_side.all(axis=1)
            if not anywhere(domain.comm, facets):
                raise InputError(f"{name.capitalize()} needs two walls, and the mesh lacks one.")
            joined.groups.facets.members[number] = pack(facets)
    joined.vertices  # noqa: B018 (this checks that the sides match)
    return joined


def images_of(domain: GroupedMesh, x: Floats) -> list[Floats]:
    """Return the rows of points, and their images in the copies of the mesh that adjoin it."""
    steps = [each for seam in domain.seams for each in (seam.motion, np.linalg.inv(seam.motion))]
    motions, scale = [np.eye(4)], np.array([1, 1, 1, domain.cells.extent])
    for _ in range(domain.cells.dimension):
        for motion in [step @ known for step in steps for known in motions]:
            if not any((np.abs(motion - known) < 1e-6 * scale).all() for known in motions):
                motions.append(motion)
    return [moved(motion, x) for motion in motions]


def _of_box(domain: GroupedMesh, axis: str) -> _Pair:
    index, (low, high), motion = "xyz".index(axis), domain.cells.box, np.eye(4)
    motion[index, 3] = high[index] - low[index]
    if not motion[index, 3] > 1e-9 * domain.cells.extent:
        raise InputError(f"periodic names {axis}, and the mesh does not extend along {axis}.")
    corners, vertices = (each[index] for each in domain.boundary_vertices())
    reach = _ON_A_SIDE * np.ptp(corners, axis=1, keepdims=True)
    return (
        f"the seam in {axis}",
        motion,
        [np.abs(vertices - x[index]) <= reach for x in (low, high)],
    )


def _find_linked_pairs(domain: GroupedMesh, links: Sequence[PeriodicLink]) -> list[_Pair]:
    """Return one pair of sides for each affine map that links facets on the boundary."""
    dimension, tolerance = domain.cells.dimension, 1e-9 * np.array([1, 1, 1, domain.cells.extent])
    links_by_transform: list[tuple[Floats, list[PeriodicLink]]] = []
    for link in (link for link in links if link.dimension >= dimension - 1 and len(link.sources)):
        transform = _fit_transform(link) if link.transform is None else link.transform
        for other, members in links_by_transform:
            if (np.abs(other - transform) < tolerance).all():
                members.append(link)
                break
        else:
            links_by_transform.append((transform, [link]))
    vertices = domain.boundary_vertices()[1].transpose(1, 2, 0)
    radii = _ON_A_NODE * domain.cells.diameters[np.nonzero(domain.exterior)[0], None]
    pairs: list[_Pair] = []
    for transform, members in links_by_transform:
        points = [link.sources for link in members], [link.targets for link in members]
        sides = [KDTree(np.vstack(side)).query(vertices)[0] <= radii for side in points]
        # A link between cells, or between interior facets, only makes Gmsh copy a mesh.
        is_copy = any(link.dimension >= dimension for link in members)
        if not is_copy and anywhere(domain.comm, [side.all(axis=1) for side in sides]):
            pairs.append((f"the file's seam {len(pairs) + 1}", transform, sides))
    return pairs


def _fit_transform(link: PeriodicLink) -> Floats:
    """Return the translation, or else the rotation, that maps the sources to the targets."""
    sources, targets = (x - x.mean(axis=0) for x in (link.sources, link.targets))
    transform = np.eye(4)
    if not np.allclose(sources, targets, 0, 1e-6 * np.abs(sources).max()):
        left, _, right = np.linalg.svd(targets.T @ sources)
        transform[:3, :3] = left * [1, 1, np.linalg.det(left @ right)] @ right
    transform[:3, 3] = link.targets.mean(axis=0) - transform[:3, :3] @ link.sources.mean(axis=0)
    return transform
