"""Formulas in x, y and z. They are parsed into a tree of NumPy calls, and never executed."""

import ast
import keyword
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from copy import copy
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from fracopt.base.arrays import Floats
from fracopt.base.checks import suggest
from fracopt.base.errors import InputError

MAX_LENGTH = 4000
MAX_NESTING = 100
# A formula with this name is composed of a table's entries, to each of which the limits apply.
FIRST_FIELD = "_0"

_Term = Callable[[Mapping[str, Any]], Any]


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """Make a test give 1 or 0, and pass on a NaN, which would otherwise count as false."""

    def number(*values: Any) -> Any:
        undefined = reduce(np.logical_or, map(np.isnan, values))
        return np.where(undefined, np.nan, test(*values))

    return number


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, if_true, if_false))


def _all(*values: Any) -> Any:
    return reduce(lambda left, right: _where(left, _truth(np.not_equal)(right, 0), 0), values)


def _any(*values: Any) -> Any:
    return reduce(lambda left, right: _where(left, 1, _truth(np.not_equal)(right, 0)), values)


_VARIABLES = ("x", "y", "z", "s", "pi", "e")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: _truth(np.logical_not),
    ast.And: _all,
    ast.Or: _any,
    ast.Lt: _truth(np.less),
    ast.LtE: _truth(np.less_equal),
    ast.Gt: _truth(np.greater),
    ast.GtE: _truth(np.greater_equal),
    ast.Eq: _truth(np.equal),
    ast.NotEq: _truth(np.not_equal),
}
_PLAIN = "sin cos tan sinh cosh tanh exp log log2 log10 sqrt abs sign floor ceil"
_INVERSE = "sin cos tan sinh cosh tanh"
# Name: the function, and its number of arguments; None stands for two or more.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _PLAIN.split()},
    **{a + n: (getattr(np, "arc" + n), 1) for n in _INVERSE.split() for a in ("a", "arc")},
    "ln": (np.log, 1),
    "erf": (special.erf, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "min": (lambda *values: reduce(np.minimum, values), None),
    "max": (lambda *values: reduce(np.maximum, values), None),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "π": "pi", "×": "*", "·": "*"})
_NAME = re.compile(r"(?<![\w.])[a-z_]\w*")
ONLY_IN_TIME = (
    "Only in a problem in time may sources, targets, bounds and the walls' data depend on it; "
    "in Python the last need transient=True. Coefficients and regions never may."
)


def _normalised(text: str) -> str:
    return " ".join(text.lower().translate(_SPELLINGS).split())


def names_in(text: str) -> set[str]:
    return set(_NAME.findall(_normalised(text)))


def find_variables(node: ast.AST) -> set[str]:
    """Return the coordinates, t, u and the fields `_0`, `_1`, ... that a subtree uses."""
    names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
    return {name for name in names if name in ("x", "y", "z", "t", "u") or name.startswith("_")}


def is_free_name(name: str) -> bool:
    taken = name in (*_VARIABLES, *_FUNCTIONS, "t") or keyword.iskeyword(name)
    return bool(re.fullmatch(r"[a-z_][a-z0-9_]*", name)) and not taken


def substituted(text: str, numbers: Mapping[str, float]) -> str | float:
    """Put numbers in for names. If that leaves a constant, return it."""
    if not names_in(text) & numbers.keys():
        return text
    spelled = {name: f"({float(number)!r})" for name, number in numbers.items()}
    text = _NAME.sub(lambda found: spelled.get(found[0], found[0]), _normalised(text))
    if not names_in(text) & {"x", "y", "z", "s", "t"}:
        with suppress(InputError):  # whoever uses it will name the key
            value = float(Formula(text, "")(np.zeros((3, 1)), np.nan)[0])
            return value if np.isfinite(value) else text
    return text


class Formula:
    """A parsed formula. `name` is the key or argument that error messages speak of.

    Of the `other_names`, all but t need `substituted` to put numbers in before it is evaluated.
    """

    def __init__(self, text: str, name: str, other_names: Collection[str] = ()) -> None:
        self._text, self._name, self._known = text, name, (*_VARIABLES, *other_names)
        is_table = FIRST_FIELD in other_names
        if len(text) > MAX_LENGTH and not is_table:
            raise self._refuse(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}.")
        self._source = _normalised(text)
        if stray := re.search(r"[^a-z0-9_ .,()+\-*/<>=!]", self._source):
            raise self._refuse(f"{stray[0]!r} has no meaning in a formula.")
        if glued := re.search(r"(?<![\w.])[\d.]+(?:e[+-]?\d+)?(?!e[+-]?\d)[a-z]", self._source):
            raise self._refuse(f"an operator is missing in {glued[0]!r}; write 2*x, not 2x.")
        try:
            tree = ast.parse(self._source, mode="eval").body
        except RecursionError, MemoryError:
            raise self._too_deep() from None
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self._too_deep() from None
            raise self._refuse("check its brackets and operators.") from None
        self._term = self._build(tree, -MAX_NESTING * is_table)
        self.tree = tree
        self.uses_s, self.uses_t = (name in names_in(text) for name in "st")

    def __call__(self, x: Floats, s: float, t: float = 0.0) -> Floats:
        """Evaluate at points of shape (3, n). Values that are not finite are returned as such."""
        variables = {"x": x[0], "y": x[1], "z": x[2], "s": s, "t": t, "pi": np.pi, "e": np.e}
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self._term(variables), float), x.shape[1:])

    def with_values(self, x: Floats, others: Mapping[str, Floats]) -> Floats:
        """Evaluate with arrays for the other names, and with no s or t."""
        bound = copy(self)
        vars(bound).update(_term=lambda variables: self._term({**variables, **others}))
        return bound(x, np.nan, np.nan)

    def at_fixed_points(self, x: Floats, s: float) -> tuple[Callable[[float], Floats], int]:
        """Return the formula as a function of t, and how many numbers that keeps.

        The branches without t are evaluated only once.
        """
        kept: dict[str, Floats] = {}
        names: dict[str, str] = {}

        def folded(node: Any) -> Any:
            if isinstance(node, list):
                return [folded(each) for each in node]
            if not isinstance(node, ast.expr):
                return node
            used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
            if "t" in used:
                return type(node)(**{key: folded(each) for key, each in ast.iter_fields(node)})
            if not used & {"x", "y", "z"}:
                return node
            name = names.setdefault(ast.dump(node), f"_{len(names)}")
            kept[name] = kept[name] if name in kept else self.part(node)(x, s).copy()
            return ast.Name(name)

        tree, bound, nowhere = folded(self.tree), copy(self), np.broadcast_to(0.0, x.shape)
        vars(bound).update(_known=(*self._known, *kept))
        term = vars(bound.part(tree))["_term"]
        vars(bound).update(_term=lambda variables: term({**variables, **kept}))
        return partial(bound, nowhere, s), len(kept) * x.shape[1]

    def part(self, node: ast.expr) -> Formula:
        """Return the formula of a branch of `tree`, or of a few branches put together."""
        other = copy(self)
        vars(other).update(tree=node, _term=self._build(node, -MAX_NESTING))
        return other

    def _build(self, node: ast.expr, depth: int) -> _Term:
        if depth > MAX_NESTING:
            raise self._too_deep()

        def call(function: Callable[..., Any], *operands: ast.expr) -> _Term:
            terms = [self._build(operand, depth + 1) for operand in operands]
            return lambda variables: function(*(term(variables) for term in terms))

        match node:
            case ast.Constant(value=int() | float() as literal):
                number = np.float64(str(literal))
                return lambda variables: number
            case ast.Name(id=name):
                if name not in self._known:
                    hint = ONLY_IN_TIME if name == "t" else suggest(name, self._known)
                    raise self._refuse(f"'{name}' is unknown. {hint}")
                return lambda variables: variables[name]
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._build_sum(node, depth)
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return call(_OPERATORS[type(op)], operand)
            case ast.BoolOp(op, operands):
                return call(_OPERATORS[type(op)], *operands)
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                tests = [_OPERATORS[type(op)] for op in ops]

                def chain(*values: Any) -> Any:
                    pairs = zip(tests, pairwise(values), strict=True)
                    return _all(*(test(*pair) for test, pair in pairs))

                return call(chain, left, *others)
            case ast.Call(ast.Name(id=name), arguments, []):
                return call(self._function(name, len(arguments)), *arguments)
            case ast.Tuple():
                raise self._refuse("it has a stray comma; write decimals with a point.")
        raise self._refuse(f"{ast.get_source_segment(self._source, node)!r} is not allowed.")

    def _build_sum(self, node: ast.expr, depth: int) -> _Term:
        """Flatten a + b - c, so that a long series does not count as deep nesting."""
        steps = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            steps.append((_OPERATORS[type(node.op)], self._build(node.right, depth + 1)))
            node = node.left
        first = self._build(node, depth + 1)
        return lambda variables: reduce(
            lambda value, step: step[0](value, step[1](variables)), steps[::-1], first(variables)
        )

    def _function(self, name: str, given: int) -> Callable[..., Any]:
        if name not in _FUNCTIONS:
            raise self._refuse(f"there is no function '{name}'. {suggest(name, _FUNCTIONS)}")
        function, wanted = _FUNCTIONS[name]
        if given < 2 if wanted is None else given != wanted:
            raise self._refuse(f"{name} takes {wanted or '2 or more'} argument(s), not {given}.")
        return function

    def _too_deep(self) -> InputError:
        return self._refuse(f"it is nested deeper than the limit of {MAX_NESTING} levels.")

    def _refuse(self, cause: str) -> InputError:
        shown = self._text if len(self._text) <= 60 else self._text[:57] + "..."
        return InputError(f"{self._name}: cannot read the formula {shown!r}: {cause}")
