"""Checks of single values, shared by the Python interface and the case file."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import Any

from fracopt.base.errors import InputError


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that names the nearest known word, or else all of them."""
    words = list(known)
    near = difflib.get_close_matches(word.lower(), words, n=1)
    return f"Did you mean '{near[0]}'?" if near else f"Choose from: {', '.join(words)}."


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return the option that `value` spells, in any letter case."""
    words = list(options)
    spelled = value.strip().lower() if isinstance(value, str) else None
    if spelled is None or spelled not in words:
        raise InputError(f"{name} cannot be {value!r}. {suggest(str(value), words)}")
    return spelled


def yes_no_or_auto(name: str, value: object) -> bool | str:
    words: dict[str, bool | str] = {"true": True, "false": False, "auto": "auto"}
    return words[choice(name, str(value), words)]


def check_boolean(name: str, value: object) -> bool:
    return choice(name, str(value), ("true", "false")) == "true"


def as_list(given: object) -> list[Any]:
    """Where several may be given, one stands for a list of it."""
    return list(given) if isinstance(given, list | tuple) else [given]


def as_path(given: str | PathLike[str] | None) -> Path | None:
    return None if given is None else Path(given)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _finite(value: object) -> float:
    """Return `value` as a float, or NaN, which fails every comparison."""
    # A Constant has its number in an array, which in dolfinx-adjoint has one dimension.
    inner: Any = getattr(value, "value", value)
    is_scalar = getattr(value, "ufl_shape", getattr(inner, "shape", None)) == ()
    inner = inner.item() if is_scalar and hasattr(inner, "item") else inner
    try:
        number = float(inner) if is_number(inner) else math.nan
    except OverflowError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def positive(name: str, value: object) -> float:
    if not _finite(value) > 0:
        raise InputError(f"{name} must be a finite number greater than 0, not {value!r}.")
    return _finite(value)


def non_negative(name: str, value: object) -> float:
    if not _finite(value) >= 0:
        raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}.")
    return _finite(value)


def between(name: str, value: object, low: float, high: float) -> float:
    if not low <= _finite(value) <= high:
        raise InputError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}.")
    return _finite(value)


def whole(name: str, value: object, minimum: int) -> int:
    number = _finite(value)
    if not (number >= minimum and number.is_integer()):
        raise InputError(f"{name} must be a whole number, {minimum} or more, not {value!r}.")
    return int(value) if isinstance(value, Integral) else int(number)
