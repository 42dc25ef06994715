"""Physical groups, stored as bit masks on the cells, so that they survive any renumbering."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import basix
import numpy as np

from fracopt.base.arrays import Mask

# Groups that fracopt adds for itself have this number or lower ones, far from any file's.
ADDED = -(2**40)


@dataclass
class Groups:
    """Groups of one kind. They may overlap. Every rank knows every group.

    Attributes:
        members: By number, bits for each cell: one for the cell itself, or one for each of its
            facets, or one for each of its `pieces`.
        doubts: Numbers and names that a region must not use, with the reason. The key None gives
            the reason for all unknown ones.
        warnings: Names whose use is warned of, with the message.
    """

    members: dict[int, Any] = field(default_factory=dict)
    names: dict[str, int] = field(default_factory=dict)
    doubts: dict[int | str | None, str] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)

    def mapped(self, change: Callable[[Any], Any]) -> Groups:
        members = {number: change(each) for number, each in self.members.items()}
        return replace(self, members=members)

    def describe(self) -> str:
        labels: dict[int, str] = {}
        for name, number in self.names.items():
            labels.setdefault(number, f"{number} ('{name}')")
        numbers = sorted(number for number in self.members if number > ADDED)
        return ", ".join(labels.get(number, str(number)) for number in numbers)


@dataclass
class MeshGroups:
    """`points` are what is lower than a facet, and sets of nodes with what they span."""

    cells: Groups = field(default_factory=Groups)
    facets: Groups = field(default_factory=Groups)
    points: Groups = field(default_factory=Groups)

    def mapped(self, change: Callable[[Any], Any]) -> MeshGroups:
        return MeshGroups(*(each.mapped(change) for each in (self.cells, self.facets, self.points)))


@cache
def pieces(cell_type: str) -> Mask:
    """Return which corners each of a cell's corners, edges and faces has. Its facets come last."""
    topology = basix.topology(basix.CellType[cell_type])
    entities = [entity for dimension in topology[:-1] for entity in dimension]
    return np.array([np.isin(range(len(topology[0])), entity) for entity in entities])


def pack(flags: Mask) -> Any:
    """Return each row of up to 32 flags as one number."""
    dtype = np.uint8 if flags.shape[1] <= 8 else np.uint32
    return flags.astype(dtype) @ (1 << np.arange(flags.shape[1])).astype(dtype)


def unpack(members: Any, count: int) -> Mask:
    return (members[:, None] & (1 << np.arange(count)).astype(members.dtype)) != 0


def add_lower(points: Groups, more: Groups) -> None:
    """Add groups of another dimension, whose numbers may be taken."""
    for number, members in more.members.items():
        place = number
        if number in points.members or number in points.doubts:
            points.doubts[number] = (
                f"Groups of points and of lines both have the number {number}. Use a name."
            )
            place = min(0, *points.members) - 1
        points.members[place] = members
        for name in (name for name, n in more.names.items() if n == number):
            if name in points.names:
                points.members[place] = members | points.members[points.names[name]]
            points.names[name] = place
