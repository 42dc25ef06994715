"""Writes a formula as a sum of products of a function of time and one of space, if it is one."""

import ast
from contextlib import suppress

from fracopt.base.formula import MAX_LENGTH, Formula, names_in

_MOST_TERMS = 16
_Products = list[tuple[str, str]]


def products(formula: Formula) -> _Products | None:
    with suppress(RecursionError):
        found = _split(formula.tree)
        if found and max(len(text) for pair in found for text in pair) <= MAX_LENGTH:
            return found
    return None


def _split(node: ast.expr) -> _Products | None:
    text = ast.unparse(node)
    if "t" not in names_in(text):
        return [("1", text)]
    if not names_in(text) & {"x", "y", "z"}:
        return [(text, "1")]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = ast.BinOp(ast.Constant(-1), ast.Mult(), node.operand)
    if not isinstance(node, ast.BinOp):
        return None
    left, right, found = _split(node.left), _split(node.right), None
    if left and right:
        if isinstance(node.op, ast.Add | ast.Sub):
            sign = "-" * isinstance(node.op, ast.Sub)
            found = left + [(f"{sign}({time})", space) for time, space in right]
        elif isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and len(right) == 1):
            sign = "*" if isinstance(node.op, ast.Mult) else "/"
            found = [(f"({a}){sign}({c})", f"({b}){sign}({d})") for a, b in left for c, d in right]
    return found if found and len(found) <= _MOST_TERMS else None
