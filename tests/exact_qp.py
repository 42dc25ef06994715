"""The piecewise constant control problem in 80 digits, for conditions that defeat doubles."""

from decimal import Decimal, localcontext

import numpy as np

exact = np.frompyfunc(lambda value: Decimal(float(value)), 1, 1)


def exact_optimum(oracle, s, target, mu, *, level, lifting, lower, upper, sparsity, seen, start):
    """Return the control and the objective, for the target `level` + `target`.

    The state is `level`·`lifting`[0] + `lifting`[1] + S z. `start` saves only time: the active-set
    method ends when the conditions of optimality hold.
    """
    with localcontext() as context:
        context.prec = 80
        modes, volumes = exact(oracle.modes), exact(oracle.volumes)
        response = modes * exact(oracle.eigenvalues**-s) @ (modes.T @ exact(oracle.cell_loads()))
        mass = exact(oracle.weighted_mass(seen[:, None]))
        target_load = exact(oracle.load(target, seen[:, None]))
        rest = exact(level) * (exact(lifting[0]) - 1) + exact(lifting[1])
        hessian = response.T @ (mass @ response) + np.diag(exact(mu) * volumes)
        slope = response.T @ (mass @ rest - target_load)
        kinks = exact(np.unique([lower, upper, *([0] if sparsity and lower < 0 < upper else [])]))
        z = _active_set(hessian, slope, exact(sparsity) * volumes, kinks, exact(start))

        state = rest + response @ z
        square = exact((oracle.sample(target) ** 2 * oracle.weights)[seen].sum())
        objective = (state @ mass @ state + square) / 2 - state @ target_load
        objective += volumes @ (exact(mu) / 2 * z**2 + exact(sparsity) * np.abs(z))
        return z.astype(float), float(objective)


def _active_set(hessian, slope, weights, kinks, z):
    """Each value is held at a kink, or is free on the piece between two."""
    z = np.clip(z, kinks[0], kinks[-1])
    held = np.array([value in kinks for value in z])
    piece = np.searchsorted(kinks, z) - 1
    while True:
        free = np.flatnonzero(~held)
        low, high = kinks[piece[free]], kinks[piece[free] + 1]
        gradient = (hessian @ z + slope)[free] + weights[free] * np.where(low >= 0, 1, -1)
        step = -_solve(hessian[np.ix_(free, free)], gradient)
        ends = np.where(step > 0, high, low)
        room = [(end - z[i]) / by if by else 2 for i, end, by in zip(free, ends, step, strict=True)]
        if len(free) and min(room) < 1:
            z[free] += min(room) * step
            first = room.index(min(room))
            z[free[first]], held[free[first]] = ends[first], True
            continue
        z[free] += step
        gradient = hessian @ z + slope
        up = np.where(held & (z < kinks[-1]), -gradient - weights * np.where(z >= 0, 1, -1), 0)
        down = np.where(held & (z > kinks[0]), gradient + weights * np.where(z <= 0, -1, 1), 0)
        best = np.maximum(up, down).argmax()
        if max(up[best], down[best]) <= 0:
            return z
        held[best], piece[best] = False, list(kinks).index(z[best]) - (down[best] > up[best])


def _solve(matrix, right):
    rows = np.column_stack([matrix, right])
    for i in range(len(rows)):
        rows[i, i:] = rows[i, i:] / rows[i, i]
        rows[i + 1 :, i:] -= np.outer(rows[i + 1 :, i], rows[i, i:])
    for i in reversed(range(len(rows))):
        rows[:i, -1] -= rows[:i, i] * rows[i, -1]
    return rows[:, -1]
