"""The nodes and elements of all instances of a deck, in global coordinates."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.meshes.formats.abaqus.cards import CONSTRAINT_HINT, Card, parse_table
from fracopt.readers.meshes.raw import Block

# By node count, the kinds of solid and of two-dimensional elements.
_SOLIDS = {4: "tetra", 10: "tetra", 8: "hexahedron", 20: "hexahedron", 27: "hexahedron"}
_SOLIDS |= {6: "wedge", 15: "wedge", 5: "pyramid", 13: "pyramid"}
_SURFACES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"}
# The first pattern that matches a type gives its family, and captures its node count if it can.
_FAMILIES = {
    "solid": r"(?:[A-Z]*C3D|COH3D|Q3D|SC|CSS|F3D(?=[68]))(\d+)",
    "point": r"MASS|ROTARYI|HEATCAP|SPRING1|DASHPOT1",
    "connector": r"SPRING|DASHPOT|CONN|D?GAP|JOINT|DCOUP",
    "beam": r"B[23]|PIPE|ELBOW|FRAME",
    "line": r"T[23]D|DCC?1D|AC1D|R2D|RB[23]D",
    "shell": r"(?:D?S|STRI|M3D|SFM3D)(\d)",
    "rigid": r"R3D(\d)",
    "plane": r"(?:CPS|CPEG?|[A-Z]*C2D|COH2D|WARP2D)(\d)",
}
_QUADRATIC_LINE = re.compile(r"D3|32|22")
_TYPE_HINT = "Give them a standard type of the same shape, such as CPS4, S4 or C3D8."


@dataclass
class Elements:
    """The elements of one *ELEMENT card."""

    type: str
    family: str
    block: Block


@dataclass
class Model:
    """`offsets` has the index of the first element of each of `elements`, and the total count."""

    points: Floats = field(default_factory=lambda: np.zeros((0, 3)))
    elements: list[Elements] = field(default_factory=list)
    offsets: list[int] = field(default_factory=lambda: [0])

    @property
    def dimension(self) -> int:
        return max((elements.block.dimension for elements in self.elements), default=0)

    def split(self, indices: Indices) -> Iterator[tuple[Elements, Indices, slice]]:
        """For sorted element indices, yield each card's elements, its rows, and their slice."""
        bounds = np.searchsorted(indices, self.offsets)
        for card in np.flatnonzero(np.diff(bounds)):
            span = slice(bounds[card], bounds[card + 1])
            yield self.elements[card], indices[span] - self.offsets[card], span

    def get_nodes(self, indices: Indices) -> Indices:
        return merge_indices([part.block.nodes[rows] for part, rows, _ in self.split(indices)])

    def add_elements(self, card: Card, find_nodes: Callable[[list[str]], Indices]) -> Indices:
        """Add an *ELEMENT card, and return its labels. `find_nodes` resolves node labels."""
        element_type, rows = card.get_required("type").upper(), card.split_rows()
        family, type_node_count = _classify_element_type(element_type)
        if family == "point":
            rows = [[word for word in row if word][:2] for row in rows]
        elif family in ("beam", "line"):  # a further node gives a beam's orientation
            rows = [row[: 4 if _QUADRATIC_LINE.search(element_type) else 3] for row in rows]
        node_count = len(rows[0]) - 1
        if family == "solid" or card.lines[0].endswith(","):
            node_count = max(node_count, type_node_count)
        words = _join_records(rows, 1 + node_count, element_type)
        labels = np.array(words[:: 1 + node_count], np.int64)
        del words[:: 1 + node_count]
        nodes = find_nodes(words).reshape(len(labels), node_count)
        if family == "point":
            block = Block("vertex", nodes)
        elif family in ("beam", "line"):
            block = Block("line", _get_end_nodes(nodes, self.points))
        elif kind := (_SOLIDS if family == "solid" else _SURFACES).get(node_count):
            block = Block(kind, nodes)
        else:
            raise reject(f"it has {element_type} elements of {node_count} nodes", _TYPE_HINT)
        self.elements.append(Elements(element_type, family, block))
        self.offsets.append(self.offsets[-1] + len(nodes))
        return labels


def merge_indices(arrays: list[Indices]) -> Indices:
    """Return the sorted union of the arrays."""
    return np.unique(np.concatenate([np.zeros(0, np.int64), *(array.ravel() for array in arrays)]))


def _classify_element_type(element_type: str) -> tuple[str, int]:
    """Return a type's family, and the node count in its name or 0."""
    subject = f"it has elements of the type {element_type}"
    if "AX" in element_type:
        raise InputError(
            f"{subject}, which are axisymmetric. Revolve the mesh to 3D, or, to solve on the "
            "plane section, give them a plane type such as CPS4."
        )
    for family, pattern in _FAMILIES.items():
        if match := re.match(pattern, element_type):
            if family == "connector":
                raise reject(subject, CONSTRAINT_HINT)
            return family, int(match[1]) if match.groups() else 0
    raise reject(subject, _TYPE_HINT)


def _join_records(rows: list[list[str]], length: int, element_type: str) -> list[str]:
    """Return all fields. An element may span several lines, but starts on a new one."""
    line_ends = np.cumsum([len(row) for row in rows])
    words = [word for row in rows for word in row]
    record_count = np.count_nonzero(line_ends % length == 0)
    if len(words) != length * record_count or length < 2 or "" in words:
        raise InputError(
            f"its elements of the type {element_type} do not all list {max(length - 1, 1)} nodes, "
            "separated by commas. Check their type, and that the deck is complete."
        )
    return words


def _get_end_nodes(nodes: Indices, points: Floats) -> Indices:
    """Abaqus lists the middle node of a quadratic line second, and meshio lists it third."""
    if nodes.shape[1] < 3:
        return nodes
    first, second, third = points[nodes[0]]
    return nodes[:, [0, 2 if np.linalg.norm(third - first) > np.linalg.norm(second - first) else 1]]


def apply_system(points: Floats, system: Card) -> Floats:
    """*SYSTEM gives the origin, a point on the x axis, and a point in the plane of x and y."""
    rows = system.split_rows()
    table = parse_table(rows, 6)
    origin, x = table[0, :3], table[0, 3:] - table[0, :3]
    if len(rows[0]) <= 3:
        return origin + points
    if len(rows) > 1:
        z = np.cross(x, table[1, :3] - origin)
    else:
        x[2], z = 0, np.array([0.0, 0, 1])
    axes = np.array([x, np.cross(z, x), z])
    if not (lengths := np.linalg.norm(axes, axis=1, keepdims=True)).all():
        raise InputError("the points of a *SYSTEM card do not span a plane. Correct them.")
    return origin + points @ (axes / lengths)


def apply_placement(points: Floats, instance: Card) -> Floats:
    """*INSTANCE gives a translation, and then a rotation about an axis."""
    rows, name = instance.split_rows(), instance.options["name"]
    if len(rows) == 1 and len(rows[0]) in (7, 10):  # the first line is blank, or both are in one
        rows = [rows[0][:-7], rows[0][-7:]]
    rows += [[], []]
    translation, rotation, *extra_rows = rows
    if len(translation) > 3 or len(rotation) > 7 or any(extra_rows):
        raise InputError(
            f"the placement of its instance {name} is invalid. Give a line with the translation, "
            "and then one with two points of an axis and the angle."
        )
    points, numbers = points + parse_table([translation], 3), parse_table([rotation], 7)[0]
    origin, axis, angle = numbers[:3], numbers[3:6] - numbers[:3], numbers[6]
    if not angle:
        return points
    if not axis.any():
        raise InputError(f"its instance {name} rotates about no axis. Give two different points.")
    rotation_vector = angle * axis / np.linalg.norm(axis)
    return origin + Rotation.from_rotvec(rotation_vector, degrees=True).apply(points - origin)
