"""The labels, sets and surfaces of an instance or the assembly. Names are case-insensitive.

A face has the code 8·element + side. Sides count from 0, and 6 and 7 are the sides of a shell.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fracopt.base.arrays import Indices
from fracopt.base.errors import InputError
from fracopt.mesh.soundness import distinct
from fracopt.readers.errors import reject
from fracopt.readers.meshes.formats.abaqus.cards import Card, parse_table
from fracopt.readers.meshes.formats.abaqus.model import Elements, Model, apply_system, merge_indices
from fracopt.readers.meshes.raw import EDGE_SIDES, Block, Numbering

_NOUNS = {"nset": "node", "elset": "element", "surface": "surface"}
_HEX_SIDES = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]
_TET_SIDES = [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]]
_SIDES = EDGE_SIDES | {"tetra": _TET_SIDES, "hexahedron": _HEX_SIDES}
_NEGATIVE, _POSITIVE, _SIDE_COUNT = 6, 7, 8
_SHELL_SIDES = {"SNEG": _NEGATIVE, "SN": _NEGATIVE, "SPOS": _POSITIVE, "SP": _POSITIVE}


@dataclass
class NamedSet:
    """`members` are sorted node or element indices, or face codes. `error` is set if unreadable."""

    name: str
    members: Indices
    has_nodes: bool
    is_public: bool = True
    error: str = ""


@dataclass
class Scope:
    """An instance of a `part`, or the assembly, which can refer to the sets of its `instances`."""

    model: Model
    name: str
    part: str | None = None
    instances: dict[str, Scope] = field(default_factory=dict)
    sets: dict[tuple[str, str], NamedSet] = field(default_factory=dict)
    _labels: dict[str, tuple[Numbering, Indices]] = field(default_factory=dict)

    def read(self, cards: list[Card]) -> None:
        """Add the nodes and elements to the model, and read the sets and surfaces."""
        self._read_nodes(cards)
        offset, find_nodes = self.model.offsets[-1], partial(self.find_members, "nset")
        element_cards = [card for card in cards if card.keyword == "element" and card.lines]
        labels = [(card, self.model.add_elements(card, find_nodes)) for card in element_cards]
        self._register_labels("elset", labels, offset)
        for card in (card for card in cards if card.keyword in ("nset", "elset")):
            name, is_public = card.get_required(card.keyword), "internal" not in card.options
            members = self._get_instance(card).read_members(card)
            self._add_set(card.keyword, NamedSet(name, members, card.keyword == "nset", is_public))
        for card in (card for card in cards if card.keyword == "surface"):
            self._add_set("surface", _read_surface(self, card))

    def read_members(self, card: Card) -> Indices:
        """Return the members that a *NSET or *ELSET card lists."""
        kind, words = card.keyword, [word for row in card.split_rows() for word in row if word]
        if kind == "nset" and "elset" in card.options:
            # If ELSET has no value, the data lines list element sets.
            elset = card.options["elset"]
            elements = self.find_members("elset", [elset] if elset else words)
            nodes = self.find_members(kind, words if elset else [])
            return merge_indices([self.model.get_nodes(np.unique(elements)), nodes])
        if "generate" not in card.options:
            return self.find_members(kind, words)
        ranges = []
        for first, last, step in parse_table(card.split_rows(), 3).astype(np.int64):
            if last < first or step < 0:
                raise InputError(
                    f"its set {card.options[kind]} has a range that does not ascend. Give the "
                    "first label, the last, and the step."
                )
            labels = self._labels[kind][0].get_range(first, last)  # a range may span unused labels
            ranges.append(labels[(labels - first) % (step or 1) == 0])
        return self._find_indices(kind, merge_indices(ranges))

    def find_members(self, kind: str, words: list[str]) -> Indices:
        """Return the indices for a list of labels and set names, in its order."""
        if all(map(str.isdecimal, words)):
            return self._find_indices(kind, np.fromiter(map(int, words), np.int64, len(words)))
        return np.concatenate([self.find_set(kind, word).members for word in words])

    def find_set(self, kind: str, word: str) -> NamedSet:
        """Resolve a name or a label, which may be qualified by an instance: `Slab-1.Top`."""
        key = word.casefold()
        if key.isdecimal() and kind in self._labels:
            return NamedSet(word, self._find_indices(kind, np.array([int(key)])), kind == "nset")
        if (kind, key) in self.sets:
            return self.sets[kind, key]
        for prefix, scope in ({self.name.casefold(): self} | self.instances).items():
            if key.startswith(f"{prefix}."):
                return scope.find_set(kind, key.removeprefix(f"{prefix}."))
        noun = _NOUNS[kind] + " set" * (kind != "surface")
        raise InputError(f"it refers to the {noun} {word}, which it does not define before that.")

    def get_all_elements(self) -> Indices:
        nested = [scope.get_all_elements() for scope in self.instances.values()]
        return merge_indices([self._labels["elset"][1], *nested])

    def _add_set(self, kind: str, new: NamedSet) -> None:
        """A repeated name extends its set."""
        stored = self.sets.setdefault((kind, new.name.casefold()), new)
        stored.members = merge_indices([stored.members, new.members])
        stored.is_public |= new.is_public
        stored.error = stored.error or new.error
        if stored.has_nodes != new.has_nodes:
            stored.error = "it has both nodes and faces"

    def _find_indices(self, kind: str, labels: Indices) -> Indices:
        numbering, indices = self._labels[kind]
        try:
            return indices[numbering.find_rows(labels)]
        except InputError:
            label = f"{labels[~numbering.has(labels)][0]}" + f" of {self.name}" * bool(self.name)
            message = f"it refers to the {_NOUNS[kind]} {label}, which it does not define."
            raise InputError(message) from None

    def _read_nodes(self, cards: list[Card]) -> None:
        system, labels, points = None, [], [self.model.points]
        for card in cards:
            if card.keyword == "system":
                system = card if card.lines else None
            elif card.keyword == "node" and card.lines:
                if not (name := card.options.get("system", "R")).upper().startswith("R"):
                    raise reject(f"it has *NODE, SYSTEM={name}", "Give Cartesian coordinates.")
                table = parse_table(card.split_rows(), 4)
                labels.append((card, table[:, 0].astype(np.int64)))
                points.append(apply_system(table[:, 1:], system) if system else table[:, 1:])
        self.model.points = np.vstack(points)
        self._register_labels("nset", labels, len(points[0]))

    def _register_labels(self, kind: str, cards: list[tuple[Card, Indices]], offset: int) -> None:
        """Map labels to the model's indices from `offset` on, and add the sets that cards name."""
        labels = np.concatenate([np.zeros(0, np.int64), *(labels for _, labels in cards)])
        unique, first_rows, inverse = np.unique(labels, return_index=True, return_inverse=True)
        for row in np.flatnonzero(first_rows[inverse] != np.arange(len(labels))):
            pair = offset + np.array([[first_rows[inverse[row]]], [row]])
            definitions = (
                self.model.points[pair] if kind == "nset" else map(self.model.get_nodes, pair)
            )
            if not np.array_equal(*definitions):
                raise InputError(
                    f"it defines the {_NOUNS[kind]} {labels[row]} twice, in different ways. Give "
                    "each its own number, or put each mesh in a *PART."
                )
        self._labels[kind] = Numbering(unique, "a label"), offset + first_rows
        for card, card_labels in cards:
            if name := card.options.get(kind):
                members = self._find_indices(kind, card_labels)
                self._add_set(kind, NamedSet(name, members, kind == "nset"))

    def _get_instance(self, card: Card) -> Scope:
        name = card.options.get("instance", "")
        if not name or name.casefold() == self.name.casefold():
            return self
        if name.casefold() not in self.instances:
            raise InputError(f"it refers to the instance {name}, which it does not define.")
        return self.instances[name.casefold()]


def iter_face_blocks(model: Model, faces: Indices) -> Iterator[tuple[Block, Indices]]:
    """For sorted face codes, yield new blocks of those faces, each with its codes."""
    for elements, rows, span in model.split(faces // _SIDE_COUNT):
        block, codes = elements.block, faces[span]
        sides = codes % _SIDE_COUNT
        if (is_shell := sides >= _NEGATIVE).any():
            yield Block(block.kind, block.nodes[rows[is_shell]]), codes[is_shell]
        if (is_facet := ~is_shell).any():
            yield block.extract_sides(rows[is_facet], sides[is_facet], _SIDES), codes[is_facet]


def _read_surface(scope: Scope, card: Card) -> NamedSet:
    """An unsupported surface is no error until a region uses it."""
    name, kind = card.get_required("name"), card.options.get("type", "element").lower()
    try:
        if "combine" in card.options:
            return NamedSet(name, *_combine_surfaces(scope, card))
        if "crop" in card.options:
            return NamedSet(name, *_crop_surface(scope, card))
        if "node".startswith(kind):  # a weight may follow each node
            nodes = scope.find_members("nset", [row[0] for row in card.split_rows()])
            return NamedSet(name, nodes, True)
        if "element".startswith(kind):
            return NamedSet(name, _read_faces(scope, card), False)
        raise InputError(f"it has TYPE={kind.upper()}")
    except InputError as error:
        return NamedSet(name, merge_indices([]), False, error=str(error).rstrip("."))


def _read_faces(scope: Scope, card: Card) -> Indices:
    words_by_label: dict[str, list[str]] = {}
    for word, label, *_ in ([*row, ""] for row in card.split_rows()):
        words_by_label.setdefault(label.upper(), []).append(word)
    faces, unlabeled = [], []
    for label, words in words_by_label.items():
        # A blank set name means every element.
        indices = scope.find_members("elset", words) if all(words) else scope.get_all_elements()
        indices = np.unique(indices)
        for elements, _, span in scope.model.split(indices):
            if (sides := _parse_face_label(elements, label)) is None:
                unlabeled.append(indices[span])
            else:
                faces += [_SIDE_COUNT * indices[span] + side for side in sides]
    return merge_indices([*faces, _find_exterior_faces(scope.model, merge_indices(unlabeled))])


def _parse_face_label(elements: Elements, label: str) -> list[int] | None:
    """Return the sides that a label means, or None for all exterior sides."""
    family, block = elements.family, elements.block
    if block.kind not in _SIDES:  # a point, or a cell type that is rejected later
        return []
    if label == ("" if family in ("solid", "plane") else "EDGE"):
        return None
    if block.dimension < 3 and (not label or label in _SHELL_SIDES):
        return [_SHELL_SIDES[label]] if label else [_NEGATIVE, _POSITIVE]
    if match := re.fullmatch(r"(S|E|END)([1-9])", label):
        side = int(match[2]) - 1
        if match[1] == "S" and family == "shell":
            # Abaqus calls a shell's edges E1 to E4. CalculiX counts its two faces first.
            if side < 2:
                return [_NEGATIVE + side]
            side -= 2
        if side < len(_SIDES[block.kind]) and (family, match[1]) != ("beam", "S"):
            return [side]
    raise InputError(f"the face {label} of the type {elements.type} is not known")


def _find_exterior_faces(model: Model, indices: Indices) -> Indices:
    """Return the faces of the elements `indices` that no other element of the model has."""
    is_used = np.zeros(len(model.points), bool)
    is_used[model.get_nodes(indices)] = True
    facets_by_kind: dict[str, list[tuple[Indices, Indices]]] = {}
    for elements, offset in zip(model.elements, model.offsets, strict=False):
        rows = np.flatnonzero(is_used[elements.block.nodes].any(axis=1))
        for side in range(len(_SIDES.get(elements.block.kind, ())) if len(rows) else 0):
            facets = elements.block.extract_sides(rows, np.full(len(rows), side), _SIDES)
            codes = _SIDE_COUNT * (offset + rows) + side
            facets_by_kind.setdefault(facets.kind, []).append((codes, facets.nodes))
    faces = []
    for parts in facets_by_kind.values():
        codes, corners = map(np.concatenate, zip(*parts, strict=True))
        facet = distinct(corners)[1]
        is_exterior = np.bincount(facet)[facet] == 1
        faces.append(codes[is_exterior & np.isin(codes // _SIDE_COUNT, indices)])
    return merge_indices(faces)


def _find_operands(scope: Scope, names: list[str]) -> list[NamedSet]:
    surfaces = [scope.find_set("surface", name) for name in names if name]
    if invalid := [surface.name for surface in surfaces if surface.error]:
        raise InputError(f"it is made from the surface {invalid[0]}, which is left out")
    if len({surface.has_nodes for surface in surfaces}) != 1:
        raise InputError("it is not made from surfaces of one type")
    return surfaces


def _combine_surfaces(scope: Scope, card: Card) -> tuple[Indices, bool]:
    surfaces = _find_operands(scope, [name for row in card.split_rows() for name in row])
    mode, members = card.options["combine"].lower(), [surface.members for surface in surfaces]
    if "union".startswith(mode):
        return merge_indices(members), surfaces[0].has_nodes
    for name, operation in (("intersection", np.intersect1d), ("difference", np.setdiff1d)):
        if name.startswith(mode) and len(members) == 2:
            return operation(members[0], members[1]), surfaces[0].has_nodes
    raise InputError(f"it has COMBINE={mode.upper()} of {len(members)} surfaces")


def _crop_surface(scope: Scope, card: Card) -> tuple[Indices, bool]:
    """Keep the nodes in the box, or the faces that have a node in it."""
    if len(rows := card.split_rows()) != 2:
        raise InputError("it is cropped by other than one box along the axes")
    (surface,), points = _find_operands(scope, rows[0][:1]), scope.model.points
    low, high = np.sort(parse_table(rows[1:], 6).reshape(2, 3), axis=0)
    tolerance = 1e-12 * np.abs(points).max()  # an instance's placement rounds its nodes
    is_inside = ((points >= low - tolerance) & (points <= high + tolerance)).all(axis=1)
    if surface.has_nodes:
        return surface.members[is_inside[surface.members]], True
    blocks = iter_face_blocks(scope.model, surface.members)
    faces = [codes[is_inside[block.nodes].any(axis=1)] for block, codes in blocks]
    return merge_indices(faces), False
