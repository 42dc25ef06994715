"""Solves linear-quadratic models of a problem, each at the optimum of the one before.

Far from the answer a line search makes the true objective fall. Near it, where solver noise would
hide that fall, Anderson's mixing makes up for the curvature that the models leave out.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.control.assembly import Assembly
from fracopt.control.dynamics.nonlinear import Trajectory
from fracopt.control.maps.row_norm import RowNorm
from fracopt.control.misfits.state_bounds import StateBounds
from fracopt.control.optimizers.monitor import Progress
from fracopt.control.optimizers.reduced import Iterate
from fracopt.control.optimizers.run import Outcome, start_at
from fracopt.control.quadratic import Course, Optimum, Quadratic
from fracopt.control.sequential.constraint import Constraint
from fracopt.control.sequential.interior_point import InteriorPoint
from fracopt.control.sequential.kink_penalty import KinkPenalty
from fracopt.control.sequential.mixing import Mixing
from fracopt.control.sequential.models import NonlinearModels, models_of
from fracopt.control.settings import OptimizerSettings
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.start import Start
from fracopt.equations.nonlinear.kinks import may_have_kinks
from fracopt.equations.stationary import StationaryEquation

# A model is solved to this share of the latest step. Steps are relative to the control.
_FORCING = 0.03
# Shorter steps are mixed.
_LOCAL = 0.03
_SHORTEST = 2.0**-20
_PATIENCE = 60
# After this number of steps without progress, kinks of the nonlinear term are searched for.
_SLOW_STEPS = 3
# A mixed step that moves the state so many times further than predicted has left its branch.
_JUMP = 10
_FOLD = "The control may be at a fold, where its state jumps to another branch"


@dataclass(frozen=True)
class _Point:
    """`cost` bounds that of a control with this load. It is infinite if there may be none.

    It `is_whole` if the load is that of a model's optimum, and no mixture. `length` is the
    fraction of the step to that optimum that the line search has taken.
    """

    trajectory: Trajectory
    cost: float
    is_whole: bool = False
    length: float = 1.0


class Sequence:
    """For one solve. `accuracy` is the control's relative error that the next model may leave."""

    def __init__(
        self,
        assembly: Assembly,
        equation: StationaryEquation,
        mu: float,
        settings: OptimizerSettings,
    ) -> None:
        self._assembly, self._dynamics, self._equation = assembly, assembly.dynamics, equation
        self._mu, self._settings, self._models = mu, settings, models_of(assembly, equation)
        dynamics, lumped = assembly.dynamics, equation.discretization.lumped
        self._states = RowNorm(equation.comm, dynamics.weights, lumped)
        self._loads = RowNorm(equation.comm, dynamics.ends[1], lumped)
        self._mixing = Mixing(equation.comm, 1 / np.outer(dynamics.ends[1], lumped).ravel())
        self._constraint = Constraint()
        self._kinks: KinkPenalty | None = None
        for bounds in (term for term in assembly.terms if not term.is_quadratic):
            assert isinstance(bounds, StateBounds)
            of_target = float(assembly.data.target is not None)
            self._constraint = InteriorPoint(
                bounds, dynamics.weights, of_target, settings.gradient_tolerance
            )
        self._accuracy, self._size, self._largest, self._count = _FORCING, 0.0, 0.0, 0

    def solve(self, start: Start, course: Course) -> Optimum:
        point, progress = self._first_point(start), Progress()
        constraint, best = self._constraint, None
        while True:
            plain, quadratic = self._model_at(point)
            settings = replace(self._settings, gradient_tolerance=self._accuracy)
            outcome = quadratic.minimize(settings, start, course, is_near=self._count > 1)
            if (iterate := outcome.iterate) is None:
                return Optimum(outcome)
            predicted = quadratic.nodal_state(iterate)
            step, self._size = self._step(point, iterate, predicted), iterate.control.norm
            progress.note(max(step, self._accuracy))
            try:
                if found := self._answer(point, outcome, predicted, step):
                    return self._optimum(quadratic, plain, outcome, found)
                if progress.idle > _PATIENCE:
                    raise ConvergenceError(f"It has made no progress in {_PATIENCE} steps. {_FOLD}")
                previous, point = point, self._next_point(plain, point, iterate, predicted, step)
                is_slow = point.length < 1 or progress.idle > _SLOW_STEPS
                if self._kinks or (is_slow and may_have_kinks(self._equation.term)):
                    self._update_kinks(quadratic, plain, iterate, previous, point)
                if point.is_whole:
                    best = quadratic, plain, outcome, point
                    self._largest = max(self._largest, self._size)
                guess = _nodal_guess(quadratic, iterate, predicted)
                start = Start(control := start_at(iterate)[0], guess)
                if constraint.update(predicted, point.trajectory.state, plain.problem, iterate):
                    # Newton's method needs the guess alone, and would waste work on a control.
                    kept = None if outcome.optimizer == "newton" else control
                    start = Start(kept, constraint.guess_from(guess))
                    self._mixing.forget()
            except ConvergenceError as error:
                if best is None:
                    with suppress(ConvergenceError):
                        best = (
                            quadratic,
                            plain,
                            outcome,
                            self._final_point(point, iterate, predicted),
                        )
                last = best or (quadratic, plain, outcome, None)
                last[2].failure = outcome.failure or str(error).rstrip(".")
                return self._optimum(*last)
            self._accuracy = _FORCING * min(max(step, self._accuracy), 1)

    def _answer(
        self, point: _Point, outcome: Outcome, predicted: Floats, step: float
    ) -> _Point | None:
        """Return the point of a model's optimum, if the sequence ends with it."""
        assert outcome.iterate is not None
        tolerance, constraint = self._settings.gradient_tolerance, self._constraint
        if outcome.failure or max(step, self._accuracy) <= tolerance:
            found = self._final_point(point, outcome.iterate, predicted)
            is_on_kinks = not self._kinks or self._kinks.is_converged(predicted, tolerance)
            if outcome.failure or (
                is_on_kinks and constraint.is_met(found.trajectory.state, tolerance)
            ):
                return found
        return None

    def _update_kinks(
        self, quadratic: Quadratic, plain: Quadratic, iterate: Iterate, old: _Point, new: _Point
    ) -> None:
        """The penalty begins once a step is seen to cross a kink."""
        assert isinstance(self._models, NonlinearModels)
        has_target = self._assembly.data.target is not None
        curvature = has_target + self._mu / plain.problem.spectrum.usual_gain**2
        kinks = self._kinks or KinkPenalty(self._equation, self._dynamics, self._mu, curvature)
        state, predicted = old.trajectory.state, quadratic.nodal_state(iterate)
        # The true state may have crossed other kinks than the predicted one.
        has_crossed = [kinks.find_crossed(state, end) for end in (predicted, new.trajectory.state)]
        if not (self._kinks or any(has_crossed)):
            return
        guess = start_at(iterate)[1]
        quadratic.objective.map.apply_adjoint(quadratic.problem.misfit.evaluate(guess)[1], 0.0)
        adjoint = self._models.trajectories.latest_adjoint
        new_state = quadratic.objective.to_nodal(guess) if new.length == 1 else new.trajectory.state
        kinks.update(state, new_state, adjoint, new.length)
        self._kinks = kinks

    def _first_point(self, start: Start) -> _Point:
        space, count = self._dynamics.actuation.space, self._equation.domain.nodes.count
        control = space.project(space.read(np.zeros(self._dynamics.steps * count)), self._mu)
        load, cost = control.load, control.cost(self._mu)
        if start.control is not None and isinstance(space, VectorSpace):
            control = space.nearest_to(start.control)
            load, cost = control.load, control.cost(self._mu)
        elif start.control is not None:
            cells = self._equation.domain.nodes.cell_function(start.control, "start")
            load, cost = self._equation.source_load(cells), math.inf
        try:
            return _Point(self._models.first(load, start.state, _FORCING**3), cost)
        except ConvergenceError as error:
            raise ConvergenceError(f"No state was found for the first control. {error}") from None

    def _model_at(self, point: _Point) -> tuple[Quadratic, Quadratic]:
        """Return it without the constraint's penalty, and with it."""
        trajectory, tolerance = point.trajectory, self._settings.gradient_tolerance
        objective = self._models.objective(trajectory, self._accuracy / 10)
        plain = Quadratic(self._dynamics, objective, self._mu, self._equation.options)
        problem = self._constraint.added_to(plain.problem)
        quadratic = plain.posed_as(
            self._kinks.add_to(problem, trajectory.state) if self._kinks else problem
        )
        if self._size:
            allowed = self._constraint.allowed_errors(self._mu)[0] / self._size
            self._accuracy = min(self._accuracy, allowed)
        self._accuracy, self._count = max(self._accuracy, tolerance / 2), self._count + 1
        return plain, quadratic

    def _step(self, point: _Point, iterate: Iterate, predicted: Floats) -> float:
        """A control that changes no digit of the state is noise, whatever its own size."""
        old, new = point.trajectory, iterate.control.load
        if self._states(predicted - old.state) <= 1e-14 * self._states(old.state):
            return 0.0
        return self._loads.dual(new - old.load) / max(
            *map(self._loads.dual, (new, old.load)), 1e-300
        )

    def _state_tolerance(self, point: _Point, accuracy: float) -> float:
        """An error of the state moves the optimum by up to 1/(2√μ) times as much."""
        allowed = self._constraint.allowed_errors(self._mu)[1]
        weight = max(self._kinks.max_weight, 1) if self._kinks else 1
        allowed = min(allowed, (self._mu / weight) ** 0.5 * accuracy * self._size or math.inf)
        return max(
            min(accuracy / 10, 0.1 * allowed / (self._states(point.trajectory.state) or 1)), 1e-12
        )

    def _final_point(self, point: _Point, iterate: Iterate, predicted: Floats) -> _Point:
        tolerance = self._state_tolerance(point, self._accuracy)
        tolerance = min(tolerance, self._equation.settings.tolerance)
        found = self._models.under(iterate.control.load, predicted, point.trajectory, tolerance)
        return _Point(found, iterate.control.cost(self._mu))

    def _next_point(
        self, plain: Quadratic, point: _Point, iterate: Iterate, predicted: Floats, step: float
    ) -> _Point:
        old, new = point.trajectory, iterate.control
        accuracy = max(
            _FORCING * min(max(step, self._accuracy), 1), self._settings.gradient_tolerance / 2
        )
        tolerance = self._state_tolerance(point, accuracy)
        cost = new.cost(self._mu)
        if self._models.is_linear:
            return _Point(Trajectory(new.load, predicted), cost, is_whole=True)
        if step <= _LOCAL and not self._kinks:
            with suppress(ConvergenceError):
                mixed = self._models.under(
                    self._mixing.next(old.load, new.load), predicted, old, tolerance
                )
                expected = max(
                    self._states(predicted - old.state), tolerance * self._states(predicted)
                )
                if self._states(mixed.state - predicted) <= _JUMP * expected:
                    return _Point(mixed, cost * (1 + _JUMP * step))
        self._mixing.forget()

        def merit(at: _Point) -> float:
            objective, state = plain.objective, at.trajectory.state
            misfit = objective.misfit.evaluate(objective.from_nodal(state))[0]
            misfit += self._kinks.evaluate(state) if self._kinks else 0.0
            return misfit + at.cost + self._constraint.penalty_at(state)

        before, length = merit(point), 1.0
        failure = f"No step lowers the objective. {_FOLD}"
        while length >= _SHORTEST:
            load, state = (
                a + length * (b - a) for a, b in ((old.load, new.load), (old.state, predicted))
            )
            try:
                trajectory = self._models.under(load, state, old, tolerance)
            except ConvergenceError as error:
                failure = f"Next to its control there is no state. {error}"
            else:
                mean_cost = cost if length == 1 else length * cost + (1 - length) * point.cost
                trial = _Point(trajectory, mean_cost, length == 1, length)
                if merit(trial) <= before + 10 * tolerance * abs(before):
                    return trial
            length /= 2
        raise ConvergenceError(failure)

    def _optimum(
        self, quadratic: Quadratic, plain: Quadratic, outcome: Outcome, found: _Point | None
    ) -> Optimum:
        """Without a point that was `found` for its control, the state is the model's."""
        assert outcome.iterate is not None
        iterate, objective = quadratic.nodal(outcome.iterate), plain.objective
        fields = self._constraint.fields(_nodal_guess(quadratic, outcome.iterate, iterate.state))
        iterate.state = found.trajectory.state if found else iterate.state
        misfit = objective.misfit.evaluate(objective.from_nodal(iterate.state))[0]
        iterate.objective, outcome.iterate = misfit + iterate.control.cost(self._mu), iterate
        if outcome.failure and found:
            self._accept_zero(outcome, iterate)
        figures = {"control_error_bound": None, "models": self._count}
        return Optimum(
            outcome, figures | ({} if self._models.is_linear else {"optimum": "local"}), fields
        )

    def _accept_zero(self, outcome: Outcome, iterate: Iterate) -> None:
        """A control that the bounds on the state press to 0 can meet no relative tolerance."""
        tolerance, size = self._settings.gradient_tolerance, iterate.control.norm
        if size < tolerance * self._largest and self._constraint.is_kept(iterate.state, tolerance):
            outcome.failure = None
            outcome.warnings = [
                f"The bounds on the state leave no control: its norm has fallen from "
                f"{self._largest:.1e} to {size:.1e}, and what remains may be noise."
            ]


def _nodal_guess(quadratic: Quadratic, iterate: Iterate, predicted: Floats) -> Floats:
    """Return the state from which an optimiser would go on. With sensors alone it has no nodes."""
    objective = quadratic.objective
    return objective.to_nodal(start_at(iterate)[1]) if objective.counts_nodal else predicted
