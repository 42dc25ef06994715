"""The nonlinear term as a user states it, brought to one form: a formula in u and some fields."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import basix.ufl
import ufl
from ufl import classes
from ufl.algorithms import extract_coefficients

from fracopt.base.checks import is_number
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, names_in
from fracopt.base.settings import FIELDS, FORMULA, holding
from fracopt.fem.fields.field import FieldLike, takes_two_arguments
from fracopt.fem.quadrature.from_ufl import as_text, is_spelled_out

_FORMS = "a formula in u, a function of a UFL expression such as `lambda u: u**3`"
# Checkpoints identify the term by its formula, so a shorter table must remain one chain.
_MAX_CHAIN_LENGTH = 100


@dataclass(frozen=True)
class Nonlinearity:
    """The formula calls its `fields` _0, _1 and so on. They do not depend on u or t."""

    given: Any
    formula: str = holding(FORMULA)
    fields: list[FieldLike] = holding(FIELDS)

    def parsed(self) -> Formula:
        names = [f"_{number}" for number in range(len(self.fields))]
        return Formula(self.formula, "nonlinear", ["u", "t", *names])


def as_nonlinearity(name: str, given: Any) -> Nonlinearity | None:
    if given is None or isinstance(given, Nonlinearity):
        return given
    if is_number(given) and given == 0:
        return None
    fields: list[FieldLike] = []
    return Nonlinearity(given, _text(name, given, fields), fields)


def _text(name: str, given: Any, fields: list[FieldLike]) -> str:
    """Append the fields that the text names."""
    if is_number(given):
        given = repr(float(given))
    if isinstance(given, str):
        Formula(given, name, names_in(given))  # a case may still have parameters in it
        return given
    if isinstance(given, Mapping) and given:
        part = _named({region: number for number, region in enumerate(given)}, fields)
        texts = [_text(f"{name}.{region}", entry, fields) for region, entry in given.items()]
        return _select_by_index(part, texts, 0)
    if not callable(given) or isinstance(given, ufl.core.expr.Expr):
        raise InputError(f"{name} must be {_FORMS}, or these by region, not {given!r:.60}.")
    return _traced(name, given, fields)


def _select_by_index(index_name: str, texts: list[str], start: int) -> str:
    """Return a formula that is `texts[n]` where the field `index_name` is `start + n`."""
    if len(texts) > _MAX_CHAIN_LENGTH:
        half = len(texts) // 2
        lower = _select_by_index(index_name, texts[:half], start)
        upper = _select_by_index(index_name, texts[half:], start + half)
        return f"where({index_name} < {start + half}, {lower}, {upper})"
    text = texts[0]
    for index, other in enumerate(texts[1:], start + 1):
        text = f"where({index_name} == {index}, {other}, {text})"
    return text


def _named(field: FieldLike, fields: list[FieldLike]) -> str:
    fields.append(field)
    return f"_{len(fields) - 1}"


def _traced(name: str, function: Callable[..., Any], fields: list[FieldLike]) -> str:
    """Call the function with symbols. What no formula can say of the place becomes a field."""
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", "interval", 1))
    symbols = {ufl.Coefficient(space): symbol for symbol in "ut"}

    def leaf(node: Any, component: tuple[int, ...]) -> str | None:
        if node in symbols:
            return symbols[node]
        if isinstance(node, classes.SpatialCoordinate):
            return "xyz"[component[0]]
        if (
            is_spelled_out(node)
            or node.ufl_free_indices
            or symbols.keys() & extract_coefficients(node)
        ):
            return None
        return _named(node[component] if component else node, fields)

    try:
        expression = ufl.as_ufl(function(*[*symbols][: 1 + takes_two_arguments(function)]))
        if expression.ufl_shape or ufl.algorithms.extract_arguments(expression):
            raise ValueError("it must return a scalar, without test or trial functions")
        return as_text(expression, leaf)
    except NotImplementedError as error:
        raise InputError(
            f"{name} applies {error} to u. It may use the value of u at a point, with UFL's "
            "elementary functions and conditionals, and no derivative of it."
        ) from None
    except Exception as error:
        raise InputError(
            f"{name} failed for a UFL expression u ({error}). Write it with ufl.exp, "
            "ufl.conditional and their like, not with NumPy or `if`; or give a formula."
        ) from error
