"""Iterative refinement, for shifts so small that rounding in the assembled matrix spoils a solve.

Each inner solve only has to gain a few digits. Residuals come from the form in `differences`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot
from fracopt.linalg.modes import Modes
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSum
from fracopt.linalg.solver_choice import SolverChoice
from fracopt.rules.rule import Rule

CAUSES_OF_ROUNDING = (
    "Extreme contrasts of the diffusion or of weights, or very flat cells, do this."
)
TOO_ILL_CONDITIONED = f"Rounding leaves too few digits of the operator. {CAUSES_OF_ROUNDING}"
_GAIN_A_ROUND = 1e-5
_TOGETHER = 4


@dataclass
class _System:
    """One shift on its way. `rounding` is known once it has ended."""

    shift: float
    load: Floats
    x: Floats
    residual: Floats
    size: float = 0.0
    last_change: float = np.inf
    rounding: float | None = None


@dataclass(frozen=True)
class Correction:
    """Solves beside the `modes`. Shifts below `floor` are raised to it in the solver alone."""

    pencil: Pencil
    solver: SolverChoice
    modes: Modes
    floor: float

    def sum(self, rule: Rule, load: Floats, relative: float) -> ShiftedSum:
        result = ShiftedSum(np.zeros_like(load))
        for first in range(0, len(rule.shifts), _TOGETHER):
            shifts = rule.shifts[group := slice(first, first + _TOGETHER)]
            found = self.solve_each(shifts, [load] * len(shifts), relative)
            result.values += rule.weights[group] @ found.values
            result.rounding, result.failure = max(result.rounding, found.rounding), found.failure
            if result.failure:
                break
        return result

    def solve_each(self, shifts: Floats, loads: Sequence[Floats], relative: float) -> ShiftedSum:
        """Solve a few systems side by side. The values have a row for each."""
        given = zip(shifts, loads, strict=True)
        systems = [_System(shift, load, np.zeros_like(load), load) for shift, load in given]
        failure = None
        while not failure and (busy := [each for each in systems if each.rounding is None]):
            raised = np.maximum([each.shift for each in busy], self.floor)
            wanted = [Accuracy(_GAIN_A_ROUND, relative * each.size / 4) for each in busy]
            found = self.solver.solve_each(raised, [each.residual for each in busy], wanted)
            failure = found.failure
            for system, step in zip(busy, found.values, strict=True):
                self._take(system, self.modes.rest_of_state(step.copy()), relative)
        rounding = max(each.rounding or 0.0 for each in systems)
        return ShiftedSum(np.array([each.x for each in systems]), 0, failure, rounding)

    def _take(self, system: _System, step: Floats, relative: float) -> None:
        pencil, x = self.pencil, system.x
        x += step
        change, system.size = pencil.norm(step), pencil.norm(x)
        if not 0 < system.size < np.inf:
            system.rounding = 0.0
            return
        product = pencil.precisely_times(x) + system.shift * pencil.mass_times(x)
        system.residual = self.modes.rest_of_load(system.load - product)
        rate, system.last_change = change / system.last_change, change
        stalled = not rate < 0.7
        has_ended = stalled or change <= relative * system.size
        if has_ended or dot(pencil.comm, system.residual, system.residual) == 0:
            uncertain = pencil.uncertainty(x) / abs(dot(pencil.comm, x, product))
            # Steps that shrink too slowly to go on with stand for a much larger error.
            left = change / system.size / max(1 - rate, 0.03) if stalled else 0.0
            system.rounding = max(uncertain, left)
