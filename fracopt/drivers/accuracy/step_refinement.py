"""A control in time with a tolerance: its steps are halved until its state has settled."""

import math
from collections.abc import Callable

import numpy as np

from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import total, unwarned
from fracopt.control.data import ControlData
from fracopt.control.dynamics.step_planner import StepPlanner
from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Observer, Start
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.forcing import Forcing
from fracopt.equations.transient.grid import TimeGrid

# The first steps are chosen for this many times the tolerance, since they will be halved.
_FIRST_LOOSER, _LOOSEST = 4, 0.05
# With steps of second order the finer state's error is a third of its distance from the last.
_DISTANCE = 2
# With so few, the distances may still rise and fall by chance.
_FEW_STEPS = 200
# The control jumps at each reading. Up to so many of their times are made ends of steps.
_MOST_READINGS = 20


class StepRefinement:
    """A `Problem`. The first steps are those of a run without the control.

    `on` poses the control problem on given steps.
    """

    def __init__(
        self, data: ControlData, equation: StationaryEquation, on: Callable[[TimeGrid], Problem]
    ) -> None:
        assert data.time is not None and data.time.tolerance is not None
        self.equation, self._data, self._on = equation, data, on
        self._time, self._tolerance = data.time, data.time.tolerance

    def solve(self, start: Start, observer: Observer) -> Solution:
        before, failure = self.equation.usage.applications, None
        try:
            grid = self._first_steps()
        except ConvergenceError as error:
            grid, failure = TimeGrid.equal(self._time), str(error)
        with unwarned():
            solution = self._on(grid).solve(start, observer)
        distances = [math.inf] * 3
        while not (failure or solution.failure) and distances[-1] > _DISTANCE * self._tolerance:
            short = f"With {grid.steps:,} steps the state has not settled to time.tolerance"
            if grid.steps > _FEW_STEPS and min(distances[-2:]) > 0.9 * min(distances[:-2]):
                failure = f"{short}, and halving them no longer helps."
                break
            try:
                with unwarned():  # of the data, which has been checked
                    problem = self._on(grid.halved())
            except InputError as error:
                failure = f"{short}. {error}"
                break
            start, grid = Start(solution.in_time, times=grid.times[1:]), grid.halved()
            coarse, solution = solution, problem.solve(start, observer)
            distances.append(self._distance(coarse, solution))
        solution.failure = solution.failure or failure
        solution.result.summary["converged"] = not solution.failure
        solution.result.summary["operator_applications"] = self.equation.usage.applications - before
        return solution

    def _first_steps(self) -> TimeGrid:
        data, time, equation = self._data, self._time, self.equation
        forcing = Forcing(equation, data.source, data.initial, TimeGrid.equal(time))
        times = data.sensors.times if data.sensors else None
        readings = np.unique([] if times is None else times)
        stops = readings[readings < time.end] if len(readings) <= _MOST_READINGS else readings[:0]
        tolerance = min(_FIRST_LOOSER * self._tolerance, _LOOSEST)
        return StepPlanner(data, equation, forcing).choose_steps(tolerance, stops)

    def _distance(self, coarse: Solution, fine: Solution) -> float:
        """At the frames it is relative to the state's change, and at the end to its size too."""
        norm, count = self.equation.discretization.norm, self.equation.domain.nodes.count
        series = (each.result.series or () for each in (coarse, fine))
        old, new = (np.array([frame["state"].x.array[:count] for frame in each]) for each in series)
        gaps, sizes, changes = ([*map(norm, rows)] for rows in (new - old, new, new - new[0]))
        # The solvers' errors follow the variation in space, and rounding follows the size.
        integrals, comm = self.equation.discretization.integrals, self.equation.comm
        variation = norm(new[0] - total(comm, integrals @ new[0]) / total(comm, integrals))
        noise = 1e-5 * variation + 1e-13 * max(sizes) / self._tolerance
        scale = min(max(sizes), max(*changes, noise)) or 1.0
        return max(max(gaps) / scale, gaps[-1] / max(sizes[-1], 0.01 * scale))
