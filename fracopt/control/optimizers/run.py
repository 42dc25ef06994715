"""The table of optimisers, what `auto` chooses, and a run of them to its verdict."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from fracopt.base.arrays import Floats
from fracopt.base.errors import STILL_USEFUL, ConvergenceError
from fracopt.control.maps.interface import SolutionMap
from fracopt.control.optimizers import newton, spg, tao
from fracopt.control.optimizers.error_propagation import measured_noise
from fracopt.control.optimizers.monitor import Monitor, Stop
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.start import Start

# Each returns why it gave up, or None if the monitor stopped it.
OPTIMIZERS: dict[str, Callable[[ReducedProblem, Monitor, Start], str | None]] = {
    "blmvm": partial(tao.minimize, "blmvm"),
    "bqnls": partial(tao.minimize, "bqnls"),
    "newton": newton.minimize,
    "spg": spg.minimize,
}
# Up to this condition number a gradient method needs fewer applications than Newton's method.
_WELL_CONDITIONED = 30
# The share by which the errors of one application may shake the control.
_LARGEST_JOLT = 1e-4
# A jolt is a worst case, and one of this many times the goal seldom keeps the bound above that.
_GOALS_A_JOLT = 5
# Its iterations are cheaper than a quasi-Newton method's, but it takes more of them.
_ENOUGH_FOR_SPG = 100
_RESTARTS = 3
_LOOSE_FOR_THE_PAPERS_RULE = 0.01


@dataclass
class Outcome:
    """`iterate` is None if not even the first one was found."""

    optimizer: str
    iterate: Iterate | None = None
    failure: str | None = None
    warnings: list[str] = field(default_factory=list)


class Run:
    """Hands over to Newton's method if another gives up, and finds more digits where needed."""

    def __init__(
        self, problem: ReducedProblem, monitor: Monitor, optimizer: str, tolerance: float
    ) -> None:
        """`tolerance` is the map's, as the user has set it."""
        self._problem, self._monitor, self._automatic = problem, monitor, optimizer == "auto"
        self._outcome = Outcome(chosen_optimizer(problem, optimizer, monitor.max_iterations))
        self._tolerance = tolerance

    def solve(self, start: Start, is_near: bool = False) -> Outcome:
        problem, monitor, outcome = self._problem, self._monitor, self._outcome
        try:
            problem.tighten(self._needed_tolerance())
            outcome.failure = self._optimise(start if is_near else self._warm_or_cold(start))
            if monitor.stop is Stop.NOISE:
                self._judge_noise()
        except ConvergenceError as error:
            outcome.failure = str(error).rstrip(".")
        if monitor.stop is Stop.LIMIT:
            outcome.failure = f"It reached max_iterations = {monitor.iterations}"
        if monitor.stop is Stop.GOAL:
            outcome.iterate = monitor.latest
            self._judge_the_papers_rule()
        else:
            outcome.iterate = monitor.lowest if outcome.failure else monitor.nearest
        return outcome

    def _needed_tolerance(self) -> float:
        problem, monitor = self._problem, self._monitor
        jolt = _LARGEST_JOLT
        if problem.errors.is_direct() and monitor.rule != "paper":
            # Finding out later that the map lacks digits would cost a second set of factors.
            jolt = min(jolt, _GOALS_A_JOLT * monitor.tolerance)
        return jolt * problem.mu / problem.spectrum.usual_gain**2

    def _warm_or_cold(self, start: Start) -> Start:
        """Drop a start that is worse than none: an optimum of 0 would be approached for ever."""
        problem = self._problem
        if start.state is None:
            return start
        cold = problem.cold_start()
        objective = problem.misfit.evaluate(problem.state(cold))[0] + cold.cost(problem.mu)
        return Start() if problem.misfit.evaluate(start.state)[0] > 2 * objective else start

    def _optimise(self, start: Start) -> str | None:
        problem, monitor, outcome = self._problem, self._monitor, self._outcome
        restarts = 0
        while monitor.stop is not Stop.LIMIT:
            failure = OPTIMIZERS[outcome.optimizer](problem, monitor, start)
            if failure and self._hands_over(failure):
                assert monitor.lowest is not None
                outcome.optimizer, start = "newton", Start(state=monitor.lowest.state)
            elif monitor.stop is Stop.NOISE and self._finds_digits() and restarts < _RESTARTS:
                assert monitor.latest is not None
                start, restarts = Start(*start_at(monitor.latest)), restarts + 1
            else:
                return failure
        return None

    def _hands_over(self, failure: str) -> bool:
        optimizer = self._outcome.optimizer
        if optimizer == "newton" or (failure.startswith(tao.USERS_LIMIT) and not self._automatic):
            return False
        if not self._automatic:
            self._outcome.warnings.append(
                f"The optimiser {optimizer} gave up, and Newton's method took over. {failure}."
            )
        return True

    def _finds_digits(self) -> bool:
        """Tighten the operator and drop the errors that have added up, if that can help."""
        problem, iterate = self._problem, self._monitor.latest
        assert iterate is not None
        goal, before = self._monitor.tolerance * iterate.control.norm, problem.errors.tolerance
        if iterate.noise < goal / 2:
            return False
        fresh = problem.errors.adjoints.total(iterate.adjoint)
        if not problem.tighten(0.1 * before * min(1, goal / iterate.noise)):
            iterate.noise = min(iterate.noise, measured_noise(problem, iterate, goal / 10))
            if iterate.bound <= goal:
                self._monitor.stop = Stop.GOAL
                return False
            self._monitor.consider(iterate)
            if iterate.adjoint_error < 3 * fresh:
                return False
            problem.start_afresh()
        return not self._monitor.at_limit

    def _judge_noise(self) -> None:
        iterate, outcome = self._monitor.nearest, self._outcome
        assert iterate is not None
        if self._needs_no_control():
            return
        error = iterate.bound / (iterate.control.norm or iterate.bound)
        cause = (
            f"Rounding limits the bound on the control's relative error to {error:.0e}, where "
            f"{self._monitor.tolerance:.2g} is wanted. A larger mu, or a smaller offset "
            "in the data, leaves more digits"
        )
        if error > STILL_USEFUL:
            outcome.failure = cause
        else:
            outcome.warnings.append(f"{cause}.")

    def _needs_no_control(self) -> bool:
        """If the source alone meets the target, the control is noise, and has no relative error."""
        problem, errors = self._problem, self._problem.errors
        state = problem.map.apply(problem.map.source, 0.0)
        resolution = 2 * self._tolerance * errors.states.norm(state) + 50 * errors.lifting
        return problem.misfit.evaluate(state)[0] <= resolution**2 / 2

    def _judge_the_papers_rule(self) -> None:
        iterate = self._outcome.iterate
        assert iterate is not None
        if (
            iterate.bound
            > max(_LOOSE_FOR_THE_PAPERS_RULE, self._monitor.tolerance) * iterate.control.norm
        ):
            self._outcome.warnings.append(
                "The paper's stopping rule is met, but it depends on the units: the control's "
                f"norm is {iterate.control.norm:.2e}, and its error may be {iterate.bound:.2e}. "
                "Use stopping = 'relative'."
            )


def chosen_optimizer(problem: ReducedProblem, optimizer: str, max_iterations: int) -> str:
    if optimizer != "auto":
        return optimizer
    if not isinstance(problem.space, VectorSpace) or problem.condition > _WELL_CONDITIONED:
        return "newton"
    # A user's options for TAO would be lost on another optimiser.
    is_tuned = problem.options.starting_with("tao_")
    return "bqnls" if is_tuned or max_iterations < _ENOUGH_FOR_SPG else "spg"


def expected_applications(solution_map: SolutionMap, mu: float) -> float:
    return min(12 * (1 + solution_map.spectrum.gain**2 / mu) ** 0.5, 1000)


def start_at(iterate: Iterate) -> tuple[Floats, Floats]:
    """Return the control's cell means, and the state, from which an optimiser would go on."""
    state = iterate.state if iterate.state_guess is None else iterate.state_guess
    return iterate.control.sampling.cell_means(iterate.control.values), state
