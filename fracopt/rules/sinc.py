"""Sinc quadrature of the Balakrishnan integral (Dohr, Kahle, Rogovs, Swierczynski, §3.1)."""

import math

import numpy as np

from fracopt.rules.rule import Rule

# The step 1/|ln h| has a pole at h = 1. The paper's coarsest mesh has h = 0.433.
_COARSEST = 0.45
# A shift this many e-foldings beyond the spectrum changes no digit of λ + α.
_ROUNDING = 39.0


def paper_step(relative_h: float) -> float:
    """Return the step k, from the longest edge over the longest side of the bounding box."""
    return -1 / math.log(min(relative_h, _COARSEST))


def sinc_error(step: float) -> float:
    """Return the size of the rule's relative error at the lower end of the spectrum."""
    return math.exp(-(math.pi**2) / (4 * step))


def step_for(error: float) -> float:
    return math.pi**2 / (4 * -math.log(max(error, 1e-12)))


def sinc_rule(s: float, step: float, unit: float, highest: float) -> Rule:
    """Return the paper's rule for 0 < s < 1.

    Args:
        s: The order.
        step: k.
        unit: The eigenvalue that plays the part of 1, so that units of length do not matter.
        highest: An upper bound of the spectrum.
    """
    above = math.ceil(math.pi**2 / (4 * s * step**2))
    below = math.ceil(math.pi**2 / (4 * (1 - s) * step**2))
    factor = step * math.sin(math.pi * min(s, 1 - s)) / math.pi

    # Both tails are geometric series, summed in closed form: their shifts would overflow.
    first = max(-below, -math.ceil(_ROUNDING / step))
    last = min(above, math.ceil((_ROUNDING + math.log(highest / unit)) / step))
    nodes = step * np.arange(first, last + 1)
    weights = factor * np.exp((1 - s) * nodes)
    multiplicities = np.ones(len(nodes), int)
    multiplicities[0] = first + below + 1
    weights[0] *= _geometric_sum((1 - s) * step, first + below + 1)
    constant = factor * math.exp(-s * step * (last + 1)) * _geometric_sum(s * step, above - last)
    constant *= unit**-s
    shifts, weights = np.exp(nodes) * unit, weights * unit ** (1 - s)
    return Rule(constant, shifts, weights, multiplicities, terms_in_constant=above - last)


def _geometric_sum(decay: float, count: int) -> float:
    """Return Σ exp(−decay·j) over j = 0, ..., count − 1."""
    return math.expm1(-decay * count) / math.expm1(-decay)
