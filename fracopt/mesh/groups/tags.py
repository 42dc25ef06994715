"""Groups from DOLFINx's tags."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import basix
import numpy as np

from fracopt.base.errors import InputError
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import Groups, MeshGroups, add_lower, pack, pieces

_LABELS = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")


def groups_from_tags(domain: GroupedMesh, tags: list[Any], names: Mapping[str, Any]) -> MeshGroups:
    """`tags` are of cells, of facets, and on down."""
    numbered = {name: _dimension_and_number(name, given) for name, given in names.items()}
    found = []
    for codimension, (label, each) in enumerate(zip(_LABELS, tags, strict=True)):
        dimension = domain.cells.dimension - codimension
        members = {} if each is None else _members(domain, label, each, dimension, codimension > 1)
        named = {name: n for name, (d, n) in numbered.items() if d in (None, dimension)}
        found.append(Groups(members, {name: n for name, n in named.items() if n in members}))
    cells, facets, *lower = found
    for name in cells.names.keys() & facets.names.keys():
        cells.warnings[name] = facets.warnings[name] = (
            f"{name!r} stands for {cells.names[name]}, which is a group of cells and one of "
            f"facets. Say which in names, as in {name!r}: (dimension, {cells.names[name]})."
        )
    groups = MeshGroups(cells, facets)
    for each in lower:
        add_lower(groups.points, each)
    return groups


def _dimension_and_number(name: str, given: Any) -> tuple[int | None, int]:
    if isinstance(given, Integral):
        return None, int(given)
    if isinstance(given, tuple | list) and len(given) == 2:
        return int(given[0]), int(given[1])
    raise InputError(f"names[{name!r}] must be a number, or a dimension and a number.")


def _members(
    domain: GroupedMesh, label: str, tags: Any, dimension: int, lower: bool
) -> dict[int, Any]:
    if getattr(tags, "dim", None) != dimension:
        raise InputError(f"{label} must be DOLFINx MeshTags of dimension {dimension}.")
    before = sum(map(len, basix.topology(domain.cells.type)[:dimension]))
    members = {}
    for number in np.unique(np.concatenate(domain.comm.allgather(np.unique(tags.values)))):
        flags = domain.counts(dimension, tags.find(number)) > 0
        if lower:
            after = len(pieces(domain.cells.name)) - before - flags.shape[1]
            flags = np.pad(flags, ((0, 0), (before, after)))
        members[int(number)] = pack(flags)
    return members
