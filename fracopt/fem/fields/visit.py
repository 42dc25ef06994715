"""Traverses the fields and regions of a problem's settings, which are declared with `holding`.

It serves to detect changed data, to match a restart to its problem, and to change the mesh.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fracopt.base.arrays import digest
from fracopt.base.settings import CELLS, Role, roles_of
from fracopt.fem.fields.expressions import contents
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition, values_of
from fracopt.mesh.cells import Cells


class Place(NamedTuple):
    """`path` leads from the visited object to the setting, as in ("time", "initial")."""

    path: tuple[str, ...]
    role: Role

    @property
    def key(self) -> str:
        return self.path[-1]


Change = Callable[[Any, Place], Any]


def mapped[T](holder: T, change: Change, path: tuple[str, ...] = ()) -> T:
    """Return a copy with `change` applied to each region, and to each scalar field.

    It reaches into tables by region and into matrices. A table's regions are visited, but stay as
    they are. A part that declares nothing, such as DOLFINx's DirichletBC, is passed whole.
    """
    changed = {}
    for name, role in roles_of(holder).items():
        if (value := getattr(holder, name)) is not None:
            place = Place((*path, name), role)
            visit = {"field": _field, "fields": _fields, "parts": _parts}.get(role.kind)
            changed[name] = visit(value, change, place) if visit else change(value, place)
    return replace(holder, **changed)  # type: ignore[type-var]


def entries(holder: Any) -> list[tuple[Any, Place]]:
    found: list[tuple[Any, Place]] = []

    def note(value: Any, place: Place) -> Any:
        found.append((value, place))
        return value

    mapped(holder, note)
    return found


def fingerprints(holder: Any) -> dict[str, list[Any]]:
    """Return, for each setting, what changes on this rank if its values do. Callables hide that."""
    found: dict[str, list[Any]] = {}
    for value, place in entries(holder):
        found.setdefault(place.path[0], []).append(fingerprint(value))
    return found


def fingerprint(value: Any) -> Any:
    if is_dolfinx_condition(value):
        return digest(values_of(value)[: value.function_space.dofmap.index_map.size_local])
    return value if isinstance(value, str | bytes | int | float) else contents(value)


def samples(holder: Any, cells: Cells) -> list[bytes | None]:
    """Return, for each entry that is a Python function, a digest of its values on this rank."""
    found: list[bytes | None] = []
    for value, _ in entries(holder):
        found.append(None)
        if inspect.isroutine(value) or isinstance(value, partial):
            centres = cells.points(cells.owned, cells.centre).reshape(3, -1)
            # It need not hold at these points, and one of (x, t) is read anew at each time anyway.
            with suppress(Exception), np.errstate(all="ignore"):
                found[-1] = digest(np.array(value(np.hstack([cells.mesh.geometry.x.T, centres]))))
    return found


def _parts(part: Any, change: Change, place: Place) -> Any:
    if isinstance(part, list | tuple):
        places = (Place((*place.path, str(n)), place.role) for n in range(1, len(part) + 1))
        return [_parts(each, change, at) for each, at in zip(part, places, strict=True)]
    return mapped(part, change, place.path) if is_dataclass(part) else change(part, place)


def _fields(given: Sequence[Any], change: Change, place: Place) -> Any:
    return [_field(each, change, place) for each in given]


def _field(given: Any, change: Change, place: Place) -> Any:
    if isinstance(given, Mapping):
        for region in given:
            change(region, Place(place.path, CELLS))
        return {region: _field(each, change, place) for region, each in given.items()}
    has_rows = isinstance(given, np.ndarray) and given.ndim > 1
    is_matrix = has_rows or isinstance(given, list | tuple)
    if is_matrix and all(isinstance(row, list | tuple | np.ndarray) for row in given):
        return [[change(entry, place) for entry in row] for row in given]
    is_list = isinstance(given, list | tuple)  # such as a bound for each actuator
    return _fields(given, change, place) if is_list else change(given, place)
