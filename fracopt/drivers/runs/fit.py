"""The run of a fit. Its last solve, with the fitted values, is stored as a plain run would be."""

from dataclasses import replace

from fracopt.control.problem import Problem, Solution
from fracopt.control.result import ControlResult
from fracopt.drivers.fitting.kinds import AnyFit
from fracopt.drivers.runs.kinds import run_of
from fracopt.drivers.runs.run import Run, RunOptions


class FitRun(Run):
    """After the solve, `model` has the fitted values."""

    def __init__(self, fit: AnyFit, options: RunOptions) -> None:
        super().__init__(fit.domain, options)
        self._fit, self.model = fit, fit.model
        self._last: Run | None = None

    def solve(self) -> Solution:
        solution, self.model = self._fit.solve(self._solve_fitted), self._fit.model
        del self._fit
        return solution

    def write(self, result: ControlResult, timed: bool = False) -> None:
        (self._last.write if self._last else super().write)(result, timed)

    def _solve_fitted(self, problem: Problem) -> Solution:
        fitted = {name: (start, self._fit.values[name]) for name, start in self._fit.starts.items()}
        self._last = run_of(self._fit.model, problem, replace(self.options, fitted=fitted))
        with self._last.checkpoints.on_signals():
            return self._last.solve()
