"""Locates the values of u at which the nonlinear term's derivative jumps."""

import ast

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.formula import find_variables
from fracopt.base.parallel import Comm, anywhere
from fracopt.fem.nonlinear.term import NonlinearTerm

_NONSMOOTH_FUNCTIONS = {"abs", "sign", "min", "max", "clip", "floor", "ceil", "hypot"}
_BISECTIONS = 48
# A jump counts if it is at least this fraction of the derivative's change over the interval.
_MIN_JUMP = 1e-3


def may_have_kinks(term: NonlinearTerm | None) -> bool:
    """Return whether the formula compares u, or applies a nonsmooth function to it."""
    return term is not None and any(
        "u" in find_variables(node)
        for node in ast.walk(term.formula.tree)
        if isinstance(node, ast.Compare)
        or (isinstance(node, ast.Call) and ast.unparse(node.func) in _NONSMOOTH_FUNCTIONS)
    )


def find_kinks(
    term: NonlinearTerm, comm: Comm, first: Floats, second: Floats, t: float
) -> tuple[Floats, Floats]:
    """Return, at each point, a kink between two values of u, and the jump of g′ there or 0.

    Bisection keeps the half over which g′ changes more. Collective.
    """
    low, high = np.minimum(first, second), np.maximum(first, second)
    at_low, at_high = term.evaluate_slopes(low, t), term.evaluate_slopes(high, t)
    threshold = np.maximum(_MIN_JUMP * np.abs(at_high - at_low), 1e-9 * np.abs(at_low))
    for _ in range(_BISECTIONS):
        at_middle = term.evaluate_slopes(middle := (low + high) / 2, t)
        is_lower = np.abs(at_middle - at_low) > np.abs(at_high - at_middle)
        # A value right at the kink may have either derivative, or their mean.
        is_open = high - low > 64 * np.spacing(np.abs(middle))
        low, at_low = np.where(is_open & ~is_lower, [middle, at_middle], [low, at_low])
        high, at_high = np.where(is_open & is_lower, [middle, at_middle], [high, at_high])
        if not anywhere(comm, np.abs(at_high - at_low) > threshold):
            break
    jumps = at_high - at_low
    return (low + high) / 2, np.where(np.abs(jumps) > threshold, jumps, 0.0)
