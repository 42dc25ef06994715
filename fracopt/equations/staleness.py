"""Detects changes of the Constants, Functions and arrays that an object was assembled from."""

import inspect
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import partial
from typing import Any

import ufl

from fracopt.base.parallel import Comm, anywhere
from fracopt.base.settings import roles_of
from fracopt.fem.fields.visit import entries, fingerprint
from fracopt.fem.nonlinear.stated import Nonlinearity


class Snapshot:
    """Digests of the current values in `data`, which are settings objects or single fields."""

    def __init__(self, comm: Comm, *data: Any) -> None:
        self._comm, self._data = comm, data
        # A callable's variable may be rebound later, as in a loop. That is no change of this data.
        self._captured = list_captured(list_values(*data))
        self._digests = self._compute_digests()

    def has_changed(self) -> bool:
        """Return whether any value differs on any rank. Collective."""
        return anywhere(self._comm, self._compute_digests() != self._digests)

    def _compute_digests(self) -> list[Any]:
        return [fingerprint(value) for value in (*list_values(*self._data), *self._captured)]


def list_values(*data: Any) -> list[Any]:
    """Return the scalar fields and the regions in `data`: settings objects, or single fields."""
    values: list[Any] = []
    for item in data:
        if isinstance(item, Mapping | list | tuple):
            values += list_values(*(item.values() if isinstance(item, Mapping) else item))
        elif is_dataclass(item) and roles_of(item):
            values += [value for value, _ in entries(item)] + list_nonlinear_terms(item)
        else:
            values.append(item)
    return values


def list_nonlinear_terms(holder: Any) -> list[Any]:
    """Return the terms of a nonlinearity, or of coefficients with one, as the user gave them."""
    nonlinearity = getattr(holder, "nonlinear", holder)
    return list_values(nonlinearity.given) if isinstance(nonlinearity, Nonlinearity) else []


def list_captured(values: list[Any]) -> list[Any]:
    """Return the UFL expressions and floats in the variables of the callables among `values`."""
    variables = [variable for value in values for variable in _list_variables(value)]
    return [variable for variable in variables if isinstance(variable, ufl.core.expr.Expr | float)]


def _list_variables(function: Any) -> list[Any]:
    """Return a callable's bound arguments, closure, globals, defaults or attributes."""
    if isinstance(function, partial):
        return [*function.args, *function.keywords.values(), *_list_variables(function.func)]
    if inspect.isfunction(function):
        closure, defaults = inspect.getclosurevars(function), function.__defaults__ or ()
        named = {**closure.globals, **closure.nonlocals, **(function.__kwdefaults__ or {})}
        return [*named.values(), *defaults]
    if callable(function) and not isinstance(function, ufl.core.expr.Expr):
        return [*getattr(getattr(function, "__self__", function), "__dict__", {}).values()]
    return []
