"""A control problem on one mesh, from its start to its solution."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import one_blas_thread, warn_once
from fracopt.control.assembly import Assembly
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.optimizers.run import Outcome
from fracopt.control.problem import Solution
from fracopt.control.quadratic import Course, Optimum, Quadratic
from fracopt.control.sequential.sequence import Sequence
from fracopt.control.settings import OptimizerSettings
from fracopt.control.start import Observer, Start
from fracopt.equations.stationary import StationaryEquation


@dataclass(frozen=True)
class Optimization:
    """A `Problem`. `equation` is the data's, or a view of it with another order."""

    assembly: Assembly
    equation: StationaryEquation
    mu: float
    settings: OptimizerSettings

    def reduced(self) -> ReducedProblem:
        objective, actuation = (
            self.assembly.objective(self.equation),
            self.assembly.dynamics.actuation,
        )
        given = objective.map, objective.misfit, actuation.space
        return ReducedProblem(*given, self.mu, self.equation.options)

    def solve(self, start: Start, observer: Observer) -> Solution:
        equation, terms, course = self.equation, self.assembly.terms, Course(observer)
        applications_before, history = equation.usage.applications, course.history
        with one_blas_thread(equation.comm):
            try:
                optimum = self._optimum(self.assembly.dynamics.on_own_steps(start), course)
            except ConvergenceError as error:
                optimum = Optimum(Outcome(self.settings.optimizer, failure=str(error).rstrip(".")))
        PETSc.garbage_cleanup(equation.comm)

        def extra_fields(t: float) -> dict[str, Floats]:
            of_terms = {name: values for term in terms for name, values in term.fields(t).items()}
            return of_terms | optimum.fields(t)

        outcome = optimum.outcome
        iterate = outcome.iterate or self._unsolved()
        solution = self.assembly.dynamics.solution(equation, iterate, self.mu, extra_fields)
        solution.result.summary.update(
            converged=outcome.failure is None,
            operator_applications=equation.usage.applications - applications_before,
            optimizer=outcome.optimizer,
            iterations=max(len(history) - 1, 0),
            history=history,
            **optimum.figures,
        )
        self.assembly.dynamics.actuation.report(solution, iterate.control)
        for term in terms:
            term.report(solution, iterate.state)
        if why := outcome.failure:
            solution.failure = f"The optimiser ({outcome.optimizer}) did not converge. {why}."
            best = f"{iterate.control.norm:.2e}, and an error of at most {iterate.bound:.2e}"
            if outcome.iterate and self.assembly.is_linear_quadratic:
                solution.failure += f" The best control has the norm {best}."
        for warning in outcome.warnings:
            warn_once(equation.comm, warning)
        return solution

    def _optimum(self, start: Start, course: Course) -> Optimum:
        assembly, equation = self.assembly, self.equation
        if not assembly.is_linear_quadratic:
            return Sequence(assembly, equation, self.mu, self.settings).solve(start, course)
        objective = assembly.objective(equation)
        quadratic = Quadratic(assembly.dynamics, objective, self.mu, equation.options)
        outcome = quadratic.minimize(self.settings, start, course)
        outcome.iterate = outcome.iterate and quadratic.nodal(outcome.iterate)
        return Optimum(outcome)

    def _unsolved(self) -> Iterate:
        """Return an iterate without figures, for when not even the first state was found."""
        dynamics, count = self.assembly.dynamics, self.equation.domain.nodes.count
        state, adjoint = np.zeros(len(dynamics.times) * count), np.zeros(dynamics.steps * count)
        space = dynamics.actuation.space
        control = space.project(space.read(adjoint), self.mu)
        return Iterate(control, state, adjoint, np.nan, np.nan, np.nan, np.nan)
