"""The stationary equation without a control, as a `Problem`."""

from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.start import Observer, Start
from fracopt.control.summary import state_figures
from fracopt.equations.nonlinear.stationary import require_steady, steady_state
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.observation import Observation
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors


class StateProblem:
    def __init__(
        self,
        equation: StationaryEquation,
        source: FieldLike,
        sensors: Sensors | None,
        probes: Probes | None,
    ) -> None:
        require_steady(equation)
        self._sensors, self._probes = sensors, probes
        self.equation, self._load = equation, equation.source_load(source)

    def solve(self, start: Start, observer: Observer) -> Solution:
        """A nonlinear equation starts from the start's state, and so stays on its branch."""
        guess = start.state if self.equation.term else None
        guess = None if guess is None else self.equation.domain.nodes.function(guess, "guess")
        found = steady_state(self.equation, self._load, guess=guess)
        state, failure = found.values, found.failure
        summary = state_figures(self.equation, state) | {"converged": failure is None}
        if found.iterations:
            summary["newton_iterations"], summary["linear_iterations"] = found.iterations
        function = self.equation.domain.nodes.function(state, "state")
        solution = Solution(ControlResult(function, summary), failure=failure)
        domain = self.equation.domain
        if sensors := self._sensors:
            solution.add_readings(sensors, Observation(domain, sensors).read(state))
        if probes := self._probes:
            model = Observation(domain, probes.sensors).read(state)
            solution.add_probes(probes, probes.sensors, model)
        return solution
