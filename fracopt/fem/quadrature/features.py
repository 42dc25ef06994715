"""Finds, from a formula's tree, the boxes in which it may jump, kink, or change too fast.

No feature is too small for that, since nothing is sampled.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special

from fracopt.base.arrays import Floats
from fracopt.base.formula import Formula
from fracopt.fem.quadrature import intervals
from fracopt.fem.quadrature.intervals import Interval

# The key of the boxes that are too large for a fixed rule. Other keys count the levels.
STEEP = -1
# Over such a range of its argument near 0, exp or tanh is integrated to about 1e-5.
_WIDEST = 2.0
# Beyond this argument, they have died out, levelled off or taken over.
_FAR = 40.0
_WIDEST_PHASE = 4.0
_LARGEST_DIVISOR_RATIO = 4.0
_HIGHEST_PLAIN_POWER = 8

_TRANSITIONS = {"exp": np.exp, "tanh": np.tanh, "sinh": np.sinh, "erf": special.erf}
_WAVES: dict[str, Callable[[Interval], Interval]] = {
    "sin": partial(intervals.wave, np.sin, 0.5),
    "cos": partial(intervals.wave, np.cos, 0.0),
    "tan": intervals.tangent,
}
_ORIGIN = np.zeros((3, 1))


@dataclass(frozen=True)
class Level:
    """The data is not smooth where this formula is 0 or, for `stairs`, a whole number."""

    formula: Formula
    stairs: bool = False


@dataclass
class Enclosure:
    """The bounds of a term in each box, and the boxes that each of its features may be in."""

    bounds: Interval
    marks: dict[int, Any] = field(default_factory=dict)


@dataclass
class Boxes:
    """`doubtful` collects those in which some term may not be finite."""

    low: Floats
    high: Floats
    s: float
    t: float
    doubtful: Any = False


_Term = Callable[[Boxes], Enclosure]
_Rule = Callable[..., Enclosure]


class Features:
    """A formula's `levels`, inner ones first, and what encloses it on boxes.

    `jumps` are the numbers of the levels at which it may be discontinuous.
    """

    def __init__(self, formula: Formula) -> None:
        self._formula = formula
        self.levels: list[Level] = []
        self.jumps: set[int] = set()
        self._numbers: dict[Any, int] = {}
        self._term = self._build(formula.tree)

    def on(self, boxes: Boxes) -> Enclosure:
        with np.errstate(all="ignore"):
            return _checked(self._term(boxes), boxes)

    def _build(self, node: ast.expr) -> _Term:
        if isinstance(node, ast.Constant):
            number = _number(str(node.value))
            return lambda boxes: number
        if not any(getattr(each, "id", "") in ("x", "y", "z") for each in ast.walk(node)):
            part = self._formula.part(node)
            return lambda boxes: _number(part(_ORIGIN, boxes.s, boxes.t)[0])
        match node:
            case ast.Name(id=name):
                axis = "xyz".index(name)
                return lambda boxes: Enclosure(Interval(boxes.low[axis], boxes.high[axis]))
            case ast.BinOp(left, ast.Sub(), right) if _spelling(left) == _spelling(right):
                return lambda boxes: _number(0.0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self._sum(node)
            case ast.BinOp(left, ast.Mult(), right) if _spelling(left) == _spelling(right):
                return self._call("pow", [left, ast.Constant(2)])
            case ast.BinOp(left, ast.Mult(), right):
                return self._apply(_product, left, right)
            case ast.BinOp(left, ast.Div(), right):
                return self._call("divide", [left, right])
            case ast.BinOp(left, ast.Pow(), right):
                return self._call("pow", [left, right])
            case ast.UnaryOp(ast.USub(), operand):
                return self._apply(lambda u: _of(intervals.negative(u.bounds), u), operand)
            case ast.UnaryOp(ast.Not(), operand):
                return self._call("where", [operand, ast.Constant(0), ast.Constant(1)])
            case ast.UnaryOp(_, operand):
                return self._build(operand)
            case ast.BoolOp(op, operands):
                return self._apply(_all if isinstance(op, ast.And) else _any, *operands)
            case ast.Compare(left, ops, others):
                pairs = zip(ops, pairwise([left, *others]), strict=True)
                tests = [self._comparison(op, *pair) for op, pair in pairs]
                return lambda boxes: _all(*(test(boxes) for test in tests))
            case ast.Call(ast.Name(id=name), arguments):
                return self._call(name.replace("arc", "a"), arguments)
        raise AssertionError(ast.dump(node))

    def _apply(self, rule: _Rule, *operands: ast.expr) -> _Term:
        terms = [self._build(operand) for operand in operands]
        return lambda boxes: rule(*(term(boxes) for term in terms))

    def _sum(self, node: ast.expr) -> _Term:
        """Flattened, since a long series is a deep tree."""
        steps = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            combine = intervals.add if isinstance(node.op, ast.Add) else intervals.subtract
            steps.append((combine, self._build(node.right)))
            node = node.left
        first = self._build(node)

        def enclose(boxes: Boxes) -> Enclosure:
            found = first(boxes)
            for combine, term in reversed(steps):
                other = term(boxes)
                found = _of(combine(found.bounds, other.bounds), found, other)
            return found

        return enclose

    def _level(self, node: ast.expr, stairs: bool = False) -> int:
        key: Any = stairs, _spelling(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub) and not stairs:
            key = frozenset(map(_spelling, (node.left, node.right)))  # a - b is 0 where b - a is
        if key not in self._numbers:
            self._numbers[key] = len(self.levels)
            self.levels.append(Level(self._formula.part(node), stairs))
        return self._numbers[key]

    def _comparison(self, op: ast.cmpop, left: ast.expr, right: ast.expr) -> _Term:
        if isinstance(op, ast.Lt | ast.LtE):
            left, right = right, left
        term = self._build(difference := ast.BinOp(left, ast.Sub(), right))
        if isinstance(op, ast.Eq | ast.NotEq):
            if_unequal, if_equal = (_number(isinstance(op, kind)) for kind in (ast.NotEq, ast.Eq))
            return lambda boxes: _where(term(boxes), if_unequal, if_equal)
        level, if_equal_holds = self._level(difference), isinstance(op, ast.LtE | ast.GtE)
        self.jumps.add(level)

        def enclose(boxes: Boxes) -> Enclosure:
            u = _checked(term(boxes), boxes)
            low, high = u.bounds
            # What happens only on a box's surface does not count.
            may_hold = (high > 0) | (if_equal_holds & (low == 0))
            bounds = Interval(1.0 * (may_hold & (low >= 0)), 1.0 * may_hold)
            return _unless_constant(_of(bounds, u, marks={level: u.bounds.straddles}))

        return enclose

    def _call(self, name: str, arguments: list[ast.expr]) -> _Term:
        if name == "clip":
            return self._call("min", [_function("max", *arguments[:2]), arguments[2]])
        if name == "sqrt":
            return self._call("pow", [arguments[0], ast.Constant(0.5)])
        if name in ("min", "max") and len(arguments) > 2:
            halves = arguments[: len(arguments) // 2], arguments[len(arguments) // 2 :]
            return self._call(name, [_function(name, *h) if h[1:] else h[0] for h in halves])
        terms = [self._build(argument) for argument in arguments]
        rule = self._rule(name, arguments)

        def enclose(boxes: Boxes) -> Enclosure:
            operands = [term(boxes) for term in terms]
            if name == "divide":  # 0/0 has finite bounds
                boxes.doubtful = boxes.doubtful | (operands[1].bounds.distance == 0)
            if name != "pow":
                return _checked(rule(*operands), boxes)
            base, exponent = (operand.bounds for operand in operands)
            if not exponent.is_number or exponent.low % 1:
                boxes.doubtful = boxes.doubtful | (base.low < 0)
            elif 0 <= exponent.low <= _HIGHEST_PLAIN_POWER:
                return rule(*operands)
            return _checked(rule(*operands), boxes)

        return enclose

    def _rule(self, name: str, arguments: list[ast.expr]) -> _Rule:
        if name in ("min", "max"):
            level = self._level(ast.BinOp(arguments[0], ast.Sub(), arguments[1]))
            return lambda u, v: _extreme(name == "max", level, u, v)
        if name in ("abs", "sign", "floor", "ceil", "atan2"):
            level = self._level(arguments[0], stairs=name in ("floor", "ceil"))
            if name in ("sign", "floor", "ceil"):
                self.jumps.add(level)
            return lambda *operands: _broken(name, level, *operands)
        if name == "hypot":
            return lambda u, v: _of(intervals.hypot(u.bounds, v.bounds), u, v)
        rules: dict[str, _Rule] = {"pow": _power, "divide": _quotient, "where": _where}
        return rules.get(name) or partial(_smooth, name)


get_features = lru_cache(maxsize=32)(Features)


def _spelling(tree: ast.AST) -> tuple[Any, ...]:
    """Return what is equal for equal trees. `ast.dump` would recurse too deeply."""
    return tuple(
        (type(node), len(getattr(node, "args", ())), vars(node).get("id", vars(node).get("value")))
        for node in ast.walk(tree)
    )


def _function(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name), list(arguments), [])


def _number(value: Any) -> Enclosure:
    return Enclosure(Interval(np.float64(value), np.float64(value)))


def _of(bounds: Interval, *operands: Enclosure, marks: dict[int, Any] | None = None) -> Enclosure:
    """A term has its own features, and its operands'."""
    merged = {key: mask for key, mask in (marks or {}).items() if mask.any()}
    for operand in operands:
        for key, mask in operand.marks.items():
            merged[key] = merged[key] | mask if key in merged else mask
    return Enclosure(bounds, merged)


def _only(u: Enclosure, matters: Any) -> Enclosure:
    return _of(u.bounds, marks={key: mask & matters for key, mask in u.marks.items()})


def _unless_constant(u: Enclosure) -> Enclosure:
    return _only(u, u.bounds.low != u.bounds.high) if u.marks else u


def _checked(u: Enclosure, boxes: Boxes) -> Enclosure:
    if (finite := np.isfinite(u.bounds.width)).all():
        return u
    boxes.doubtful = boxes.doubtful | ~finite
    undefined = np.isnan(u.bounds.low) | np.isnan(u.bounds.high)
    ends = np.where(undefined, -np.inf, u.bounds.low), np.where(undefined, np.inf, u.bounds.high)
    return Enclosure(Interval(*ends), u.marks)


def _product(u: Enclosure, v: Enclosure) -> Enclosure:
    return _unless_constant(_of(intervals.multiply(u.bounds, v.bounds), u, v))


def _quotient(u: Enclosure, v: Enclosure) -> Enclosure:
    size = intervals.absolute(v.bounds)
    marks = {STEEP: size.high > size.low * _LARGEST_DIVISOR_RATIO}
    return _unless_constant(_of(intervals.divide(u.bounds, v.bounds), u, v, marks=marks))


def _where(condition: Enclosure, if_true: Enclosure, if_false: Enclosure) -> Enclosure:
    low, high = condition.bounds
    may_hold, may_fail = (low != 0) | (high != 0), (low <= 0) & (high >= 0)
    ends = (
        np.where(may_hold & may_fail, either(a, b), np.where(may_hold, a, b))
        for either, a, b in zip(
            (np.minimum, np.maximum), if_true.bounds, if_false.bounds, strict=True
        )
    )
    branches = _only(if_true, may_hold), _only(if_false, may_fail)
    return _unless_constant(_of(Interval(*ends), condition, *branches))


def _all(*tests: Enclosure) -> Enclosure:
    return reduce(lambda rest, test: _where(test, rest, _number(0)), tests, _number(1))


def _any(*tests: Enclosure) -> Enclosure:
    return reduce(lambda rest, test: _where(test, _number(1), rest), tests, _number(0))


def _extreme(is_max: bool, level: int, u: Enclosure, v: Enclosure) -> Enclosure:
    gap = intervals.subtract(u.bounds, v.bounds)
    gap = gap if is_max else intervals.negative(gap)
    bounds = Interval(*map(np.maximum if is_max else np.minimum, u.bounds, v.bounds, strict=True))
    winners = _only(u, gap.high > 0), _only(v, gap.low < 0)
    return _of(bounds, *winners, marks={level: gap.straddles})


def _broken(name: str, level: int, u: Enclosure, *others: Enclosure) -> Enclosure:
    """Enclose a function that jumps or kinks on a level set of its first argument."""
    marks = {level: u.bounds.straddles}
    if name == "abs":
        bounds = intervals.absolute(u.bounds)
    elif name == "atan2":
        bounds = intervals.angle(u.bounds, others[0].bounds)
        marks[level] = marks[level] & (others[0].bounds.low < 0)
    else:
        bounds = intervals.monotone(getattr(np, name), u.bounds)
    if name in ("floor", "ceil"):
        steps = np.ceil(u.bounds.high) - np.floor(u.bounds.low) - 1
        marks = {level: steps > 0, STEEP: steps > 1}
    return _unless_constant(_of(bounds, u, *others, marks=marks))


def _in_transition(u: Interval, far: float = _FAR) -> Any:
    distance = u.distance
    return (u.width > _WIDEST + distance / 2) & (distance < far)


def _smooth(name: str, u: Enclosure) -> Enclosure:
    if name in _WAVES:
        return _of(_WAVES[name](u.bounds), u, marks={STEEP: u.bounds.width > _WIDEST_PHASE})
    if name in _TRANSITIONS or name in ("cosh", "atan"):
        function = _TRANSITIONS.get(name, np.cosh if name == "cosh" else np.arctan)
        argument = intervals.absolute(u.bounds) if name == "cosh" else u.bounds
        steep = _in_transition(u.bounds, np.inf if name == "atan" else _FAR)
        return _of(Interval(*map(function, argument)), u, marks={STEEP: steep})
    function = getattr(np, "arc" + name[1:] if name[0] == "a" else name.replace("ln", "log"))
    return _of(intervals.monotone(function, u.bounds), u)


def _power(base: Enclosure, exponent: Enclosure) -> Enclosure:
    number = exponent.bounds.low if exponent.bounds.is_number else None
    if number is not None and 0 <= number <= _HIGHEST_PLAIN_POWER:
        return _of(intervals.power(base.bounds, number), base)
    size = intervals.absolute(base.bounds)
    if number is not None and number < 0:
        steep = size.high > size.low * _LARGEST_DIVISOR_RATIO ** min(1, -2 / number)
        return _of(intervals.power(base.bounds, number), base, marks={STEEP: steep})
    logarithm = intervals.multiply(exponent.bounds, intervals.monotone(np.log, size))
    marks = {STEEP: _in_transition(logarithm) & (logarithm.high > -_FAR / 4)}
    if number is not None:
        return _of(intervals.power(base.bounds, number), base, marks=marks)
    low, high = intervals.monotone(np.exp, logarithm)
    bounds = Interval(np.where(base.bounds.low < 0, -high, low), high)
    return _of(bounds, base, exponent, marks=marks)
