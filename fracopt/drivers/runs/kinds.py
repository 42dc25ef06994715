"""Which kind of run a problem gets."""

from fracopt.control.forward.transient import EvolutionProblem
from fracopt.control.problem import Problem
from fracopt.drivers.model import Model
from fracopt.drivers.runs.evolution import EvolutionRun
from fracopt.drivers.runs.optimization import ControlRun
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.drivers.runs.stationary import StateRun


def run_of(model: Model, problem: Problem, options: RunOptions) -> Run:
    if isinstance(problem, EvolutionProblem):
        return EvolutionRun(model, problem, options)
    if model.time:
        return ControlRun.in_time(problem, options)
    return (ControlRun.stationary if model.control else StateRun)(problem, options)
