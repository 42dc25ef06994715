"""Groups of settings. Each default, check and meaning stands once, beside its name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple, Self

from fracopt.base import checks

# Takes the name to complain about and a value, and returns the value in its normal form.
Check = Callable[[str, Any], Any]
REQUIRED: Any = MISSING
# The default of a key that a case's tables have only if it is given.
ABSENT: Any = object()


class Key(NamedTuple):
    """A key of the case file. Its meaning, in ASCII, goes into the manual and the template."""

    default: Any
    check: Check
    meaning: str = ""


def setting(default: Any, check: Check, meaning: str = "") -> Any:
    return field(default=default, metadata={"check": check, "meaning": meaning})


@dataclass(frozen=True)
class Role:
    """What a setting holds, if that is data on the mesh.

    Attributes:
        kind: A "field", or a list of "fields"; a region of "cells" or of "facets"; "parts" with
            settings of their own; or a "formula" in more than the place and the time.
        timed: Whether the field may depend on t.
        non_negative: Whether it must stay so when it is carried to another mesh.
        needed_in: The setting that names the only region in which the field is used.
    """

    kind: str = "field"
    timed: bool = False
    non_negative: bool = False
    needed_in: str | None = None


CELLS, FACETS, PARTS, TIMED = Role("cells"), Role("facets"), Role("parts"), Role(timed=True)
FIELDS, FORMULA = Role("fields"), Role("formula")


def holding(
    role: Role, default: Any = REQUIRED, check: Check | None = None, *, meaning: str = ""
) -> Any:
    """Declare data, so that every visit of a problem's fields and regions comes to it."""
    return field(default=default, metadata={"role": role, "check": check, "meaning": meaning})


def roles_of(kind: Any) -> dict[str, Role]:
    return {each.name: each.metadata["role"] for each in fields(kind) if "role" in each.metadata}


def keys_of(kind: Any, **checks: Check) -> dict[str, Key]:
    """Return each field's key. `checks` are for data that needs a mesh to be judged."""
    checks |= {each.name: check for each in fields(kind) if (check := each.metadata.get("check"))}
    return {
        each.name: Key(each.default, checks.get(each.name, _any), each.metadata.get("meaning", ""))
        for each in fields(kind)
    }


def check_fields(settings: Any) -> None:
    for key, (_, check, _) in keys_of(settings).items():
        object.__setattr__(settings, key, check(key, getattr(settings, key)))


@dataclass(frozen=True)
class Settings:
    """The base of dataclasses that check their fields. The class holds the defaults."""

    @classmethod
    def table(cls, **checks: Check) -> dict[str, Key]:
        return keys_of(cls, **checks)

    def __post_init__(self) -> None:
        check_fields(self)

    @classmethod
    def picked_from(cls, values: Mapping[str, Any]) -> Self:
        """What is `ABSENT` from a case's table keeps its default."""
        return cls(**{key: values[key] for key in cls.table() if key in values})


def _any(_: str, value: Any) -> Any:
    return value


def one_of(options: Iterable[str]) -> Check:
    return partial(checks.choice, options=options)


def within(low: float, high: float) -> Check:
    return partial(checks.between, low=low, high=high)


def at_least(minimum: int) -> Check:
    return partial(checks.whole, minimum=minimum)


def optional(check: Check) -> Check:
    return partial(_unless_none, check=check)


def _unless_none(name: str, value: Any, check: Check) -> Any:
    return None if value is None else check(name, value)
