"""Restates UFL as a formula, since compiled UFL has values only at points common to all cells."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import InputError
from fracopt.base.formula import MAX_LENGTH, Formula

_PATTERNS = {
    "Sum": "({}+{})",
    "Product": "({}*{})",
    "Division": "({}/{})",
    "Power": "({}**{})",
    "Abs": "abs({})",
    "Conditional": "where({},{},{})",
    "MinValue": "min({},{})",
    "MaxValue": "max({},{})",
    "Atan2": "atan2({},{})",
    "LT": "({}<{})",
    "LE": "({}<={})",
    "GT": "({}>{})",
    "GE": "({}>={})",
    "EQ": "({}=={})",
    "NE": "({}!={})",
    "AndCondition": "({} and {})",
    "OrCondition": "({} or {})",
    "NotCondition": "(not {})",
    "Conj": "{}",
    "Real": "{}",
}


_INDEXING = ("Indexed", "ComponentTensor", "ListTensor", "Variable", "IndexSum")
# Gives the text that stands for a component of a branch, or None if that is to be spelled out.
Leaf = Callable[[Any, tuple[int, ...]], str | None]


class Restated:
    """`formula` is None if there is none. It names the `functions`, each with a component."""

    def __init__(self, given: Any, name: str) -> None:
        self.functions: dict[str, tuple[Any, int]] = {}
        self.formula: Formula | None
        try:
            self.formula = Formula(as_text(given, self._terminal), name, self.functions)
        except NotImplementedError, InputError, RecursionError:
            self.formula = None

    def __call__(self, cells: Indices, x: Floats) -> Floats:
        assert self.formula
        points, cells = np.ascontiguousarray(x.T), cells.astype(np.int32)
        others = {
            name: function.eval(points, cells).reshape(len(cells), -1)[:, component]
            for name, (function, component) in self.functions.items()
        }
        return self.formula.with_values(x, others)

    def _terminal(self, node: Any, component: tuple[int, ...]) -> str | None:
        if isinstance(node, classes.SpatialCoordinate):
            return "xyz"[component[0]]
        if isinstance(node, ufl.Constant):
            return f"({float(node.value[component])!r})"
        if not hasattr(node, "eval") or getattr(node.ufl_element(), "is_quadrature", False):
            return None
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        self.functions[name := f"f{node.count()}_{flat}"] = node, flat
        return name


def as_text(given: Any, leaf: Leaf) -> str:
    """Raises NotImplementedError, with its name, for what no formula can say."""
    return _text(leaf, apply_derivatives(apply_algebra_lowering(given)), (), {})


def is_spelled_out(node: Any) -> bool:
    """Whether a formula can say what the node does with its operands."""
    return isinstance(node, classes.MathFunction) or type(node).__name__ in (*_PATTERNS, *_INDEXING)


def _text(leaf: Leaf, node: Any, component: tuple[int, ...], indices: dict[Any, int]) -> str:
    kind, text = type(node).__name__, partial(_text, leaf)
    if isinstance(node, classes.Zero | classes.RealValue):
        return "0" if kind == "Zero" else f"({float(node)!r})"
    if name := leaf(node, component):
        return name
    if isinstance(node, classes.Terminal):
        raise NotImplementedError(kind)
    first, *rest = node.ufl_operands
    if kind == "Indexed":
        fixed = (int(i) if isinstance(i, classes.FixedIndex) else indices[i] for i in rest[0])
        return text(first, tuple(fixed), indices)
    if kind == "ComponentTensor":
        return text(first, (), indices | dict(zip(rest[0], component, strict=True)))
    if kind == "ListTensor":
        return text(node.ufl_operands[component[0]], component[1:], indices)
    if kind == "Variable":
        return text(first, component, indices)
    if kind == "IndexSum":
        steps = (indices | {rest[0][0]: n} for n in range(node.dimension()))
        return "(" + "+".join(text(first, component, each) for each in steps) + ")"
    if isinstance(node, classes.MathFunction):
        pattern = kind.lower() + "({})"
    elif not (pattern := _PATTERNS.get(kind, "")):
        raise NotImplementedError(kind)
    parts = (text(o, component if o.ufl_shape else (), indices) for o in (first, *rest))
    if len(whole := pattern.format(*parts)) > MAX_LENGTH:
        raise NotImplementedError("too long an expression")
    return whole


def conditions_in(given: Any) -> list[Any]:
    return list(ufl.algorithms.extract_type(given, classes.Condition))
