"""Near-best rational approximations of λ^(−s) and 1/(λˢ + γ), in relative error, on an interval.

Poles come from AAA (Nakatsukasa, Sète, Trefethen, SIAM J. Sci. Comput. 40, 2018). AAA controls the
absolute error, and loses accuracy on wide intervals, so a Gauss rule is the fallback. Either
way the weights are fitted to the poles, and the final sum is checked before it is used.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import AAA
from scipy.linalg import svdvals
from scipy.special import ellipj, ellipkm1, expit

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.rules.rule import Rule

_WIDEST_FOR_AAA = 1e7
_DEGREES_TRIED = 12
# Of the trapezoidal rule in ln t, which stands for a measure, and its nodes in a slow tail.
_STEP, _TAIL = 0.4, 500
# A shift this small, beside the middle of the spectrum, changes no digit.
_LOST = 1e-40
_LOGARITHM_REACH = 30


@lru_cache(256)
def rational_rule(
    s: float, lowest: float, highest: float, tolerance: float, shift: float = 0.0
) -> Rule:
    """Return a rule for 1/(λˢ + shift), with a relative error below tolerance on the interval.

    The order is between 0 and 1. With a shift it may be 1.
    """
    if s == 1:
        return Rule(0.0, np.array([shift]), np.ones(1), np.ones(1, int), error=0.0)
    highest = max(highest, 4 * lowest)
    centre, ratio = math.sqrt(lowest) * math.sqrt(highest), highest / lowest
    # Zolotarev's rate predicts the degree, from a little below.
    digits = math.log(max(4 * math.sin(math.pi * s) / tolerance, 1))
    first = max(1, round(digits * math.log(16 * ratio) / (2 * math.pi**2)))
    samples, checkpoints = _log_chebyshev(ratio, 8 * first + 60), _log_chebyshev(ratio, 2001)
    gamma, reach = shift / centre**s, math.log(samples[-1]) + 32
    measure = _resolvent_measure(s, gamma, reach) if gamma > _LOST else _power_measure(s, reach)
    fits: Iterable[Callable[[int], Floats]] = [partial(_gauss_shifts, *measure, samples)]
    if ratio <= _WIDEST_FOR_AAA and not shift:
        fits = [partial(_aaa_shifts, s, samples), *fits]

    best = math.inf
    # The wider the interval, the more the prediction falls short.
    least, most = first + max(first - 25, 0) // 6, first + max(_DEGREES_TRIED, first // 2)
    # A large shift flattens the function, and then far fewer poles do.
    for degree in range(0 if shift else least, most):
        for fit in fits:
            shifts = np.sort(fit(degree)) if degree else np.zeros(0)
            constant, weights = _fit_weights(samples**s + gamma, samples, shifts)
            while shift and (weights <= 0).any():
                # Under a huge γ the weights of the smallest shifts are lost in the error.
                shifts = shifts[weights > 0]
                constant, weights = _fit_weights(samples**s + gamma, samples, shifts)
            ones = np.ones(len(shifts), int)
            scaled = Rule(constant, shifts, weights, ones)
            error = float(np.abs(scaled(checkpoints) * (checkpoints**s + gamma) - 1).max())
            # Positive terms cannot cancel, so the errors of the solves are not amplified.
            if (len(shifts) > 0 or not degree) and constant >= 0 and (weights > 0).all():
                best = min(best, error)
                if error <= tolerance:
                    weights = weights * centre ** (1 - s)
                    return Rule(constant * centre**-s, shifts * centre, weights, ones, error=error)
    raise ConvergenceError(
        f"No rational rule reaches {tolerance:.1e} on a spectrum that spans a factor of "
        f"{ratio:.1e}; the best reaches {best:.1e}. Raise the tolerance."
    )


@lru_cache(32)
def logarithm_rule(lowest: float, highest: float, tolerance: float) -> tuple[Rule, float]:
    """Return a rule and a level with ln λ = level − rule(λ), to this absolute error if possible.

    The rule stands for ln(T/λ), the integral of 1/(t + λ) up to a T far above the spectrum.
    """
    highest = max(highest, 4 * lowest)
    centre, ratio = math.sqrt(lowest) * math.sqrt(highest), highest / lowest
    first = max(1, round(math.log(4 / tolerance) * math.log(16 * ratio) / (2 * math.pi**2)))
    samples, checkpoints = _log_chebyshev(ratio, 8 * first + 60), _log_chebyshev(ratio, 2001)
    level = math.log(samples[-1]) + _LOGARITHM_REACH
    t = np.exp(np.arange(level, -math.log(samples[-1]) - 32, -_STEP))
    best = Rule(0.0, np.zeros(0), np.zeros(0), np.zeros(0, int), error=math.inf)
    for degree in range(first, first + max(_DEGREES_TRIED, first)):
        shifts = np.sort(_gauss_shifts(t, t, samples, degree))
        constant, weights = _fit_weights(1 / (level - np.log(samples)), samples, shifts)
        scaled = Rule(constant, shifts, weights, np.ones(degree, int))
        error = float(np.abs(level - scaled(checkpoints) - np.log(checkpoints)).max())
        if (weights > 0).all() and error < (best.error or 0):
            best = replace(scaled, shifts=shifts * centre, weights=weights * centre, error=error)
            if error <= tolerance:
                break
    return best, level + math.log(centre)


def _log_chebyshev(ratio: float, count: int) -> Floats:
    """Return ascending points around 1 that cluster at both ends, as the error's peaks do."""
    return ratio ** (-0.5 * np.cos(np.linspace(0, np.pi, count)))


def _aaa_shifts(s: float, samples: Floats, degree: int) -> Floats:
    with warnings.catch_warnings():
        # The degree is prescribed, so AAA's own test of convergence does not apply.
        warnings.simplefilter("ignore", RuntimeWarning)
        poles = AAA(samples, samples**-s, rtol=0, max_terms=degree + 1, clean_up=False).poles()
    return -poles[(poles.imag == 0) & (poles.real < 0)].real


def _power_measure(s: float, reach: float) -> tuple[Floats, Floats]:
    """Return nodes t and weights with which Σ weight/(t + λ) is a multiple of λ^(−s)."""
    t = np.exp(np.arange(-reach, reach, _STEP))
    measure = t ** (1 - s)
    measure[0] /= -math.expm1(-_STEP * (1 - s))  # the tails, summed
    measure[-1] /= -math.expm1(-_STEP * s)
    return t, measure


def _resolvent_measure(s: float, gamma: float, reach: float) -> tuple[Floats, Floats]:
    """Likewise for 1/(λˢ + γ), whose density has a sharp peak if s is near 1.

    With tˢ = γ sin θ/sin(πs − θ), the measure is t dθ. The nodes are even in the logit of θ/πs.
    """
    angle, step = math.pi * s, _STEP * s
    spread = -math.log(math.sin(math.pi * min(s, 1 - s)) / angle)
    low, high = np.array([-1, 1]) * (s * reach + spread) - math.log(gamma)
    logits = np.arange(low - _TAIL * step, high, step)
    before, after = angle * expit(logits), angle * expit(-logits)

    def sine(part: Floats, rest: Floats) -> Floats:
        return np.sin(np.minimum(part, math.pi * (1 - s) + rest))

    powers = (np.log(gamma * sine(before, after) / sine(after, before) + 1e-300)) / s
    shares = before * after * step / angle
    shares[-1] += angle * expit(-logits[-1] - step / 2)
    below, above = powers < -reach, powers > reach
    t = np.exp(np.r_[-reach, powers[~below & ~above], reach])
    ends = np.exp(powers[below]) @ shares[below], t[-1] * shares[above].sum()
    measure = np.r_[ends[0], t[1:-1] * shares[~below & ~above], ends[1]]
    return t, measure / measure.max()


def _gauss_shifts(t: Floats, measure: Floats, samples: Floats, degree: int) -> Floats:
    """Return the nodes of the Gauss rule for Σ measure/(t + λ) that is exact at Zolotarev's λ.

    They are the Ritz values of multiplication by t, on the span of the functions 1/(t + λ), and
    so are real and positive.
    """
    top, ratio = samples[-1], samples[-1] / samples[0]
    fractions = (np.arange(degree) + 0.5) / degree
    quarter_period = ellipkm1(ratio**-2)
    delta = ellipj(np.minimum(fractions, 1 - fractions) * quarter_period, 1 - ratio**-2)[2]
    zolotarev = np.where(fractions <= 0.5, delta * top, 1 / (delta * top))

    basis = np.sqrt(measure)[:, None] / np.add.outer(t, zolotarev)
    orthonormal = np.linalg.qr(basis / np.linalg.norm(basis, axis=0))[0]
    return svdvals(np.sqrt(t)[:, None] * orthonormal) ** 2


def _fit_weights(reciprocals: Floats, samples: Floats, shifts: Floats) -> tuple[float, Floats]:
    """Minimise the relative error in least squares, with a constant that is not negative."""
    terms = np.column_stack([np.ones(len(samples)), 1 / np.add.outer(samples, shifts)])
    terms *= reciprocals[:, None] / reciprocals[0]
    norms = np.linalg.norm(terms, axis=0)
    fitted = np.linalg.lstsq(terms / norms, np.ones(len(samples)), rcond=None)[0] / norms
    if fitted[0] < 0 and len(shifts) > 0:
        rest = np.linalg.lstsq((terms / norms)[:, 1:], np.ones(len(samples)), rcond=None)[0]
        fitted = np.r_[0.0, rest / norms[1:]]
    return float(fitted[0] / reciprocals[0]), fitted[1:] / reciprocals[0]
