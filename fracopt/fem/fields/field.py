"""Evaluates coefficients and data, in any form that a user may give, at points of the cells."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, Mask, digest
from fracopt.base.checks import is_number
from fracopt.base.errors import InputError
from fracopt.base.formula import ONLY_IN_TIME, Formula
from fracopt.base.parallel import anywhere, shared_errors
from fracopt.fem.fields.expressions import Expression, contents, function_of
from fracopt.fem.fields.fixed_points import FixedPoints
from fracopt.fem.fields.noise import WhiteNoise, noise_on_cells
from fracopt.fem.fields.series import SeriesField, follows_time
from fracopt.mesh.cells import Cells, chunks, describe
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import pointwise, select_cells

# A number, a formula, a callable of points, UFL, a Function, an array, or these by region.
FieldLike = Any
_Evaluator = Callable[[Indices], Floats]


class Field:
    """A scalar field. `name` is the key or argument that error messages speak of.

    A field that must be `non_negative` stays so where it has to be fitted between its values. One
    that is `timed` may depend on t, which is 0 until `at` says otherwise.

    Attributes:
        constant: Its value, if it is the same everywhere.
        uses_s, uses_t: Whether it depends on these.
        formula: What it is, if it is one.
        opaque: Whether it has a callable, whose values may change unseen.
    """

    def __init__(
        self,
        domain: GroupedMesh,
        given: FieldLike,
        name: str,
        s: float,
        non_negative: bool = False,
        timed: bool = False,
    ) -> None:
        self.name, self.cells = name, domain.cells
        self.constant: float | None = None
        self.uses_s = self.uses_t = self.opaque = False
        self.given, self.s, self._t = given, s, 0.0
        self._function: Callable[[Floats, float], Any] | None = None
        self._expression: Expression | None = None
        self._parts: list[tuple[Mask, Field]] = []
        self.formula: Formula | None = None
        self._fixed: FixedPoints | None = None

        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if is_number(given):
            self.constant = float(given)
            self._function = lambda x, t: float(given)
            if not np.isfinite(self.constant):
                raise InputError(f"{name} must be finite, not {given}.")
        elif isinstance(given, str):
            self.formula = formula = Formula(given, name, ["t"] * timed)
            self._function = lambda x, t: formula(x, s, t)
            self.uses_s, self.uses_t = formula.uses_s, formula.uses_t
            self._fixed = FixedPoints(formula, self.cells, s) if formula.uses_t else None
        elif isinstance(given, ufl.core.expr.Expr):
            self._expression = Expression(domain.cells, given, name, non_negative)
        elif isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
            self._expression = Expression(self.cells, function_of(domain.nodes, given, name), name)
        elif isinstance(given, Mapping):
            for inside, part, label in by_region(domain, given, name, s):
                self._parts.append((inside, Field(domain, part, label, s, non_negative, timed)))
            self.uses_s = any(part.uses_s for _, part in self._parts)
            self.uses_t = any(part.uses_t for _, part in self._parts)
            self.opaque = any(part.opaque for _, part in self._parts)
        elif isinstance(given, WhiteNoise):
            if name.split(".")[0] not in ("source", "initial"):
                raise InputError(
                    f"{name} cannot be white noise, which has no values at points. Only a source "
                    "can."
                )
        elif isinstance(given, SeriesField):
            self.opaque, self.uses_t = True, timed and follows_time(name)
            self._function = given.in_problem if self.uses_t else lambda x, t: given(x)
        elif isinstance(given, ufl.BaseForm):
            raise InputError(
                f"{name} must be a field, not a UFL form. Pass the integrand, without a measure "
                "such as dx and without a test function."
            )
        elif timed and has_optional_time(given):
            self.opaque = self.uses_t = True
            self._function = lambda x, t: given(x, t=t)
        elif callable(given):
            self.opaque, self.uses_t = True, takes_two_arguments(given)
            self._function = given if self.uses_t else lambda x, t: given(x)
            if self.uses_t and not timed:
                raise InputError(
                    f"{name} takes a second argument, which would be t. {ONLY_IN_TIME}"
                )
        else:
            raise InputError(
                f"{name} must be a number, a formula, a callable, a UFL expression, a Function or "
                f"a NumPy array, not {given!r:.60}."
            )

    def at(self, t: float) -> Field:
        if not self.uses_t:
            return self
        other = copy(self)
        vars(other).update(_t=t, _parts=[(inside, part.at(t)) for inside, part in self._parts])
        return other

    def map(
        self, cells: Indices, reference: Floats, reduce: Callable[[Indices, Floats], Floats]
    ) -> Floats:
        """Return `reduce(chunk, values)` for the cells, evaluated a chunk at a time. Collective."""
        evaluate = self.bind(reference)
        with shared_errors(self.cells.comm):
            results = [reduce(chunk, evaluate(chunk)) for chunk in chunks(cells)]
        return np.concatenate(results)

    def values(self, cells: Indices, reference: Floats) -> Floats:
        return self.map(cells, reference, lambda chunk, values: values)

    def means(self, cells: Indices) -> Floats:
        def mean(chunk: Indices, values: Floats) -> Floats:
            weights = self.cells.weights(chunk, self.cells.rule)
            exact = (values * weights).sum(axis=1) / weights.sum(axis=1)
            # Clipping removes the rounding, so that a constant's mean is that constant.
            return np.clip(exact, values.min(axis=1), values.max(axis=1))

        if self.constant is not None:
            return np.full(len(cells), self.constant)
        return self.map(cells, self.cells.rule[0], mean)

    def node_values(self, cells: Indices) -> Floats:
        """Return the limits at the nodes from inside each cell, which respect a jump."""
        return self.values(cells, inside_nodes(self.cells))

    def require_finite(self, cells: Indices) -> Field:
        """Refuse a formula with a pole at a vertex, which quadrature points would miss."""
        if self.formula:
            self.map(cells, self.cells.corners, lambda chunk, values: values[:0])
        for inside, part in self._parts:
            part.require_finite(cells[inside[cells]])
        return self

    @property
    def has_point_values(self) -> bool:
        """Whether `at_points` can evaluate it."""
        return self._expression is None and all(part.has_point_values for _, part in self._parts)

    def at_points(self, cells: Indices, x: Floats) -> Floats:
        """Evaluate at points of shape (3, n), each in the given cell. Not collective."""
        if self._expression is not None:
            raise InputError(f"{self.name} must be a number, a formula or a callable.")
        values = np.empty(len(cells))
        if (function := self._function) is not None and len(cells):
            values = pointwise(lambda x: function(x, self._t), x, self.name)
        for inside, part in self._parts:
            values[inside[cells]] = part.at_points(cells[inside[cells]], x[:, inside[cells]])
        if not np.isfinite(values).all():
            raise self._not_finite(x, values)
        return values

    def fingerprint(self, cells: Indices) -> Any:
        """Return what changes, on this rank, if the values on these cells do. Collective.

        It is exact, except that a callable is asked at one point of each cell.
        """
        if self._parts:
            return [(digest(i), part.fingerprint(cells[i[cells]])) for i, part in self._parts]
        if self._expression is not None:
            return id(self.given), contents(self.given)
        if self.opaque:
            return id(self.given), digest(self.values(cells, self.cells.rule[0][:1]))
        return (self.given, self.uses_s and self.s) if self.constant is None else self.constant

    def bind(self, reference: Floats) -> _Evaluator:
        """Return a function from cells to the values at the reference points. Collective."""
        if self._expression is not None:
            return partial(self._finite_values, self._expression.bind(reference), reference)
        if isinstance(noise := self.given, WhiteNoise):
            basis, box = self.cells.basis(reference), self.cells.box
            return lambda cells: noise_on_cells(noise, self.cells, cells, box) @ basis.T
        parts = [(inside, part.bind(reference)) for inside, part in self._parts]

        def evaluate(cells: Indices) -> Floats:
            shape = (len(cells), len(reference))
            if self.constant is not None:
                return np.full(shape, self.constant)
            kept = self._fixed.values(cells, reference, self._t) if self._fixed else None
            if kept is not None and np.isfinite(kept).all():
                return kept
            if not parts:
                x = self.cells.points(cells, reference).reshape(3, -1)
                return self.at_points(np.repeat(cells, len(reference)), x).reshape(shape)
            values = np.empty(shape)
            for inside, evaluate_part in parts:
                values[inside[cells]] = evaluate_part(cells[inside[cells]])
            return values

        return evaluate

    def _finite_values(self, evaluate: _Evaluator, reference: Floats, cells: Indices) -> Floats:
        shape = (len(cells), len(reference))
        values = evaluate(cells).reshape(shape) if len(cells) else np.empty(shape)
        if not np.isfinite(values).all():
            raise self._not_finite(self.cells.points(cells, reference), values)
        return values

    def _not_finite(self, x: Floats, values: Floats) -> InputError:
        first = np.argmin(np.isfinite(values.ravel()))
        place = describe(x.reshape(3, -1)[:, first]) + f" and t = {self._t:g}" * self.uses_t
        return InputError(
            f"{self.name} is {values.ravel()[first]} at {place}. "
            "It must be finite on the whole mesh; where(...) can guard a singular point."
        )

    @property
    def s_and_t(self) -> tuple[float, float]:
        return self.s, self._t

    def leaves(self, cells: Indices) -> list[tuple[Indices, Field]]:
        """Return the fields that are no tables by region, each with its share of the cells."""
        found = [leaf for inside, part in self._parts for leaf in part.leaves(cells[inside[cells]])]
        return found or [(cells, self)]


def inside_nodes(cells: Cells) -> Floats:
    """Return reference points that are just inside the cell from its nodes."""
    return cells.element.points + 1e-9 * (cells.centre - cells.element.points)


def takes_two_arguments(function: Callable[..., Any]) -> bool:
    """The second is then the time."""
    with suppress(TypeError, ValueError):  # some that are built in have no signature
        parameters = inspect.signature(function).parameters.values()
        positional = [each for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD]
        return sum(each.default is each.empty for each in positional) == 2
    return False


def has_optional_time(function: Any) -> bool:
    """Return whether `function` has a parameter `t` with a default, which `partial` has not set."""
    if isinstance(function, partial) and "t" in function.keywords:
        return False
    with suppress(TypeError, ValueError, KeyError):  # not callable, no signature, or no t
        parameter = inspect.signature(function).parameters["t"]
        return parameter.default is not parameter.empty
    return False


def by_region(
    domain: GroupedMesh, table: Mapping[Any, Any], name: str, s: float
) -> list[tuple[Mask, Any, str]]:
    """Return the cells, value and name of each entry. Where entries overlap, the later one wins."""
    taken, parts = np.zeros(len(domain.cells.owned), bool), []
    for region, value in reversed(list(table.items())):
        inside = select_cells(domain, region, name, s) & ~taken
        taken |= inside
        parts.append((inside, value, f"{name}.{region}"))
    if anywhere(domain.comm, ~taken):
        raise InputError(
            f"{name} leaves some cells without a value. Give every group one, or start the table "
            "with an entry 'all'."
        )
    return parts


def interpolant(domain: GroupedMesh, field: Field) -> Floats:
    """Return its values at the own nodes. A Function of the state's space keeps its own."""
    nodes, cells = domain.nodes, domain.cells
    return nodes.mean_at(nodes.of_cells, field.values(cells.owned, cells.element.points))
