"""`--set table.key=value`."""

import re
import tomllib
from typing import Any

from fracopt.base.errors import InputError
from fracopt.case.tables.limits import refuse_deep_keys
from fracopt.case.tables.schema import MESH_SOURCES
from fracopt.case.tables.values import Tables, lower_keys

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def apply_change(tables: Tables, change: str) -> None:
    refuse_deep_keys("--set", change)
    target, equals, text = change.partition("=")
    match target.strip().lower().split(".") if equals else []:
        case ["boundary", key] if key:
            table = _boundary_entry(tables, None, change)
        case ["boundary", number, key] if key:
            table = _boundary_entry(tables, number, change)
        case [name, key] if key:
            table = tables[name] = lower_keys(name, tables.get(name, {}))
            if name == "mesh" and key in MESH_SOURCES:  # a new source replaces the old one
                others = {each for item in MESH_SOURCES.items() for each in (item[0], *item[1])}
                for replaced in others - {key, *MESH_SOURCES[key]}:
                    table.pop(replaced, None)
        case [name, key, _] if name != "boundary":
            table = tables[name] = lower_keys(name, tables.get(name, {}))
            if not isinstance(table.get(key), dict):
                raise InputError(
                    f"--set {change}: {name}.{key} is no table in this case. Write "
                    f"table.key=value, or give it whole, as in '{name}.{key}={{a=1,b=2}}'."
                )
            # The names of a mesh's groups keep their letter case.
            table[key] = dict(table[key])
            table, key = table[key], target.strip().rpartition(".")[2]
        case _:
            raise InputError(
                f"--set {change}: write table.key=value, or boundary.NUMBER.key=value."
            )
    table[key] = _value(text)


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except ValueError, RecursionError:
        # The shell has taken the quotes off a word or a formula, or this is a number such as .5.
        return float(text) if _NUMBER.fullmatch(text.strip()) else text.strip()


def _boundary_entry(tables: Tables, number: str | None, change: str) -> Tables:
    """Return an entry, or a new last one. Its number may be left out if there is no other."""
    given = tables.get("boundary", [])
    entries = tables["boundary"] = list(given) if isinstance(given, list) else [given]
    if number is None and len(entries) < 2:
        number = "1"
    places = {str(place + 1): place for place in range(len(entries) + 1)}
    if number not in places:
        raise InputError(f"--set {change}: write boundary.NUMBER.key=value, counting from 1.")
    place = places[number]
    if place == len(entries):
        entries.append({})
    entries[place] = lower_keys("boundary", entries[place])
    return entries[place]
