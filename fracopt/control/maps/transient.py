"""The solution map of the equation in time.

A state has a row for t = 0, and then one for each stage of each step. A load or an adjoint has a
row a step, on which the control is constant. Both are flat.
"""

from collections.abc import Callable
from copy import copy
from functools import cached_property, partial

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.progress import track
from fracopt.control.maps.interface import ErrorModel, MapErrors, MapSpectrum
from fracopt.control.maps.row_norm import RowNorm
from fracopt.equations.transient.low_rank import LowRankSweeps, Responses, scalar_responses
from fracopt.equations.transient.stepper import TimeStepper
from fracopt.linalg.load_cache import DENSE_SIZE
from fracopt.rules.stepping import SDIRK2, adjoint_loads

# The state without a control is solved for once, so it can have digits to spare.
_LIFTING_TOLERANCE = 1e-10
# How many times cheaper loose steps must be, since their rule needs factors of its own.
_PAYS = 1.5
# The search for a low rank grows with the square of the steps.
_LOW_RANK_STEPS, _LOW_RANK_ERROR = range(16, 1001), 1e-3
_Sweep = Callable[[Floats, Responses, Floats], Floats]


class TransientMap:
    """A `SolutionMap`, whose lifting is the whole state without a control.

    `weights` are those of a state's rows in its norm.
    """

    def __init__(self, stepper: TimeStepper, weights: Floats) -> None:
        equation, grid = stepper.equation, stepper.grid
        self.comm, self._weights, self._nodes = equation.comm, weights, equation.domain.nodes.count
        self._steps, self._lengths = grid.steps, grid.lengths
        self.source = np.broadcast_to(0.0, grid.steps * self._nodes)
        equation.setup.expect(40 * grid.steps)
        if stepper.is_forced:
            stepper = stepper.tightened(min(equation.settings.tolerance, _LIFTING_TOLERANCE))
            self.lifting, self._in_lifting = _lifting(stepper, weights)
        else:
            stepper = stepper.tightened(equation.settings.tolerance)
            self.lifting, self._in_lifting = np.broadcast_to(0.0, len(weights) * self._nodes), 0.0
        self.spectrum = MapSpectrum(gain := _gain(stepper, weights), gain)
        self._stepper, self.errors = stepper, self._errors_of(stepper)
        self._low_rank: LowRankSweeps | None = None

    @cached_property
    def lumped(self) -> Floats:
        return np.outer(self._lengths, self._stepper.equation.discretization.lumped).ravel()

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        return self._swept(_forwards, load, self._lengths, allowed_error)

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats:
        return self._swept(_backwards, load, self._weights, allowed_error)

    def tightened(self, tolerance: float) -> TransientMap:
        return self._using(self._stepper.tightened(tolerance), None)

    def loosened(self, error: float) -> TransientMap:
        low_rank = LowRankSweeps(self._stepper, error) if self._low_rank_saving(error) else None
        return self._using(self._stepper.loosened(error), low_rank)

    def _swept(self, sweep: _Sweep, load: Floats, weights: Floats, allowed_error: float) -> Floats:
        """`weights` are those of the rows in the norm that the load is dual to."""
        rows = load.reshape(len(weights), self._nodes)
        if self._low_rank is not None:
            return self._low_rank(partial(sweep, self._lengths), rows).ravel()
        stepper = self._stepper_for(rows, weights, allowed_error)
        return sweep(self._lengths, stepper.responses, rows).ravel()

    def _low_rank_saving(self, error: float) -> float:
        """Return 0 where it is too inaccurate, or where the steps themselves cost less."""
        fits = self._steps in _LOW_RANK_STEPS and self._stepper.inverse.pencil.size > DENSE_SIZE
        return min(self._steps / 4, 10) if fits and error >= _LOW_RANK_ERROR else 0.0

    def _stepper_for(self, loads: Floats, weights: Floats, allowed_error: float) -> TimeStepper:
        """A small load needs few digits."""
        stepper, pencil = self._stepper, self._stepper.equation.discretization.pencil
        if not allowed_error or stepper.inverse.looseness:
            return stepper
        size = pencil.lumping_ratio**0.5 * _norm(stepper, weights).dual(loads)
        error = min(allowed_error / (self.spectrum.gain * size), 0.1) if size else 0.0
        return stepper.loosened(error) if error and stepper.saving(error) > _PAYS else stepper

    def _using(self, stepper: TimeStepper, low_rank: LowRankSweeps | None) -> TransientMap:
        view = copy(self)
        vars(view).update(_stepper=stepper, _low_rank=low_rank, errors=self._errors_of(stepper))
        return view

    def _errors_of(self, stepper: TimeStepper) -> MapErrors:
        states = _error_model(stepper, self._weights)
        adjoints = _error_model(stepper, self._lengths)

        def saving(error: float) -> float:
            return max(stepper.saving(error), self._low_rank_saving(error))

        return MapErrors(stepper.tolerance, self._in_lifting, states, adjoints, saving)


def _forwards(lengths: Floats, responses: Responses, loads: Floats) -> Floats:
    pairs = ([loads[n] / lengths[n]] * 2 for n in track(range(len(lengths)), "steps"))
    state = np.zeros((2 * len(lengths) + 1, loads.shape[1]))
    for step, stages in enumerate(responses(lengths, pairs)):
        state[2 * step + 1 : 2 * step + 3] = stages
    return state


def _backwards(lengths: Floats, responses: Responses, loads: Floats) -> Floats:
    steps, size = len(lengths), loads.shape[1]
    pulls, lengths = loads[1:].reshape(steps, 2, size)[::-1], lengths[::-1]
    pairs = (adjoint_loads(pulls[n]) / lengths[n] for n in track(range(steps), "steps back"))
    adjoint = np.empty((steps, size))
    for step, stages in enumerate(responses(lengths, pairs), 1):
        adjoint[-step] = SDIRK2.weights @ stages
    return adjoint


def _lifting(stepper: TimeStepper, weights: Floats) -> tuple[Floats, float]:
    """Return the state without a control, and its error."""
    grid, moment = stepper.grid, stepper.first()
    rows = np.zeros((len(weights), len(moment.state)))
    rows[0] = moment.state
    for n in track(range(grid.steps), "steps"):
        rows[2 * n + 1 : 2 * n + 3] = stepper.advance(moment, grid.times[n + 1], grid.lengths[n])
    norm = _norm(stepper, weights)
    variation = float(weights @ np.square([*map(stepper.measure_variation, rows)])) ** 0.5
    rounding = 2 * norm(rows) + grid.steps * norm(rows - stepper.equation.lifting())
    return rows.ravel(), stepper.tolerance * variation + ROUNDOFF * rounding


def _norm(stepper: TimeStepper, weights: Floats) -> RowNorm:
    return RowNorm(stepper.equation.comm, weights, stepper.equation.discretization.lumped)


def _error_model(stepper: TimeStepper, weights: Floats) -> ErrorModel:
    relative = max(stepper.tolerance / 2, stepper.inverse.looseness * stepper.amplification)
    norm = _norm(stepper, weights)
    return ErrorModel(
        norm,
        lambda response, allowed: max(max(relative, stepper.rounding) * norm(response), allowed),
        lambda response: stepper.tolerance / 2 * norm(response),
    )


def _gain(stepper: TimeStepper, weights: Floats) -> float:
    """Bound the norm by the adjoints that single eigenvalues have for a pull at the end."""
    inverse, lengths = stepper.inverse, stepper.grid.lengths[::-1]
    spectrum = inverse.spectrum
    rest = np.geomspace(spectrum.lowest, max(inverse.pencil.highest, spectrum.lowest), 30)
    eigenvalues, sums, squares = np.r_[spectrum.modes.eigenvalues, rest], 0.0, 0.0
    pull = adjoint_loads(np.array([0, 1 / lengths[0]]))
    pulls = (pull * (step == 0) for step in range(len(lengths)))
    responses = scalar_responses(stepper, eigenvalues)(lengths, pulls)
    for length, stages in zip(lengths, responses, strict=True):
        adjoint = np.abs(SDIRK2.weights @ stages)
        sums, squares = sums + length * adjoint, squares + length * adjoint**2
    running = weights[-2] / (lengths[0] * SDIRK2.weights[0])
    final = max(weights[-1] - running * lengths[0] * SDIRK2.weights[1], 0)
    return float(np.sqrt(running * sums**2 + final * squares).max())
