"""Anisotropic problems whose solutions are known, as (arguments, source, state)."""

from math import gamma

import numpy as np
from continuum import _heat
from scipy.special import j0, jn_zeros
from support import domain_of, jittered, shape

_STEP = 0.7


def box_state(diagonal, s):
    """The heat kernel's formula for the source 1, in which each axis has its own clock."""

    def state(x):
        x, logs = np.clip(x[: len(diagonal)], 0, 1), np.arange(-45, 2, _STEP)
        total = np.exp(s * logs[0]) / np.expm1(s * _STEP)
        for t in np.exp(logs):
            total += t**s * np.prod([_heat(a, k * t) for a, k in zip(x, diagonal, strict=True)], 0)
        return _STEP / gamma(s) * total

    return state


def layered(s, weak, dimension=2, regular=False):
    """The last axis is weak. The irregular mesh's edges do not follow the strong ones."""
    n, diagonal = (8, [1, weak]) if dimension == 2 else (4, [1, 1, weak])
    name = "square" if dimension == 2 else "cube"
    domain = shape(name, n) if regular else domain_of(*jittered(n, dimension))
    return {"domain": domain, "s": s, "diffusion": np.diag(diagonal)}, 1, box_state(diagonal, s)


def sheared(s, weak):
    """The image of `layered` under a linear map, with the K that keeps its solution."""
    (points, cells), shear = jittered(8), np.array([[0.8, -0.2], [0.6, 1.1]])
    domain, state = domain_of(points @ shear.T, cells), box_state([1, weak], s)
    arguments = {"domain": domain, "s": s, "diffusion": shear @ np.diag([1, weak]) @ shear.T}
    return arguments, 1, lambda x: state(np.linalg.solve(shear, x[:2]))


def _along(angle, weak):
    def entry(i, j):
        def values(x):
            direction = np.cos(angle(x)), np.sin(angle(x))
            return (1 - weak) * direction[i] * direction[j] + weak * (i == j)

        return values

    return [[entry(i, j) for j in range(2)] for i in range(2)]


def turning(weak):
    """The strong direction turns by two radians across the square. The source is manufactured."""
    matrix = _along(lambda x: 2 * x[0] - 0.9 + 0.3 * x[1], weak)

    def state(x):
        return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    def slope(function, axis):
        step = 1e-4 * np.eye(3)[:, axis, None]
        return lambda x: (function(x + step) - function(x - step)) / 2e-4

    def flux(i):
        return lambda x: sum(matrix[i][j](x) * slope(state, j)(x) for j in range(2))

    def source(x):
        return -sum(slope(flux(i), i)(x) for i in range(2))

    return {"domain": shape("square", 8), "s": 1, "diffusion": matrix}, source, state


def circling(s, weak):
    """The strong direction follows circles, so radial functions feel the weak diffusion alone."""
    matrix, root = _along(lambda x: np.arctan2(x[0], -x[1]), weak), jn_zeros(0, 1)[0]

    def source(x):
        return j0(root * np.hypot(x[0], x[1]))

    arguments = {"domain": shape("disk", 4), "s": s, "diffusion": matrix}
    return arguments, source, lambda x: source(x) * (weak * root**2) ** -s


def by_region(weak):
    """The right half is weak in y. The flux across x = 1/2 does not feel that."""

    def state(x):
        return np.sin(np.pi * x[0]) * np.sin(3 * np.pi * x[1])

    def source(x):
        return np.pi**2 * (1 + 9 * np.where(x[0] > 0.5, weak, 1)) * state(x)

    diffusion = {"all": 1, "x > 0.5": np.diag([1, weak])}
    return {"domain": domain_of(*jittered(8)), "s": 1, "diffusion": diffusion}, source, state
