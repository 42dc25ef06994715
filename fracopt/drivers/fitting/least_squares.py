"""Least squares for the order and other parameters of the state equation, from sensors."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import anywhere, largest, smallest, unwarned, warn_once
from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Callback, tell
from fracopt.drivers.fitting.course import Values, most_steps, plainly, strayed, unsettled
from fracopt.drivers.fitting.differences import Evaluate, Linearization, Point, centred
from fracopt.drivers.fitting.held_steps import HeldSteps
from fracopt.drivers.fitting.mesh_error import extrapolate_error, mesh_error
from fracopt.drivers.fitting.search import Found, Search, Squares
from fracopt.drivers.fitting.statistics import Statistics
from fracopt.drivers.fitting.tangents import Tangents
from fracopt.drivers.fitting.unknowns import Unknown, ends_of, listed, require_starts
from fracopt.drivers.model import Model
from fracopt.equations.settings import Coefficients
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.resolution import SUBDIVISION_TOLERANCE
from fracopt.fem.fields.noise import WhiteNoise
from fracopt.fem.fields.visit import entries, fingerprints, samples
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import misfit_of, require_values, weights_of
from fracopt.mesh.grouped import GroupedMesh

_CHOICES_OF_STEPS = 4


class Fit:
    """`model_at` states the problem for values of the unknowns. `report` gets each step.

    Attributes:
        starts: The values of the unknowns from which the search begins.
        values, model: The present ones, and the problem for them. After `solve` they are fitted.
        estimates: Whether `solve` estimates the values' discretisation errors.
    """

    def __init__(
        self,
        domain: GroupedMesh,
        model_at: Callable[[Values], Model],
        unknowns: Mapping[str, Unknown],
        report: Callback,
        estimates: bool | str = "auto",
    ) -> None:
        self.domain, self._model_at, self._report = domain, model_at, report
        self.estimates = estimates is not False
        require_starts(unknowns)
        self.starts: Values = {name: each.start for name, each in unknowns.items()}
        self.values, self.model = dict(self.starts), model_at(dict(self.starts))
        if not unknowns or self.model.sensors is None:
            raise InputError("A fit needs sensors, and something to fit, with its range.")
        if self.model.time and "s" in unknowns and unknowns["s"].low < 1 < unknowns["s"].high:
            warn_once(domain.comm, "A problem in time needs s ≤ 1, so the range of s ends there.")
            unknowns = {**unknowns, "s": replace(unknowns["s"], high=1.0)}
        if any(isinstance(value, WhiteNoise) for value, _ in entries(self.model)):
            warn_once(
                domain.comm,
                "This fits the one sample of white noise that its seed gives. If the source is "
                "unknown noise, take it out and give a [prior], which fits by maximum likelihood.",
            )
        self._sensors = sensors = self.model.sensors
        self._squares = Squares(require_values(sensors, "A fit"), weights_of(sensors))
        if len(sensors.points) < len(unknowns) + (sensors.sigma is None):
            noise = " and the noise" * (sensors.sigma is None)
            raise InputError(
                f"{len(sensors.points)} reading(s) cannot determine {len(unknowns)} "
                f"parameter(s){noise}."
            )
        self._ends = ends_of(unknowns)
        self._assembled: tuple[Any, StationaryEquation] | None = None
        self._coefficients = self.model.coefficients  # those that it was assembled from
        self._latest: tuple[Floats, StationaryEquation, Coefficients, Floats] | None = None
        self._observation: Observation | None = None
        self._history: list[dict[str, Any]] = []
        self._applications, self._steps = 0, HeldSteps()
        self.model.with_equation(self._equation_for(self.model))  # checks the input

    def solve(self, last: Callable[[Problem], Solution] = plainly) -> Solution:
        """`last` solves the fitted problem, once more."""
        most = most_steps(self.model, len(self.starts))
        failure: str | None
        try:
            with unwarned():
                found = self._search(most)
                linear = centred(self._near(found.linear.point), found.linear, self._ends)
            solution = self._solution(linear.point.values, last)
        except ConvergenceError as error:
            solution, failure = error.result, str(error)
        else:
            failure = None if found.is_settled else unsettled(most)
            solution.result.summary["fit"] = self._judged(found, linear, solution)
        solution.failure = failure
        solution.result.summary.update(
            converged=not failure,
            fit_history=self._history,
            operator_applications=self._applications,
        )
        return solution

    def _search(self, most: int) -> Found:
        """Steps that were chosen at the start may not suit the fitted values. Then it goes on."""
        values = np.array([*self.starts.values()], float)
        for _ in range(_CHOICES_OF_STEPS):
            search = Search(self._point, self._near, self._squares, self._ends, self._note)
            found = search.run(values, most)
            if self._steps.grid is None or not found.is_settled or self._accept_steps(found.linear):
                break
            values = found.linear.point.values
        return found

    def _accept_steps(self, linear: Linearization) -> bool:
        """Keep the held steps if they suit the fitted values, and else let error control choose."""
        steps, held, time = self._steps, self._steps.grid, self.model.time
        assert held is not None and time is not None and self._sensors.times is not None
        steps.grid = None if held.is_chosen else held.as_reference(self._sensors.times)
        point = self._point(linear.point.values)
        if held.is_chosen:
            change = np.abs(point.readings - linear.point.readings).max()
            is_accepted = change <= (time.tolerance or SUBDIVISION_TOLERANCE) * point.size
        else:
            error = extrapolate_error(point.readings, linear, self._squares, self._ends)
            is_accepted = not any(self._compute_statistics(linear).mesh_warnings(error, True))
            steps.grid, steps.uses_error_control = None, not is_accepted
        if is_accepted:
            steps.grid = held
        return bool(is_accepted)

    def _compute_statistics(self, linear: Linearization) -> Statistics:
        has_sigmas = self._sensors.sigma is not None
        return Statistics([*self.starts], linear, self._squares, self._ends, has_sigmas)

    @property
    def _has_tangents(self) -> bool:
        return not (self.model.time or self.model.solver.method == "sinc")

    def _near(self, point: Point) -> Evaluate:
        """Return what gives the readings within a difference's step from a point."""
        if not self._has_tangents:
            return self._point
        if self._latest is None or not np.array_equal(self._latest[0], point.values):
            self._point(point.values)
        assert self._latest is not None
        _, equation, assembled, state = self._latest
        source = self._model_at(self._named(point.values)).resolved_on(self.domain).source
        tangents = Tangents(equation, assembled, source, state)
        self._observation = observation = self._observation or Observation(
            self.domain, self._sensors
        )

        def evaluate(values: Floats) -> Point:
            before = equation.usage.applications
            moved = tangents.state_for(self._model_at(self._named(values)))
            self._applications += equation.usage.applications - before
            if moved is None:
                return self._point(values)
            readings = point.readings + observation.read(moved - state)
            return replace(point, values=values, readings=readings)

        return evaluate

    def _judged(self, found: Found, linear: Linearization, solution: Solution) -> dict[str, Any]:
        """Return the figures of the fitted values, and warn of what limits them."""
        statistics, mesh = self._compute_statistics(linear), None
        if not found.is_settled:
            return statistics.figures(None)
        warnings = [*statistics.warnings(found.missed)]
        if self.estimates:
            self._assembled = self._latest = None  # their memory is needed
            mesh = mesh_error(
                self.model.with_steps_of(solution), self.domain, linear, self._squares, self._ends
            )
        if mesh:
            warnings += statistics.mesh_warnings(mesh, self.model.time is not None)
        for warning in warnings:
            warn_once(self.domain.comm, warning)
        return statistics.figures(mesh)

    def _named(self, values: Floats) -> Values:
        return dict(zip(self.starts, values.tolist(), strict=True))

    def _note(self, point: Point) -> None:
        misfit = misfit_of(self._sensors, point.readings)
        self._history.append({"values": self._named(point.values), "sensor_misfit": misfit})
        tell(self.domain.comm, self._report, self._history[-1])

    def _equation_for(self, model: Model) -> StationaryEquation:
        """Keep the matrices and the multigrid hierarchy, unless a coefficient has changed."""
        key = (
            fingerprints(linear := model.coefficients.linear()),
            samples(linear, self.domain.cells),
        )
        if self._assembled is None or anywhere(self.domain.comm, self._assembled[0] != key):
            self._assembled = self._latest = None  # their memory is needed
            self._assembled = key, model.equation_on(self.domain)
            self._coefficients = self._assembled[1].coefficients
        equation = self._assembled[1].with_nonlinear(model.resolved_on(self.domain).coefficients)
        self._assembled = key, equation.with_order(model.s)
        if self._assembled[1].discretization is not equation.discretization:
            self._coefficients = equation.coefficients
        return self._assembled[1]

    def _solution(self, values: Floats, last: Callable[[Problem], Solution] | None) -> Solution:
        named = self._named(values)
        try:
            self.values, self.model = named, self._model_at(dict(named))
            equation = self._equation_for(self.model)
            problem = self._steps.pose(self.model, equation, last is not None)
        except InputError as error:
            raise InputError(strayed(named, error)) from None
        before = equation.usage.applications
        solution = (last or plainly)(problem)
        self._applications += equation.usage.applications - before
        if solution.failure:
            raise ConvergenceError(f"At {listed(named)}: {solution.failure}", solution)
        self._steps.hold(problem, solution)
        return solution

    def _point(self, values: Floats) -> Point:
        result, comm = self._solution(values, None).result, self.domain.comm
        assert result.sensors is not None
        readings, state = np.array(result.sensors["model"]), result.state.x.array
        assert self._assembled is not None
        self._latest = (
            values,
            self._assembled[1],
            self._coefficients,
            state[: self.domain.nodes.count],
        )
        level, span = float(np.abs(readings).max()), largest(comm, state) - smallest(comm, state)
        size = max(float(np.ptp(readings)), min(level, span))
        if size <= 1e4 * ROUNDOFF * level:  # the state is constant, or 0
            size = level or float(np.abs(self._squares.measured).max()) or 1.0
        noise = self.model.solver.tolerance * size + 10 * ROUNDOFF * level
        return Point(values, readings, size, noise)
