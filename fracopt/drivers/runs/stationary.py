"""The run of a stationary problem without a control: one solve, and no checkpoints."""

from fracopt.base.errors import InputError
from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Start, unwatched
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.output.checkpoints.schedule import Checkpoints


class StateRun(Run):
    def __init__(self, problem: Problem, options: RunOptions) -> None:
        if options.restart and not options.fitted:
            raise InputError(
                "Only a control problem, an adaptive run or one in time can restart, and this case "
                "has no [control], [adapt] or [time]. Nor has that folder a fit whose values this "
                "case could take."
            )
        super().__init__(problem.equation.domain, options)
        self._problem, self.checkpoints = problem, Checkpoints(None, self.domain.comm, 0)

    def solve(self) -> Solution:
        solution = self._problem.solve(Start(), unwatched)
        del self._problem
        return solution
