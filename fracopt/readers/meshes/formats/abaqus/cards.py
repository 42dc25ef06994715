"""Parses a deck into cards, and rejects those that change the mesh in an unsupported way."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.readers.errors import reject
from fracopt.readers.paths import find_file
from fracopt.readers.text import numbers_in, read_text

# The keywords that are read, with the parameters that are supported or have no effect on the mesh.
_PARAMETERS = {
    "include": "input",
    "part": "name",
    "assembly": "name",
    "instance": "name part",
    "system": "",
    "node": "nset input system",
    "element": "type elset input",
    "nset": "nset elset generate instance input internal unsorted",
    "elset": "elset generate instance input internal unsorted",
    "surface": "name type combine crop input internal trim property nothick nooffset maxratio",
}
_LIST_MESH = "Write the mesh with every node and element listed."
_GENERATORS = "NGEN, NFILL, NCOPY, NMAP, ELGEN, ELCOPY, IMPORT, SYMMETRIC MODEL GENERATION"
_CONSTRAINTS = (
    "TIE, EQUATION, MPC, COUPLING, KINEMATIC COUPLING, DISTRIBUTING COUPLING, RIGID BODY, "
    "SHELL TO SOLID COUPLING, EMBEDDED ELEMENT, CONTACT, CONTACT PAIR, FASTENER, "
    "CYCLIC SYMMETRY MODEL, PERIODIC MEDIA"
)
_MODIFIERS = "IMPERFECTION, ADJUST, MODEL CHANGE, PARAMETER SHAPE VARIATION, DISPLAY BODY"
CONSTRAINT_HINT = (
    "Only shared nodes join cells. Merge the meshes of the parts, or delete the card if it does "
    "not apply to this problem."
)
_UNSUPPORTED = {
    name.replace(" ", "").lower(): (f"it uses *{name}", hint)
    for names, hint in [
        (_GENERATORS, _LIST_MESH),
        (_CONSTRAINTS, CONSTRAINT_HINT),
        (_MODIFIERS, "It moves nodes or removes elements. Delete it to use the mesh as listed."),
    ]
    for name in names.split(", ")
}
END_KEYWORDS = ("endpart", "endinstance", "endassembly")
# The last two are listed so that they are not expanded to a longer keyword.
_KEYWORDS = {*_PARAMETERS, *_UNSUPPORTED, *END_KEYWORDS, "parameter", "kinematic"}
_MAX_INCLUDE_DEPTH = 20
_UNQUOTED_COMMA = re.compile(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)')
# Some writers end every line with a comma, so a continuation line must start with a parameter.
_CONTINUATION = re.compile(r"(?!\*).*=|(?:gen(?:erate)?|internal|unsorted|crop)\s*(?:,|$)", re.I)


@dataclass
class Card:
    """`keyword` and the keys of `options` are unabbreviated, in lower case, and without blanks."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def split_rows(self) -> list[list[str]]:
        return [_split_fields(line) for line in self.lines]

    def get_required(self, parameter: str) -> str:
        if not self.options.get(parameter):
            raise InputError(f"a *{self.keyword.upper()} card has no {parameter.upper()}=. Add it.")
        return self.options[parameter]


def parse_table(rows: list[list[str]], width: int) -> Floats:
    """Return the first `width` numbers of each row. A blank or missing field is 0."""
    blanks = [""] * width
    words = (word or "0" for row in rows for word in (row + blanks)[:width])
    numbers = numbers_in(" ".join(words).lower().replace("d", "e"))
    if len(numbers) != width * len(rows):
        raise InputError("it has numbers without a comma between them. Separate them by commas.")
    return numbers.reshape(-1, width)


def read_cards(path: Path) -> list[Card]:
    """Return the cards of a deck and its included files. Text before the first is a comment."""
    cards = [Card("", {}, [])]
    _append_cards(cards, [path])
    for card in cards:
        _validate_card(card)
    return cards


def _append_cards(cards: list[Card], include_stack: list[Path]) -> None:
    if len(include_stack) > _MAX_INCLUDE_DEPTH + 1:
        raise InputError(f"its *INCLUDE cards exceed the nesting limit of {_MAX_INCLUDE_DEPTH}.")
    for line in _iter_lines(include_stack[-1]):
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        card = _parse_keyword_line(line)
        if card.keyword != "include":
            cards.append(card)
        if card.keyword == "include" or (card.keyword in _PARAMETERS and "input" in card.options):
            name = card.get_required("input")
            try:
                included = find_file(include_stack[-1], name)
            except InputError:
                included = find_file(include_stack[0], name)
            _append_cards(cards, [*include_stack, included])


def _iter_lines(path: Path) -> Iterator[str]:
    """Skip comments, and join a keyword line with its continuation lines."""
    pending = ""
    for line in map(str.strip, read_text(path).split("\n")):
        if not line or line.startswith("**"):
            continue
        if pending.endswith(",") and pending.startswith("*") and _CONTINUATION.match(line):
            pending += line
            continue
        if pending:
            yield pending
        pending = line
    if pending:
        yield pending


def _split_fields(line: str) -> list[str]:
    line = line.rstrip(", \t")
    if '"' not in line:
        return [word.strip() for word in line.split(",")]
    return [word.strip().replace('"', "") for word in _UNQUOTED_COMMA.split(line)]


def _parse_keyword_line(line: str) -> Card:
    first, *settings = _split_fields(line[1:])
    keyword = _expand_abbreviation(first, _KEYWORDS, min_length=3)
    parameters = _PARAMETERS.get(keyword, "").split()
    pairs = (setting.partition("=") for setting in settings if setting)
    options = {_expand_abbreviation(key, parameters): value.strip() for key, _, value in pairs}
    return Card(keyword, options, [])


def _expand_abbreviation(word: str, names: Collection[str], min_length: int = 1) -> str:
    """Return the name that `word` abbreviates. *CONT is *CONTACT, and not *CONTACT PAIR."""
    word = "".join(word.split()).lower()
    matches = sorted(name for name in names if name.startswith(word))
    is_unique = matches and all(name.startswith(matches[0]) for name in matches)
    return matches[0] if is_unique and len(word) >= min_length else word


def _validate_card(card: Card) -> None:
    if card.keyword in _UNSUPPORTED:
        raise reject(*_UNSUPPORTED[card.keyword])
    if card.keyword not in _PARAMETERS:
        return
    subject = f"its *{card.keyword.upper()} card"
    if card.keyword == "instance" and card.options.keys() & {"library", "instance"}:
        raise reject("it imports an instance from another analysis", _LIST_MESH)
    if unknown := card.options.keys() - _PARAMETERS[card.keyword].split():
        hint = "Delete it if it has no effect on the mesh or its sets."
        raise reject(f"{subject} has the parameter {min(unknown).upper()}", hint)
    for text in (*card.options.values(), *card.lines):
        if text.startswith("<") or ("<" in text and '"' not in text):
            hint = "Substitute the values, as in the job's .pes file."
            raise reject(f"{subject} uses a *PARAMETER, in {text!r}", hint)
