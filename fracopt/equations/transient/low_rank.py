"""Solves over all steps at once, to two or three digits, for loads without Dirichlet values.

The load is cut down to a few products of a function of time and a shape. On an eigenfunction the
response to one of them is a scalar problem, and as a function of the eigenvalue it is fitted with
fixed poles. So a shape takes one solve a pole, however many steps there are.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg.blas import dgemm

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import ConvergenceError
from fracopt.base.machine import interruption
from fracopt.equations.transient.stepper import TimeStepper
from fracopt.linalg.shifted_solver import Accuracy

# Like `TimeStepper.responses`.
Responses = Callable[[Floats, Iterable[Any]], Iterator[Floats]]
# Turns rows of loads into rows of solutions, with the help of those.
Sweep = Callable[[Responses, Floats], Floats]

_SAMPLES_A_DECADE = 10
_POLES_A_DECADE = (1.5, 2, 3, 4)
_GROUP, _SHAPES_AT_A_TIME, _MOST_SHAPES = 4, 8, 80
# The weights have either sign, so the solves need more digits than their sum.
_CANCELLATION = 100


def scalar_responses(stepper: TimeStepper, eigenvalues: Floats) -> Responses:
    """Return `stepper.responses` for the diagonal operator of these eigenvalues."""
    powers = eigenvalues**stepper.inverse.s

    def solve(shift: float, loads: Floats, stage: int, level: Floats) -> Floats:
        return (loads[stage] + shift * level) / (powers + shift)

    def responses(lengths: Floats, loads: Iterable[Any]) -> Iterator[Floats]:
        memory = np.zeros((len(stepper.kernel.rule.shifts), len(powers)))
        for scheme, of_step in zip(map(stepper.scheme, lengths), loads, strict=True):
            yield scheme.advance(0.0, memory, partial(solve, scheme.shift, of_step))

    return responses


class LowRankSweeps:
    """Stands in for a stepper's sweeps, with about this relative error."""

    def __init__(self, stepper: TimeStepper, error: float) -> None:
        self._stepper, self._setup = stepper, stepper.inverse.setup
        self._error = error / 3**0.5  # for each of two truncations, and for the fit
        self._discretization, spectrum = stepper.equation.discretization, self._setup.spectrum
        self._lowest, self._modes = spectrum.lowest, spectrum.modes
        self._highest = max(self._setup.pencil.highest, 10 * self._lowest)
        self._decades = np.log10(self._highest / self._lowest)
        count = round(_SAMPLES_A_DECADE * (self._decades + 2))
        self._samples = np.geomspace(self._lowest, self._highest, count)
        self._density = 0

    def __call__(self, sweep: Sweep, loads: Floats) -> Floats:
        """`loads` has a row for each time."""
        pencil, discretization, modes = self._setup.pencil, self._discretization, self._modes
        sizes, courses = self._leading_courses(loads)
        eigenvalues = np.append(self._samples, modes.eigenvalues)
        responses = scalar_responses(self._stepper, np.tile(eigenvalues, len(sizes)))
        found = sweep(responses, (courses * sizes).repeat(len(eigenvalues), axis=1))
        found = found.reshape(len(found), len(sizes), len(eigenvalues))
        # What changes quickly in time has little response.
        squares = (found**2).sum(axis=0)
        kept = pencil.comm.bcast(self._needed((squares / squares.sum(axis=0)).max(axis=1)))
        shapes = ((courses / sizes)[:, kept].T @ loads)[:, discretization.free]
        sampled, of_modes = np.split(found[:, kept], [len(self._samples)], axis=2)
        shifts, weights = pencil.comm.bcast(self._fitted(sampled))
        total = np.zeros((len(found), loads.shape[1]))
        solutions = np.zeros((_SHAPES_AT_A_TIME, len(shifts), loads.shape[1]))
        for first in range(0, len(shapes), _SHAPES_AT_A_TIME):
            some = slice(first, first + _SHAPES_AT_A_TIME)
            for rows, shape in zip(solutions, shapes[some], strict=False):
                self._solve(shifts, shape, rows)
            if total.size:
                shares = weights[:, some].reshape(len(total), -1)
                rows = solutions.reshape(-1, loads.shape[1])[: shares.shape[1]]
                dgemm(1.0, rows.T, shares.T, 1.0, total.T, overwrite_c=True)
        if modes.count:
            excited = np.array([modes.excited_by(shape) for shape in shapes])
            for row, shares in zip(total, (of_modes * excited).sum(axis=1), strict=True):
                row[discretization.free] += modes.combine(shares)
        return total

    def _leading_courses(self, loads: Floats) -> tuple[Floats, Floats]:
        """Return the load's large singular values, of at most 1, and their functions of time."""
        comm, discretization = self._setup.pencil.comm, self._discretization
        scaling = discretization.extend(discretization.pencil.lumped**-0.5)
        gram = np.zeros((len(loads), len(loads)))
        for first in range(0, loads.shape[1], 2048):
            part = loads[:, first : first + 2048] * scaling[first : first + 2048]
            gram += part @ part.T
        # Ranks on different processors must not round their way to different bases.
        squares, courses = comm.bcast(np.linalg.eigh(comm.allreduce(gram)))
        squares = np.abs(squares) / squares[-1] if squares[-1] > 0 else np.ones_like(squares)
        kept = self._needed(squares / squares.sum())[-_MOST_SHAPES:]
        return np.sqrt(squares[kept]), courses[:, kept]

    def _needed(self, shares: Floats) -> Indices:
        """Leave out the least shares of a square, as far as the error allows."""
        order = np.argsort(shares)
        return order[np.cumsum(shares[order]) > self._error**2]

    def _fitted(self, sampled: Floats) -> tuple[Floats, Floats]:
        """Return shifts, and weights by time, course and shift. The shifts seldom change."""
        # An error that is relative at each eigenvalue would waste poles on the least of them.
        sizes = np.linalg.norm(sampled, axis=(0, 1))
        scaling = (sizes * sizes.max()) ** -0.5
        while True:
            count = _GROUP * round(_POLES_A_DECADE[self._density] * self._decades / _GROUP + 0.5)
            shifts = np.geomspace(self._lowest, self._highest / 3, count)
            basis = (shifts / np.add.outer(self._samples, shifts)) * scaling[:, None]
            weights = (sampled * scaling) @ np.linalg.pinv(basis, 1e-8).T
            misses = np.linalg.norm(weights @ basis.T - sampled * scaling, axis=(0, 1))
            if misses.max() <= self._error or self._density + 1 == len(_POLES_A_DECADE):
                return shifts, weights * shifts
            self._density += 1

    def _solve(self, shifts: Floats, load: Floats, out: Floats) -> None:
        setup, modes, free = self._setup, self._modes, self._discretization.free
        interruption.check(setup.pencil.comm)
        setup.usage.applications += 1
        size = setup.pencil.dual_norm(load := modes.rest_of_load(load)) or 1.0
        for first in range(0, len(shifts), _GROUP):
            group = slice(first, first + _GROUP)
            accuracy = Accuracy(self._error / _CANCELLATION)
            found = setup.solver.solve_for(shifts[group], load / size, accuracy)
            if found.failure:
                raise ConvergenceError(f"A shifted solve did not converge: {found.failure}.")
            for row, values in zip(out[group], found.values, strict=True):
                row[free] = size * modes.rest_of_state(values)
