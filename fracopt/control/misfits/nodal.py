"""The misfit that sums costs of the nodal state over time."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.misfits.interface import Costs, Misfit


class NodalMisfit:
    """A `Misfit`. `lifting` has the rows of a state."""

    def __init__(self, costs: Costs, lifting: Floats) -> None:
        self._costs, self._lifting = costs, lifting
        observed = {row for row, _, cost in costs if cost.observes_all}
        self.observes_all = len(observed) == len(lifting)

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        rows, value = state.reshape(self._lifting.shape), 0.0
        derivative = np.zeros_like(rows)
        for row, weight, cost in self._costs:
            part, load = cost.evaluate(rows[row], self._lifting[row])
            value += weight * part
            derivative[row] += weight * load
        return value, derivative.ravel()

    def observe(self, state: Floats) -> Floats:
        rows = state.reshape(self._lifting.shape)
        observed = np.zeros_like(rows)
        for row, weight, cost in self._costs:
            observed[row] += weight * cost.observe(rows[row])
        return observed.ravel()


class NodalObjective:
    """An `Objective` on nodal states of so many rows. `expect` announces applications."""

    def __init__(
        self, solution_map: SolutionMap, costs: Costs, rows: int, expect: Callable[[float], None]
    ) -> None:
        self.map, self.counts_nodal, self._expect = solution_map, bool(costs), expect
        lifting = solution_map.lifting
        self.misfit: Misfit = NodalMisfit(costs, lifting.reshape(rows, len(lifting) // rows))

    def prepared(self, applications: float) -> NodalObjective:
        self._expect(applications)
        return self

    def from_nodal(self, state: Floats) -> Floats:
        return state - self.map.lifting

    def to_nodal(self, state: Floats, load: Floats | None = None) -> Floats:
        return state + self.map.lifting
