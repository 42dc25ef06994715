"""What a derivative can be taken in, and the slope of a field in it."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import basix.ufl
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type
from ufl.algorithms.analysis import extract_constants

from fracopt.base.arrays import Floats, Indices
from fracopt.base.derivative import derivative
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, names_in
from fracopt.fem.fields.field import FieldLike
from fracopt.mesh.nodes import Function

_JUMP = (
    "{} has the input in a condition. A jump that moves has no derivative on a fixed mesh. Write "
    "a kink with max or min, or smooth the jump."
)


class Input(Protocol):
    def slope(self, given: FieldLike, name: str, direction: Any) -> FieldLike | None:
        """Return the change of a field that is no table, or None if it does not depend on this."""


def slope_of(wanted: Input, given: FieldLike, name: str, direction: Any) -> FieldLike | None:
    """Return the change of any field, in the same form, or None."""
    if not isinstance(given, Mapping):
        return wanted.slope(given, name, direction)
    parts = {region: slope_of(wanted, part, name, direction) for region, part in given.items()}
    if all(part is None for part in parts.values()):
        return None
    return {region: 0.0 if part is None else part for region, part in parts.items()}


class Order:
    """s, where a formula names it."""

    def slope(self, given: FieldLike, name: str, direction: Any) -> FieldLike | None:
        if not isinstance(given, str) or "s" not in names_in(given):
            return None
        require_smooth_in(formula := Formula(given, name, ["t"]), {"s"}, name)
        return f"{number_in(direction)!r} * ({ast.unparse(derivative(formula, 's').tree)})"


def number_in(direction: Any) -> float:
    return float(getattr(direction, "value", direction))


def require_smooth_in(formula: Formula, names: set[str], name: str) -> None:
    """Refuse a comparison of the names with something that varies."""
    for node in ast.walk(formula.tree):
        compared = names_in(ast.unparse(node)) if isinstance(node, ast.Compare) else set()
        if compared & names and compared & {*"xyzu"}:
            raise InputError(_JUMP.format(name))


@dataclass(frozen=True, eq=False)
class Symbol:
    """A Function or a Constant. A direction is another of them, or an array of its shape."""

    symbol: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.symbol.ufl_shape

    def slope(self, given: FieldLike, name: str, direction: Any) -> FieldLike | None:
        if not any(self.symbol is each for each in symbols_in(given)):
            return None
        if given is self.symbol:
            return direction
        self._require_pointwise(given, name)
        mesh = ufl.domain.extract_unique_domain(self.symbol)
        element = basix.ufl.element(
            "DG", mesh.ufl_coordinate_element().cell_type, 1, shape=self.shape or None
        )
        stand_in = ufl.Coefficient(ufl.FunctionSpace(mesh, element))
        slopes = ufl.diff(ufl.replace(given, {self.symbol: stand_in}), stand_in)
        steps = direction if isinstance(direction, ufl.core.expr.Expr) else np.asarray(direction)
        terms = (
            [slopes[i] * steps[i] for i in np.ndindex(self.shape)]
            if self.shape
            else [slopes * direction]
        )
        slope = ufl.replace(expand_derivatives(sum(terms)), {stand_in: self.symbol})
        return float(slope) if isinstance(slope, classes.ConstantValue) else slope

    def _require_pointwise(self, given: Any, name: str) -> None:
        lowered = expand_derivatives(given)
        for node in extract_type(lowered, classes.Derivative):
            if any(self.symbol is each for each in symbols_in(node)):
                raise InputError(
                    f"{name} has a derivative of the input in it. Only its values at points can be "
                    "followed. Interpolate that derivative into a Function, and take this as input."
                )
        for node in extract_type(given, classes.Condition):
            fields = [f for f in extract_coefficients(node) if not is_uniform(f)]
            varies = fields or extract_type(node, classes.SpatialCoordinate)
            if varies and any(self.symbol is each for each in symbols_in(node)):
                raise InputError(_JUMP.format(name))


def symbols_in(given: FieldLike) -> list[Any]:
    """Return the Functions and Constants in a field."""
    if isinstance(given, Mapping):
        return [each for part in given.values() for each in symbols_in(part)]
    if not isinstance(given, ufl.core.expr.Expr):
        return []
    return [*extract_coefficients(given), *extract_constants(given)]


def is_uniform(symbol: Any) -> bool:
    """Whether it is a Constant, or a Function of a real space, which has one value everywhere."""
    if isinstance(symbol, dolfinx.fem.Constant):
        return True
    return getattr(symbol.ufl_element(), "family_name", "") == "real"


class Gradient:
    """Adds up a Function's gradient from weights on its values at points of the cells."""

    def __init__(self, function: Function) -> None:
        space, element = function.function_space, function.ufl_element()
        is_plain = getattr(element, "element_family", None) is basix.ElementFamily.P
        if not is_plain or space.dofmap.index_map_bs != np.prod(function.ufl_shape):
            raise InputError(
                f"A gradient in {function.name} needs it to be of a Lagrange or DG space, with an "
                "entry for each component. Interpolate it from such a Function."
            )
        self._space, self._element = space, space.element.basix_element
        self._found, self.degree = Function(space, name="gradient"), self._element.degree

    def add(self, component: int, cells: Indices, reference: Floats, weights: Floats) -> None:
        values = self._found.x.array.reshape(-1, self._space.dofmap.index_map_bs)
        moments = weights @ self._element.tabulate(0, reference)[0, :, :, 0]
        rows = self._space.dofmap.list[cells]
        values[:, component] += np.bincount(rows.ravel(), moments.ravel(), len(values))

    def finished(self) -> Function:
        self._found.x.scatter_reverse(dolfinx.la.InsertMode.add)
        self._found.x.scatter_forward()
        return self._found
