"""One linear-quadratic problem, as an optimiser gets it, and the way back to nodal values."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace

from fracopt.base.arrays import Floats
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.interface import Objective
from fracopt.control.optimizers.monitor import Monitor
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.optimizers.run import (
    Outcome,
    Run,
    chosen_optimizer,
    expected_applications,
    start_at,
)
from fracopt.control.settings import OptimizerSettings
from fracopt.control.start import Observer, Record, Start
from fracopt.linalg.petsc.options import Options


@dataclass
class Course:
    """The iterates of one solve, however many linear-quadratic problems it takes."""

    observer: Observer
    history: list[Record] = field(default_factory=list)


@dataclass
class Optimum:
    """The outcome's iterate has nodal values.

    Attributes:
        figures: They are added to the summary, or stand in place of the usual ones.
        fields: Gives further nodal fields at a time.
    """

    outcome: Outcome
    figures: Record = field(default_factory=dict)
    fields: Callable[[float], dict[str, Floats]] = lambda t: {}


class Quadratic:
    """The optimisers' states are those of the objective's map, and everybody else's nodal."""

    def __init__(self, dynamics: Dynamics, given: Objective, mu: float, options: Options) -> None:
        self._dynamics, self._given, actuation = dynamics, given, dynamics.actuation
        expected = expected_applications(given.map, mu / actuation.strength**2)
        self.objective = objective = given.prepared(actuation.applications(expected))
        seen = actuation.seen_through(objective.map, expected)
        self.problem = ReducedProblem(seen, objective.misfit, actuation.space, mu, options)

    def posed_as(self, problem: ReducedProblem) -> Quadratic:
        """`problem` has the same states as its own."""
        other = copy(self)
        other.problem = problem
        return other

    def minimize(
        self, settings: OptimizerSettings, start: Start, course: Course, is_near: bool = False
    ) -> Outcome:
        """The start is flat. If it `is_near`, it is not compared with a cold one."""
        problem, objective, dynamics = self.problem, self.objective, self._dynamics
        dynamics.require_memory(
            chosen_optimizer(problem, settings.optimizer, settings.max_iterations)
        )

        def snapshot(iterate: Iterate) -> Start:
            control, state = start_at(iterate)
            return dynamics.restart_point(control, lambda: objective.to_nodal(state))

        def observe(record: Record, iterate: Iterate) -> None:
            course.observer(record, lambda: snapshot(iterate))

        limits = settings.stopping, settings.gradient_tolerance, settings.max_iterations
        monitor = Monitor(problem, *limits, observe, course.history)
        run = Run(problem, monitor, settings.optimizer, self._given.map.errors.tolerance)
        return run.solve(start.mapped(objective.from_nodal), is_near)

    def nodal_state(self, iterate: Iterate) -> Floats:
        return self.objective.to_nodal(iterate.state, iterate.control.load)

    def nodal(self, iterate: Iterate) -> Iterate:
        def solve() -> Floats:
            pull = self.problem.misfit.evaluate(start_at(iterate)[1])[1]
            return self.objective.map.apply_adjoint(pull, 0.0)

        adjoint = self._dynamics.actuation.whole_adjoint(iterate.adjoint, solve)
        return replace(iterate, state=self.nodal_state(iterate), adjoint=adjoint)
