"""Reads a deck's instances and assembly, and turns their sets and surfaces into named groups."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracopt.base.arrays import Indices, Mask
from fracopt.base.errors import InputError
from fracopt.readers.meshes.formats.abaqus.cards import END_KEYWORDS, Card, read_cards
from fracopt.readers.meshes.formats.abaqus.model import Model, apply_placement, merge_indices
from fracopt.readers.meshes.formats.abaqus.sets import NamedSet, Scope, iter_face_blocks
from fracopt.readers.meshes.raw import NODE_SETS, Block, RawMesh

# A block with some of its rows, or None with node indices.
type _Selection = tuple[Block | None, Indices]


@dataclass(eq=False)
class _Candidate:
    """What a set selects as a region of cells, or else as a region of the boundary.

    `names` are those that can refer to it: `Top`, `Slab-1.Top` and `Slab-1.Top.nset`.
    """

    names: list[str]
    part: str | None
    error: str
    selections: list[_Selection]


def read_abaqus(path: Path) -> RawMesh:
    assembly_name, instances, assembly_cards = _split_scopes(read_cards(path))
    model = Model()
    assembly = Scope(model, assembly_name if instances else "")
    for placement, *cards in instances:
        name, offset = placement.get_required("name"), len(model.points)
        if name.casefold() in assembly.instances:
            raise InputError(f"it has two instances called {name}. Rename one.")
        scope = Scope(model, name, placement.options["part"].casefold())
        assembly.instances[name.casefold()] = scope
        scope.read(cards)
        model.points[offset:] = apply_placement(model.points[offset:], placement)
    assembly.read(assembly_cards)
    _validate_elements(model)
    raw = RawMesh(model.points, [elements.block for elements in model.elements])
    is_corner = raw.mark_corners()
    for dimension, candidates in _collect_candidates(raw, assembly).items():
        _add_groups(raw, candidates, dimension, None if dimension == model.dimension else is_corner)
    return raw


def _split_scopes(cards: list[Card]) -> tuple[str, list[list[Card]], list[Card]]:
    """Return the assembly's name, each *INSTANCE card with its part's cards, and the rest."""
    parts: dict[str, list[Card]] = {}
    assembly_cards: list[Card] = []
    assembly_name, instances, current = "Assembly", [], assembly_cards
    for card in cards:
        if card.keyword == "part":
            if (name := card.get_required("name")).casefold() in parts:
                raise InputError(f"it has two parts called {name}. Rename one.")
            # In a deck without instances, each part is an instance of its own name.
            current = parts[name.casefold()] = [Card("instance", {"name": name, "part": name}, [])]
        elif card.keyword == "instance":
            if (name := card.get_required("part")).casefold() not in parts:
                raise InputError(f"it refers to the part {name}, which it does not define.")
            instances.append(current := [card, *parts[name.casefold()][1:]])
        elif card.keyword == "assembly":
            assembly_name, current = card.options.get("name") or assembly_name, assembly_cards
        elif card.keyword in END_KEYWORDS:
            current = assembly_cards
        else:
            current.append(card)
    return assembly_name, instances or list(parts.values()), assembly_cards


def _validate_elements(model: Model) -> None:
    if not (dimension := model.dimension):
        raise InputError(
            "it has no *ELEMENT card with cells. Mesh its parts, or name the deck that includes it."
        )
    is_used = np.zeros(len(model.points), bool)
    for elements in model.elements:
        if elements.block.dimension == dimension:
            is_used[elements.block.nodes] = True
    for elements in model.elements:
        if elements.family != "point" and not is_used[elements.block.corners].all():
            raise InputError(
                f"its elements of the type {elements.type} extend beyond its {dimension}D cells, "
                "and a mesh has cells of one dimension. Delete them, or mesh them like the rest."
            )


def _collect_candidates(raw: RawMesh, assembly: Scope) -> dict[int, list[_Candidate]]:
    """Return the candidates by the dimension of cells, and of facets for all that is lower."""
    candidates: dict[int, list[_Candidate]] = {}
    top = assembly.model.dimension
    for scope in [*assembly.instances.values(), assembly]:
        for (kind, _), source in scope.sets.items():
            by_dimension: dict[int, list[_Selection]] = {top - 1: []} if source.error else {}
            for block, rows in _select_members(raw, scope.model, kind, source):
                dimension = top if block and block.dimension == top else top - 1
                by_dimension.setdefault(dimension, []).append((block, rows))
            qualified = f"{scope.name}.{source.name}" if scope.name else source.name
            names = list(dict.fromkeys([source.name, qualified, f"{qualified}.{kind}"]))
            for dimension, selections in by_dimension.items():
                candidate = _Candidate(names, scope.part, source.error, selections)
                candidates.setdefault(dimension, []).append(candidate)
    return candidates


def _select_members(raw: RawMesh, model: Model, kind: str, source: NamedSet) -> list[_Selection]:
    """Return a set's members. A surface's faces are added to `raw` as new blocks."""
    if source.error or not source.is_public or not len(source.members):
        return []
    if source.has_nodes:
        return [(None, source.members)]
    if kind == "elset":
        return [(elements.block, rows) for elements, rows, _ in model.split(source.members)]
    blocks = [block for block, _ in iter_face_blocks(model, source.members)]
    raw.blocks += blocks
    return [(block, np.arange(len(block.nodes))) for block in blocks]


def _are_equivalent(candidates: list[_Candidate], is_corner: Mask | None) -> bool:
    """Compare cells by their nodes. With `is_corner`, facets equal the set of their corners."""

    def compute_key(candidate: _Candidate) -> object:
        tables = [block.nodes[rows] if block else rows for block, rows in candidate.selections]
        if is_corner is None:
            return frozenset(cell.tobytes() for table in tables for cell in np.sort(table, axis=1))
        nodes = merge_indices(tables)
        return candidate.error or nodes[is_corner[nodes]].tobytes()

    return len(candidates) == 1 or len(set(map(compute_key, candidates))) == 1


def _add_groups(
    raw: RawMesh, candidates: list[_Candidate], dimension: int, is_corner: Mask | None
) -> None:
    """Name each set by its plain name, by its instance, and by its shortest unambiguous name."""
    by_name: dict[str, list[_Candidate]] = {}
    for candidate in candidates:
        for name in candidate.names:
            by_name.setdefault(name.casefold(), []).append(candidate)
    unambiguous = {key for key, matches in by_name.items() if _are_equivalent(matches, is_corner)}
    shortest = {
        candidate: next(
            (name for name in candidate.names if name.casefold() in unambiguous),
            candidate.names[-1],
        )
        for candidate in candidates
    }
    names: dict[str, str] = {}
    qualified_names = [candidate.names[1] for candidate in candidates if candidate.part]
    for name in [*(c.names[0] for c in candidates), *qualified_names, *shortest.values()]:
        names.setdefault(name.casefold(), name)

    errors = raw.group_errors.setdefault(dimension, {})
    primary_names: dict[tuple[_Candidate, ...], str] = {}
    for key, name in names.items():
        matches = tuple(by_name[key])
        # A part's set stands for its copies in all instances of the part.
        is_part_set = matches[0].part is not None and all(
            match.part == matches[0].part and shortest[match] == match.names[1] for match in matches
        )
        if key not in unambiguous and not is_part_set:
            choices = ", ".join(dict.fromkeys(repr(shortest[match]) for match in matches))
            errors[name] = f"The name {name!r} is ambiguous. Choose from {choices}."
        elif error := max(match.error for match in matches):
            errors[name] = f"The surface {name!r} was left out: {error}. List its faces or nodes."
        primary_name = primary_names.setdefault(matches, name)
        for block, rows in (selection for match in matches for selection in match.selections):
            group_dimension = block.dimension if block else NODE_SETS
            number = raw.assign_number(primary_name, group_dimension)
            raw.names[group_dimension][name] = number
            if name == primary_name and name not in errors:
                raw.add_group(name, block, rows)
