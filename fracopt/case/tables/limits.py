"""Limits of a case, far above what anybody writes, and checked before the work that they save."""

import re
from collections.abc import Mapping
from typing import Any

from fracopt.base.errors import InputError

LARGEST_CASE = 4 * 2**20
DEEPEST = 50
# The parser's time grows with the square of a key's parts.
_KEY_PART = r"""[\w-]++|"(?:[^"\\\n]|\\.){0,200}+"|'[^'\n]{0,200}+'"""
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+(?:{_KEY_PART})[ \t]*+){{{DEEPEST}}}")


def refuse_deep_keys(name: str, text: str) -> None:
    if _LONG_KEY.search(text):
        raise InputError(
            f"{name} has a key of more than {DEEPEST} dotted parts, which is the limit."
        )


def refuse_deep_tables(tables: Mapping[str, Any]) -> None:
    level: list[Any] = [tables]
    for _ in range(DEEPEST):
        inner = (each.values() if isinstance(each, Mapping) else each for each in level)
        nested = (value for values in inner for value in values)
        level = [*{id(v): v for v in nested if isinstance(v, Mapping | list | tuple)}.values()]
    if level:
        raise InputError(f"The case is nested deeper than the limit of {DEEPEST} levels.")
