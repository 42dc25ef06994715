"""Interval arithmetic: bounds of each function of a formula, from bounds of its arguments."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    """Arrays or numbers. An end is NaN where the function may be undefined."""

    low: Any
    high: Any

    @property
    def width(self) -> Any:
        return self.high - self.low

    @property
    def distance(self) -> Any:
        """From 0."""
        return np.maximum(np.maximum(self.low, -self.high), 0)

    @property
    def straddles(self) -> Any:
        return (self.low < 0) & (self.high > 0)

    @property
    def is_number(self) -> bool:
        return np.ndim(self.low) == 0 and self.low == self.high


def hull(*values: Any) -> Interval:
    return Interval(reduce(np.minimum, values), reduce(np.maximum, values))


def monotone(function: Callable[[Any], Any], u: Interval) -> Interval:
    return hull(function(u.low), function(u.high))


def add(u: Interval, v: Interval) -> Interval:
    return Interval(u.low + v.low, u.high + v.high)


def subtract(u: Interval, v: Interval) -> Interval:
    return Interval(u.low - v.high, u.high - v.low)


def negative(u: Interval) -> Interval:
    return Interval(-u.high, -u.low)


def absolute(u: Interval) -> Interval:
    return Interval(u.distance, np.maximum(-u.low, u.high))


def multiply(u: Interval, v: Interval) -> Interval:
    for number, other in ((u, v), (v, u)):
        if number.is_number and number.low != 0:
            ends = number.low * other.low, number.low * other.high
            return Interval(*ends) if number.low > 0 else Interval(*ends[::-1])
    # An infinite end is only a limit, so 0 times it is 0.
    products = (a * b for a in u for b in v)
    return hull(*(np.where(np.isnan(each), 0.0, each) for each in products))


def reciprocal(u: Interval) -> Interval:
    low = np.where((u.low < 0) & (u.high >= 0) | (u.high == 0), -np.inf, 1 / u.high)
    return Interval(low, np.where((u.low <= 0) & (u.high > 0), np.inf, 1 / u.low))


def divide(u: Interval, v: Interval) -> Interval:
    if not v.is_number or v.low == 0:
        return multiply(u, reciprocal(v))
    ends = u.low / v.low, u.high / v.low
    return Interval(*ends) if v.low > 0 else Interval(*ends[::-1])


def power(u: Interval, exponent: float) -> Interval:
    """Of a fractional power, the part that is defined."""
    if exponent < 0:
        return reciprocal(power(u, -exponent))
    if exponent % 2 == 0:
        u = absolute(u)
    elif exponent % 1:
        u = Interval(np.maximum(u.low, 0), np.maximum(u.high, 0))
    return Interval(u.low**exponent, u.high**exponent)


def wave(function: Callable[[Any], Any], crest: float, u: Interval) -> Interval:
    """Of the sine or the cosine, which is 1 at `crest` times π."""
    ends = monotone(function, u)
    first, last = np.ceil(u.low / np.pi - crest), np.floor(u.high / np.pi - crest)
    both, one, even = last > first, last == first, np.floor(first / 2) * 2 == first
    return Interval(
        np.where(both | one & ~even, -1.0, ends.low), np.where(both | one & even, 1.0, ends.high)
    )


def tangent(u: Interval) -> Interval:
    pole = np.floor(u.low / np.pi + 0.5) != np.floor(u.high / np.pi + 0.5)
    return Interval(np.where(pole, -np.inf, np.tan(u.low)), np.where(pole, np.inf, np.tan(u.high)))


def hypot(u: Interval, v: Interval) -> Interval:
    return Interval(*map(np.hypot, absolute(u), absolute(v), strict=True))


def angle(y: Interval, x: Interval) -> Interval:
    corners = hull(*(np.arctan2(a, b) for a in y for b in x))
    cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    return Interval(np.where(cut, -np.pi, corners.low), np.where(cut, np.pi, corners.high))
