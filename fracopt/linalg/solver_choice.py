"""Chooses between multigrid and Cholesky, and falls back to a more robust solver on failure."""

from collections.abc import Callable, Sequence

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine.memory import free_bytes
from fracopt.linalg.direct.solver import CholeskySolver, break_even, factor_bytes, is_factored_whole
from fracopt.linalg.multigrid.block_cg import FusedCycles
from fracopt.linalg.multigrid.solver import MultigridSolver
from fracopt.linalg.paper.solver import PaperSolver
from fracopt.linalg.pencil import Pencil
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.preconditioners import amg_for, can_factor, is_small
from fracopt.linalg.shifted_solver import Accuracy, ShiftedSolver, ShiftedSum
from fracopt.rules.rule import Rule

TYPICAL_POLES = 20


class SolverChoice:
    """A `ShiftedSolver` that stands for the one in use. The first solve sets it up."""

    def __init__(self, pencil: Pencil, paper: bool, preconditioner: str, options: Options) -> None:
        self._pencil, self._paper, self._asked = pencil, paper, preconditioner
        self._options = options
        self._solver: ShiftedSolver | None = None
        self._factors_refused = preconditioner != "auto" or paper
        self._retired_setups = 0

    @property
    def preconditioner(self) -> str:
        return self._asked if self._solver is None else self._solver.preconditioner

    @property
    def amg_setups(self) -> int:
        return self._retired_setups + (self._solver.amg_setups if self._solver else 0)

    def sum(self, rule: Rule, load: Floats, accuracy: Accuracy, lowest: float) -> ShiftedSum:
        return self._attempt(rule.shifts, lambda solver: solver.sum(rule, load, accuracy, lowest))

    def solve(self, shift: float, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        return self._attempt([shift], lambda solver: solver.solve(shift, load, accuracy))

    def solve_each(
        self, shifts: Floats, loads: Sequence[Floats], accuracies: Sequence[Accuracy]
    ) -> ShiftedSum:
        """Solve systems that each have their own load. The values have a row for each."""
        return self._attempt(shifts, lambda solver: _solve_each(solver, shifts, loads, accuracies))

    def terms(self, rule: Rule, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        """Solve for each of a rule's shifts. The values have a row for each."""

        def work(solver: ShiftedSolver) -> ShiftedSum:
            if isinstance(solver, MultigridSolver):
                return solver.terms(rule, load, accuracy)
            count = len(rule.shifts)
            return _solve_each(solver, rule.shifts, [load] * count, [accuracy] * count)

        return self._attempt(rule.shifts, work)

    def solve_for(self, shifts: Floats, load: Floats, accuracy: Accuracy) -> ShiftedSum:
        """Solve up to four systems for one load. The values have a row for each."""
        if isinstance(self._solver, CholeskySolver) and self._solver.may_fuse:
            return self._solver.solve_together(shifts, load)
        return self.solve_each(shifts, [load] * len(shifts), [accuracy] * len(shifts))

    def forget_shifts(self, kept: Floats) -> None:
        if self._solver is not None:
            self._solver.forget_shifts(kept)

    def plan_for(self, applications: float) -> None:
        """Turn to factors if that many applications would repay them."""
        if self._factors_refused or applications < break_even(self._pencil):
            return
        self._factors_refused = True  # the question is asked once
        if not self._factors_fit() or self._is_tuned():
            return
        if isinstance(self._solver, CholeskySolver):
            self._solver.keep_factors(True)
        else:
            self._use("cholesky")

    def fused_cycles(self) -> FusedCycles | None:
        """Return the default multigrid, if that is in use."""
        cycles = self._solver.cycles if isinstance(self._solver, MultigridSolver) else None
        return cycles if isinstance(cycles, FusedCycles) else None

    def shows_negative_eigenvalue(self) -> bool:
        """Whether A's factors or coarse levels prove that it has one."""
        solver = self._solver
        return isinstance(solver, MultigridSolver | CholeskySolver) and solver.is_indefinite()

    def _attempt(
        self, shifts: Floats | list[float], work: Callable[[ShiftedSolver], ShiftedSum]
    ) -> ShiftedSum:
        if self._solver is None and self._needs_factors():
            self._solver = CholeskySolver(self._pencil, self._options)
            self._solver.keep_factors(False)
        if self._solver is None:
            self._use(amg_for(self._pencil) if self._asked == "auto" else self._asked)
        while True:
            assert self._solver is not None
            with self._options.applied():
                self._calibrate(min(shifts, default=np.inf))
                found = work(self._solver)
            if not found.failure or not self._fall_back():
                return found

    def _calibrate(self, min_shift: float) -> None:
        """Adapt multigrid's stopping test. Where multigrid stalls, "auto" turns to factors."""
        if not isinstance(self._solver, MultigridSolver) or self._solver.calibrate(min_shift):
            return
        if self._asked == "auto" and not self._is_tuned() and self._can_factor():
            self._use("cholesky")

    def _can_factor(self) -> bool:
        return (can_factor(self._pencil.comm) or is_small(self._pencil)) and self._factors_fit()

    def _fall_back(self) -> bool:
        """Go on to a safer solver, if there is one."""
        solver = self._solver
        if self.preconditioner == "cholesky" or self._is_tuned():
            return False
        if isinstance(solver, MultigridSolver) and not solver.cautious:
            self._use(solver.preconditioner, cautious=True)
        elif self._can_factor():
            self._use("cholesky")
        return self._solver is not solver

    def _use(self, preconditioner: str, cautious: bool = False) -> None:
        self._retired_setups = self.amg_setups
        if self._paper:
            self._solver = PaperSolver(self._pencil, preconditioner, self._options)
        elif preconditioner == "cholesky":
            self._solver, self._factors_refused = CholeskySolver(self._pencil, self._options), True
        else:
            self._solver = MultigridSolver(self._pencil, preconditioner, self._options, cautious)

    def _factors_fit(self) -> bool:
        poles = TYPICAL_POLES * (3 if self._pencil.defeats_multigrid else 1)
        return poles * factor_bytes(self._pencil) < 0.5 * free_bytes(self._pencil.comm)

    def _needs_factors(self) -> bool:
        """Whether even one application is faster with them."""
        pencil, comm = self._pencil, self._pencil.comm
        if self._factors_refused or self._is_tuned() or not pencil.defeats_multigrid:
            return False
        return is_factored_whole(pencil) and 8 * comm.size * factor_bytes(pencil) < free_bytes(comm)

    def _is_tuned(self) -> bool:
        """A user's options for one solver would be lost on another."""
        return bool(self._options.for_solvers())


def _solve_each(
    solver: ShiftedSolver, shifts: Floats, loads: Sequence[Floats], accuracies: Sequence[Accuracy]
) -> ShiftedSum:
    if isinstance(solver, MultigridSolver) and 1 < len(shifts) <= solver.cycles.width:
        return solver.solve_together(shifts, loads, accuracies)
    found = [solver.solve(*each) for each in zip(shifts, loads, accuracies, strict=True)]
    failure = next((each.failure for each in found if each.failure), None)
    return ShiftedSum(np.array([each.values for each in found]), failure=failure)
