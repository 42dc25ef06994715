"""The forms that values take in a case. What needs the mesh is checked later."""

import re
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, names_in
from fracopt.base.settings import ABSENT, REQUIRED, Check, Key, at_least
from fracopt.equations.prior import Column, parse_trend
from fracopt.readers.data_file import READING_KEYS, check_source, is_data_frame

Tables = dict[str, Any]


def lower_keys(name: str, table: Any) -> Tables:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table of keys, not {table!r}.")
    lowered = {str(key).strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{name} has the same key twice, in different letter case.")
    return lowered


def table(
    name: str, given: Any, keys: Mapping[str, Key], hint: Callable[[str], str] = lambda key: ""
) -> Tables:
    """Return a table with its values checked, and its defaults filled in."""
    values = lower_keys(name, given)
    for key in values:
        if key not in keys:
            raise InputError(f"Unknown key {name}.{key}. {hint(key) or checks.suggest(key, keys)}")
    filled = {}
    for key, (default, check, _) in keys.items():
        if values.get(key) is None and default is REQUIRED:
            raise InputError(f"{name}.{key} is missing. `fracopt init` writes an example.")
        filled[key] = default if values.get(key) is None else check(f"{name}.{key}", values[key])
    return {key: value for key, value in filled.items() if value is not ABSENT}


def text(name: str, value: Any) -> str:
    if not isinstance(value, str | PathLike) or not str(value):
        raise InputError(f"{name} must be text in quotes, not {value!r}.")
    return str(value)


def names(name: str, value: Any) -> str | list[str]:
    is_list = isinstance(value, list | tuple)
    return [text(name, each) for each in value] if is_list else text(name, value)


FILE_KEYS = {"file": Key(REQUIRED, check_source), **READING_KEYS}


def is_file_table(value: Any) -> bool:
    """A table by region may have a group that is called file. Its value is a field, and no path."""
    if not isinstance(value, Mapping):
        return False
    keys = {str(key).strip().lower(): each for key, each in value.items()}
    if not isinstance(keys.get("file"), str | PathLike):
        return is_data_frame(keys.get("file"))
    try:
        Formula(str(keys["file"]), "")
    except InputError:
        return True
    return keys.keys() <= FILE_KEYS.keys() and not re.search(
        r"[-+*/^(<>]|^[\d.]+$", str(keys["file"])
    )


def is_noise_table(value: Any) -> bool:
    keys = value if isinstance(value, Mapping) else ()
    return [str(key).strip().lower() for key in keys] == ["white_noise"]


def field(name: str, value: Any, inner: Check | None = None) -> Any:
    value = {"file": value} if is_data_frame(value) else value
    if is_file_table(value):
        return table(name, value, FILE_KEYS)
    if is_noise_table(value):
        return table(name, value, {"white_noise": Key(REQUIRED, at_least(0))})
    if isinstance(value, Mapping) and value:
        return {group: (inner or field)(f"{name}.{group}", each) for group, each in value.items()}
    if isinstance(value, str):
        Formula(value, name, names_in(value))  # its names are checked with the parameters
    elif not callable(value):
        if not checks.is_number(value):
            raise InputError(
                f'{name} must be a number, a formula in quotes or {{file = "..."}}, not {value!r}.'
            )
        if not abs(value) < 1e300:
            raise InputError(f"{name} must be finite, not {value}.")
    return value


def fields(name: str, value: Any) -> list[Any]:
    return [field(name, each) for each in checks.as_list(value)]


def trend(name: str, value: Any) -> list[Any]:
    return [
        {"column": entry.name} if isinstance(entry, Column) else field(name, entry)
        for entry in parse_trend(name, value)
    ]


def term(name: str, value: Any) -> Any:
    if is_file_table(value) or is_noise_table(value) or isinstance(value, list | tuple):
        raise InputError(f"{name} must be a formula in u, or a table of them by region.")
    return field(name, value, term)


def diffusion(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple):
        if not all(isinstance(row, list | tuple) for row in value):
            raise InputError(f"{name} must be a field, or a matrix such as [[2, 0], [0, 1]].")
        return [[field(name, entry) for entry in row] for row in value]
    return field(name, value, diffusion)


def bound(name: str, value: Any, unbounded: float) -> Any:
    return None if checks.is_number(value) and value == unbounded else field(name, value)


def bounds(name: str, value: Any, unbounded: float) -> Any:
    """A list has one for each actuator."""
    if not isinstance(value, list | tuple):
        return bound(name, value, unbounded)
    return [unbounded if bound(name, each, unbounded) is None else each for each in value]


def region(name: str, value: Any) -> Any:
    if isinstance(value, list | tuple) and value:
        return [region(name, each) for each in value]
    if isinstance(value, bool) or not (isinstance(value, str | int) or callable(value)):
        raise InputError(
            f"{name} must be a group's name or number, a formula, or a list of them, not {value!r}."
        )
    return value
