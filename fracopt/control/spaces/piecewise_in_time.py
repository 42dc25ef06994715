"""A space of controls over space and time: a copy of a stationary one for each step."""

from collections.abc import Callable, Iterator
from copy import copy
from functools import cached_property

import numpy as np

from fracopt.base.arrays import Floats, stacked
from fracopt.base.parallel import total
from fracopt.control.data import ControlData
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.spaces.sampling import Piece, Sampling
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.fields.field import Field
from fracopt.rules.stepping import SDIRK2


class SamplingInTime(Sampling):
    """The points of `one` for each step. `cells` counts on from one step's cells to the next's.

    The bounds have a row for each step. Arrays over all steps are made only if they are asked for.
    """

    def __init__(self, one: Sampling, lengths: Floats, lower: Floats, upper: Floats) -> None:
        self._one, self.nodes, self._pieces = one, one.nodes, []
        weights = {length: length * one.weights for length in set(lengths)}
        points, nodes = len(one.cells), one.nodes.count
        for n, length in enumerate(lengths):
            step = copy(one)
            step.weights, step.lower, step.upper = weights[length], lower[n], upper[n]
            places = slice(n * points, (n + 1) * points), slice(n * nodes, (n + 1) * nodes)
            self._pieces.append(Piece(step, *places))

    def __getattr__(self, name: str) -> Floats:
        if name not in ("weights", "lower", "upper", "cells"):
            raise AttributeError(name)
        rows = np.array([getattr(step, name) for step, *_ in self._pieces])
        if name == "cells":
            rows = rows + len(self.nodes.cells.owned) * np.arange(len(rows))[:, None]
        return vars(self).setdefault(name, rows.ravel())

    @cached_property
    def volume(self) -> float:
        return total(self.nodes.comm, [step.weights.sum() for step, *_ in self._pieces])

    def pieces(self) -> list[Piece]:
        return self._pieces

    def read(self, nodal: Floats) -> Floats:
        return self._joined(step.read(nodal[place]) for step, _, place in self._pieces)

    def load(self, values: Floats) -> Floats:
        return self._joined(step.load(values[place]) for step, place, _ in self._pieces)

    def cell_means(self, values: Floats) -> Floats:
        return self._joined(step.cell_means(values[place]) for step, place, _ in self._pieces)

    def _joined(self, rows: Iterator[Floats]) -> Floats:
        return stacked(rows, len(self._pieces)).ravel()


class PiecewiseInTime(VectorSpace):
    """Its bounds are their means over each step."""

    def __init__(self, kind: Callable[..., VectorSpace], data: ControlData, grid: TimeGrid) -> None:
        early, bounds = grid.stage_times(0)[0], (data.lower, data.upper)
        constraints = data.constraints(*(bound and bound.at(early) for bound in bounds))
        one = kind(constraints).sampling

        def at_points(bound: Field) -> Floats:
            return kind(data.constraints(bound, None)).sampling.lower

        def means(bound: Field | None, fixed: Floats) -> Floats:
            if bound is None or not bound.uses_t:
                return np.broadcast_to(fixed, (grid.steps, len(fixed)))
            pairs = (map(at_points, map(bound.at, grid.stage_times(n))) for n in range(grid.steps))
            return np.array([first + SDIRK2.weights[1] * (last - first) for first, last in pairs])

        low, high = means(data.lower, one.lower), means(data.upper, one.upper)
        if any(bound and bound.uses_t for bound in bounds):
            constraints.require_ordered(low.T, high.T, one.cells)
            low = np.minimum(low, high)
        sampling = SamplingInTime(one, grid.lengths, low, high)
        super().__init__(sampling, constraints.sparsity)
