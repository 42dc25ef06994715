"""Differentiates a formula, by rewriting its tree."""

import ast

from fracopt.base.formula import Formula

# The derivative of each function of one argument.
_SLOPES = {
    "sin": "cos({0})",
    "cos": "-sin({0})",
    "tan": "cos({0})**-2",
    "sinh": "cosh({0})",
    "cosh": "sinh({0})",
    "tanh": "cosh({0})**-2",
    "asin": "(1 - {0}**2)**-0.5",
    "acos": "-(1 - {0}**2)**-0.5",
    "atan": "1/(1 + {0}**2)",
    "asinh": "({0}**2 + 1)**-0.5",
    "acosh": "({0}**2 - 1)**-0.5",
    "atanh": "1/(1 - {0}**2)",
    "exp": "exp({0})",
    "log": "1/{0}",
    "ln": "1/{0}",
    "log2": "1/({0}*log(2))",
    "log10": "1/({0}*log(10))",
    "sqrt": "0.5/sqrt({0})",
    "abs": "sign({0})",
    "erf": "2/sqrt(pi)*exp(-{0}**2)",
}
# The partial derivatives of each operator, and of each function of two arguments.
_POWER = "{1}*{0}**({1} - 1)", "{0}**{1}*log({0})"
_PARTIALS: dict[type | str, tuple[str, ...]] = {
    ast.Mult: ("{1}", "{0}"),
    ast.Div: ("1/{1}", "-{0}/{1}**2"),
    ast.Pow: _POWER,
    ast.USub: ("-1",),
    ast.UAdd: ("1",),
    "pow": _POWER,
    "atan2": ("{1}/({0}**2 + {1}**2)", "-{0}/({0}**2 + {1}**2)"),
    "hypot": ("{0}/hypot({0}, {1})", "{1}/hypot({0}, {1})"),
    **{name: (slope,) for name, slope in _SLOPES.items()},
}


def derivative(formula: Formula, name: str) -> Formula:
    """Jumps count as flat. At a kink it is the slope of one side, or the mean of both."""
    return formula.part(ast.parse(_slope(formula.tree, name) or "0", mode="eval").body)


def _slope(node: ast.expr, name: str) -> str:
    """Return the derivative's text, which is empty for 0."""
    match node:
        case ast.Name(id=own):
            return "1" * (own == name)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _of_sum(node, name)
        case ast.BinOp(left, op, right):
            return _by_chain_rule(type(op), [left, right], name)
        case ast.UnaryOp(op, operand):
            return _by_chain_rule(type(op), [operand], name)
        case ast.Call(ast.Name(id="where"), [condition, *branches]):
            return _chosen(ast.unparse(condition), *(_slope(each, name) for each in branches))
        case ast.Call(ast.Name(id="clip"), [value, low, high]):
            return _slope(_call("min", _call("max", value, low), high), name)
        case ast.Call(ast.Name(id="min" | "max" as function), [first, *others]):
            rest = _call(function, *others) if len(others) > 1 else others[0]
            wins = f"{_text(first)} {'<=' if function == 'min' else '>='} {_text(rest)}"
            return _chosen(wins, _slope(first, name), _slope(rest, name))
        case ast.Call(ast.Name(id=function), arguments):
            return _by_chain_rule(function.replace("arc", "a"), arguments, name)
    return ""


def _of_sum(node: ast.expr, name: str) -> str:
    """Without recursion, since a long series is a deep tree."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append(("+" if isinstance(node.op, ast.Add) else "-", _slope(node.right, name)))
        node = node.left
    terms.append(("+", _slope(node, name)))
    return "".join(f"{sign}({slope})" for sign, slope in reversed(terms) if slope)


def _by_chain_rule(function: type | str, arguments: list[ast.expr], name: str) -> str:
    texts, terms = [*map(_text, arguments)], []
    for outer, argument in zip(_PARTIALS.get(function, ()), arguments, strict=False):
        if inner := _slope(argument, name):
            terms.append(f"({outer.format(*texts)})" + f"*({inner})" * (inner != "1"))
    return "+".join(terms)


def _chosen(condition: str, if_true: str, if_false: str) -> str:
    return f"where({condition}, {if_true or 0}, {if_false or 0})" * bool(if_true or if_false)


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function), [*arguments], [])


def _text(node: ast.expr) -> str:
    return f"({ast.unparse(node)})"
