"""Nonlinear equations and general control problems, as dense programs without fracopt."""

from dataclasses import dataclass

import numpy as np
from oracles import one
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls


@dataclass
class Equation:
    """state = base + solver·(load − the load of g), with a row of the state for each of `times`.

    `term` takes (u, x, t), and must take a complex u.
    """

    dense: object
    solver: np.ndarray
    base: np.ndarray
    times: np.ndarray
    lengths: np.ndarray
    term: object = None

    @classmethod
    def stationary(cls, dense, s, base, term=None):
        return cls(dense, dense.inverse(s), base, np.zeros(1), np.ones(1), term)

    @classmethod
    def in_time(cls, scheme, term=None, **data):
        base = scheme.stages(**data)[0].ravel()
        solver = scheme.solver.reshape(len(base), -1)
        return cls(scheme.oracle, solver, base, scheme.times, scheme.lengths, term)

    def solve(self, load=0):
        """Return the state, and its derivative in the load."""
        free = self.base + self.solver @ (load + 0 * self.base)
        if self.term is None:
            return free, self.solver
        state = free
        for _ in range(100):
            loads, slopes = zip(
                *map(self._term_at, state.reshape(len(self.times), -1), self.times, strict=True),
                strict=True,
            )
            jacobian = np.eye(len(state)) + self.solver @ block_diag(*slopes)
            step = np.linalg.solve(jacobian, free - state - self.solver @ np.concatenate(loads))
            state = state + step
            if np.abs(step).max() <= 1e-13 * np.abs(state).max():
                return state, np.linalg.solve(jacobian, self.solver)
        raise AssertionError("The oracle has not converged.")

    def _term_at(self, u, t):
        dense = self.dense
        if dense.used_mass is not dense.mass:
            values = dense.used_mass.diagonal() * self.term(u + 1e-30j, dense.points.T, t)
            return values.real, np.diag(1e30 * values.imag)
        values = self.term(u[dense.cells] @ dense.basis.T + 1e-30j, dense.x, t)
        return dense.load(lambda x: values.real), dense.weighted_mass(1e30 * values.imag)

    @property
    def ends(self):
        """The entries of the state that end a step."""
        return np.arange(len(self.base)).reshape(len(self.lengths), -1)[
            :, -len(self.dense.points) :
        ]


class Program:
    """`misfit` is (matrix, pull, constant). The bounds have a value for each unknown, or one."""

    def __init__(self, equation, misfit, mu, sparsity=0, region=one, actuators=None):
        dense, self.equation, self.misfit = equation.dense, equation, misfit
        self.mu, self.sparsity = mu, sparsity
        self.acts = acts = region(dense.midpoints.T).astype(bool)
        loads, weights = dense.cell_loads()[:, acts], dense.volumes[acts]
        if actuators:
            loads = np.column_stack([dense.load(each, acts[:, None]) for each in actuators])
            weights = np.ones(len(actuators))
        steps = len(equation.lengths)
        self.loads = np.kron(np.eye(steps).repeat(len(equation.times) // steps, axis=0), loads)
        self.weights = np.outer(equation.lengths, weights).ravel()

    def state(self, z):
        return self.equation.solve(self.loads @ z)[0]

    def objective(self, z):
        (matrix, pull, constant), u = self.misfit, self.state(z)
        cost = self.weights @ (self.mu / 2 * z**2 + self.sparsity * np.abs(z))
        return u @ matrix @ u / 2 - pull @ u + constant + cost

    def optimum(self, lower=-np.inf, upper=np.inf, state_lower=-np.inf, state_upper=np.inf):
        """Return the unknowns, and the multipliers of the state's bounds at the steps' ends."""
        (matrix, pull, _), ends = self.misfit, self.equation.ends
        lower, upper = (np.broadcast_to(each, self.weights.shape) for each in (lower, upper))
        limits = [np.broadcast_to(each, ends.shape).ravel() for each in (state_lower, state_upper)]
        z = np.clip(0, lower, upper)
        for count in range(300):
            state, derivative = self.equation.solve(self.loads @ z)
            response = derivative @ self.loads
            offset, at_ends = state - response @ z, ends.ravel()
            new, multipliers = self._quadratic(
                response.T @ matrix @ response,
                response.T @ (matrix @ offset - pull),
                np.vstack([np.eye(len(z)), response[at_ends]]),
                np.r_[lower, limits[0] - offset[at_ends]],
                np.r_[upper, limits[1] - offset[at_ends]],
            )
            if (
                self.equation.term is None
                or np.abs(new - z).max() <= 1e-9 * np.abs(new).max() + 1e-14
            ):
                return new, multipliers[len(z) :].reshape(ends.shape)
            z = new if count < 5 else (z + new) / 2
        raise AssertionError("The oracle has not converged.")

    def _quadratic(self, hessian, slope, rows, low, high):
        """As a least-distance problem, by Lawson and Hanson's way. z is one part less another."""
        count, signs = len(slope), np.array([[1, -1]] if self.sparsity else [[1]])
        parts = np.kron(signs, np.eye(count))
        weights = np.tile(self.weights, signs.size)
        factor = cholesky(parts.T @ hessian @ parts + np.diag(self.mu * weights))
        centre = -solve_triangular(factor, parts.T @ slope + self.sparsity * weights, trans="T")
        moves = np.abs(rows).max(axis=1) > 0
        above, below = np.isfinite(low) & moves, np.isfinite(high) & moves
        positive = np.eye(len(weights))[: len(weights) * (signs.size - 1)]
        sides = np.vstack([rows[above] @ parts, -rows[below] @ parts, positive])
        multipliers, step = np.zeros(len(rows)), 0
        if len(sides):
            sides = solve_triangular(factor, sides.T, trans="T")
            sizes, scale = np.linalg.norm(sides, axis=0), np.linalg.norm(centre) or 1
            levels = np.r_[low[above], -high[below], np.zeros(len(positive))] - centre @ sides
            system, goal = np.vstack([sides, levels / scale]) / sizes, np.r_[0 * centre, 1]
            shares = nnls(system, goal, maxiter=50 * len(sizes))[0]
            left = system @ shares - goal
            assert left[-1] < -1e-12, "The oracle's problem is infeasible."
            step, shares = -scale * left[:-1] / left[-1], -scale * shares / sizes / left[-1]
            multipliers[above] -= shares[: above.sum()]
            multipliers[below] += shares[above.sum() :][: below.sum()]
        return parts @ solve_triangular(factor, centre + step), multipliers
