"""The run of a control problem, whose checkpoints hold the latest iterate."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Start
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.output.checkpoints.optimization import (
    read_controls,
    read_start,
    start_fields,
    write_controls,
)
from fracopt.output.field_file import write_fields


class ControlRun(Run):
    """`read` gives the start that a folder holds, and `store` writes one to a path."""

    def __init__(
        self,
        problem: Problem,
        options: RunOptions,
        read: Callable[[Path], Start],
        store: Callable[[Start, Path], None],
    ) -> None:
        super().__init__(problem.equation.domain, options)
        self._problem, self._store = problem, store
        self._start = read(options.restart) if options.restart else Start()

    @classmethod
    def stationary(cls, problem: Problem, options: RunOptions) -> ControlRun:
        nodes = problem.equation.domain.nodes

        def store(start: Start, path: Path) -> None:
            write_fields(path, start_fields(nodes, start), xdmf=False)

        return cls(problem, options, partial(read_start, nodes), store)

    @classmethod
    def in_time(cls, problem: Problem, options: RunOptions) -> ControlRun:
        nodes = problem.equation.domain.nodes
        return cls(problem, options, partial(read_controls, nodes), partial(write_controls, nodes))

    def solve(self) -> Solution:
        solution = self._problem.solve(self._start, self.observer(self._store))
        del self._problem, self._start
        return solution
