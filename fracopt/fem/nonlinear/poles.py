"""Finds whether a nonlinear term has a pole between two states, as u/(K + u) has at −K."""

import ast
from collections.abc import Callable, Iterator

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.formula import Formula, find_variables

_BISECTIONS = 40
# A divisor's root is a pole if the term is so many times larger there. That of sin(u)/u is none.
_LARGE = 1e3

Values = Callable[[Floats], Floats]


def divisors_of(formula: Formula) -> Iterator[Formula]:
    """Yield those that depend on u."""
    for node in ast.walk(formula.tree):
        match node:
            case (
                ast.BinOp(op=ast.Div(), right=divisor)
                | ast.BinOp(left=divisor, op=ast.Pow(), right=ast.UnaryOp(op=ast.USub()))
            ):
                if "u" in find_variables(divisor):
                    yield formula.part(divisor)


def has_pole_between(term: Values, divisor: Values, start: Floats, end: Floats) -> bool:
    """For this rank's points."""
    side = np.sign(divisor(start))
    if not (crosses := side * divisor(end) < 0).any():
        return False
    near, far = start, end
    for _ in range(_BISECTIONS):
        is_near = side * divisor(middle := (near + far) / 2) > 0
        near, far = np.where(is_near, middle, near), np.where(is_near, far, middle)
    usual = np.abs(term(start)) + np.abs(term(end))
    return bool((crosses & (np.abs(term(near)) > _LARGE * usual)).any())
