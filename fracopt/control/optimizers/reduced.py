"""The objective as a function of the control alone, and how far a control is from the optimum."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.parallel import Comm, anywhere
from fracopt.control.maps.interface import ErrorModel, Preconditioner, SolutionMap
from fracopt.control.misfits.interface import Misfit
from fracopt.control.spaces.interface import ControlSpace, VectorSpace
from fracopt.control.spaces.sampling import Control
from fracopt.linalg.petsc.options import Options

# An adjoint's error at a point is taken to be at most this many times its root mean square.
PEAK = 5


@dataclass
class Iterate:
    """A control with everything that follows from it.

    Attributes:
        optimality: The L² norm of the projected gradient.
        derivatives: The Euclidean norm of the projected derivatives in the control's values.
        distance: A bound of the control's error, if state and adjoint were exact.
        noise: What their errors add to it.
        state_error, adjoint_error: Those errors.
        state_guess: From which Newton's method would go on, if that is not the state.
    """

    control: Control
    state: Floats
    adjoint: Floats
    objective: float
    optimality: float
    derivatives: float
    distance: float
    noise: float = 0.0
    state_error: float = 0.0
    adjoint_error: float = 0.0
    state_guess: Floats | None = None

    @property
    def bound(self) -> float:
        return self.distance + self.noise


@dataclass
class ReducedProblem:
    """Evaluates states, adjoints and the objective, for one μ and one order.

    Attributes:
        allowed_error: In an adjoint. The stopping rule keeps it well below its own goal.
        adjoint_slack: What each adjoint may add to its error, even beyond the operator's tolerance.
        is_rough: Whether the map is a loosened one, whose iterates are no answers.
    """

    map: SolutionMap
    misfit: Misfit
    space: ControlSpace
    mu: float
    options: Options
    is_rough: bool = False

    def __post_init__(self) -> None:
        self.comm, self.spectrum, self.allowed_error = self.map.comm, self.map.spectrum, 0.0
        self.start_afresh()

    @property
    def condition(self) -> float:
        """An upper bound of the reduced Hessian's condition number."""
        return 1 + self.spectrum.gain**2 / self.mu

    def start_afresh(self) -> None:
        """Forget the states and adjoints so far, and so their errors."""
        self.adjoint_slack = 0.0
        self.errors, comm = self.map.errors, self.comm
        load, state = (np.broadcast_to(0.0, a.shape) for a in (self.map.source, self.map.lifting))
        self.states = Follower(comm, self.map.apply, self.errors.states, load, state)
        self.adjoints = Follower(comm, self.map.apply_adjoint, self.errors.adjoints, state, load)

    def preconditioner(self, mu: float) -> Preconditioner | None:
        return self.spectrum.preconditioner(mu) if self.misfit.observes_all else None

    def tighten(self, tolerance: float) -> bool:
        """Start afresh with a more accurate map, and return whether there is one."""
        tighter = self.map.tightened(tolerance)
        if has_gained := tighter.errors.tolerance < self.errors.tolerance:
            self.map = tighter
            self.start_afresh()
        return has_gained

    def loosened(self, error: float) -> ReducedProblem:
        """Return a copy that goes on from here with this relative error in each change."""
        other = copy(self)
        other.map = loose = self.map.loosened(error)
        other.errors = errors = loose.errors
        other.is_rough = True
        other.states = replace(self.states, apply=loose.apply, errors=errors.states)
        other.adjoints = replace(self.adjoints, apply=loose.apply_adjoint, errors=errors.adjoints)
        return other

    def cold_start(self) -> Control:
        """Return the feasible control that is nearest to 0."""
        if isinstance(space := self.space, VectorSpace):
            return space.nearest_to_zero()
        return space.project(space.read(np.zeros_like(self.map.source)), self.mu)

    def state(self, control: Control) -> Floats:
        load = control.sampling.load(control.values)  # which the control need not keep
        load += self.map.source
        return self.states(load, self.allowed_error / self.spectrum.gain)

    def evaluate(self, control: Control) -> Iterate:
        state = self.state(control)
        misfit, derivative = self.misfit.evaluate(state)
        adjoint = self.adjoints(derivative, self.allowed_error, self.adjoint_slack)
        iterate = self.iterate(control, state, adjoint, misfit)
        self.add_noise(iterate, self.states.noise, self.adjoints.noise)
        return iterate

    def iterate(self, control: Control, state: Floats, adjoint: Floats, misfit: float) -> Iterate:
        squares = np.zeros(2)
        for piece, nodal in control.pieces():
            gradient = piece.projected_gradient(piece.sampling.read(adjoint[nodal]), self.mu)
            derivatives = piece.sampling.weights * gradient
            squares += derivatives @ gradient, derivatives @ derivatives
        norm, euclidean = np.sqrt(self.comm.allreduce(squares)).tolist()
        objective = misfit + control.cost(self.mu)
        return Iterate(control, state, adjoint, objective, norm, euclidean, norm / self.mu)

    def add_noise(self, iterate: Iterate, in_state: float, in_adjoint: float) -> None:
        """Work out how far errors in the state and the adjoint can move the optimal control."""
        errors, spectrum, mu = self.errors, self.spectrum, self.mu
        in_state += errors.states.bias(iterate.state) + errors.lifting
        in_state += 2 * ROUNDOFF * errors.states.norm(iterate.state)
        iterate.adjoint_error = in_adjoint = in_adjoint + errors.adjoints.bias(iterate.adjoint)
        iterate.state_error = in_state
        both = np.array([in_adjoint, in_adjoint + spectrum.gain * in_state])
        if self.is_rough:
            iterate.noise = both[1] / mu
            return
        # A control that is firmly at a bound does not feel an error of the adjoint.
        peaks, squares = PEAK * both / (mu * iterate.control.sampling.volume**0.5), np.zeros(3)
        for piece, nodal in iterate.control.pieces():
            sampling, adjoint = piece.sampling, iterate.adjoint[nodal]
            held_by = piece.held_by(sampling.read(adjoint), mu)
            # The mean of a large adjoint that changes sign in a cell has few digits.
            means = sampling.read(np.abs(adjoint))
            held_by[means == 0] = np.inf  # between Dirichlet nodes the adjoint is exact
            means *= held_by == 0
            felt = (*(np.clip(peak - held_by, 0, 1e140) for peak in peaks), means)
            squares += [sampling.weights @ each**2 for each in felt]
        *moved, in_means = np.sqrt(self.comm.allreduce(squares))
        of_adjoint, together = np.minimum(both / mu, moved)
        # A change of the target moves the control by at most 1/(2√μ) times as much.
        through_target = 0.5 / mu**0.5
        if self.misfit.observes_all:
            of_adjoint = min(of_adjoint, through_target * in_adjoint / spectrum.least_gain)
        by_errors = min(together, of_adjoint + through_target * in_state)
        iterate.noise = by_errors + ROUNDOFF * in_means / mu


@dataclass
class Follower:
    """Solves for a sequence of nearby loads by applying the operator to the change alone.

    A small change needs few digits. The errors add up, so it starts afresh before their sum
    could pass the operator's tolerance.

    Attributes:
        load, value: The latest.
        noise: That sum.
        fresh: The error that one application to the whole load would leave.
    """

    comm: Comm
    apply: Callable[[Floats, float], Floats]
    errors: ErrorModel
    load: Floats
    value: Floats
    noise: float = 0.0
    fresh: float = 0.0

    def __call__(self, load: Floats, allowed_error: float, slack: float = 0.0) -> Floats:
        if not anywhere(self.comm, load != self.load):
            return np.require(self.value, requirements="W")
        allowed_error = max(min(allowed_error, 0.3 * self.fresh), slack)
        step, self.load = load - self.load, load
        change = self.apply(step, allowed_error)
        self.noise = np.hypot(self.noise, self.errors.noise(change, allowed_error))
        change += self.value
        self.value = change
        self.fresh = self.errors.noise(self.value, 0.0)
        if self.noise > 3 * (slack + self.fresh + self.errors.bias(self.value)):
            self.value = self.apply(load, 0.0)
            self.fresh = self.noise = self.errors.noise(self.value, 0.0)
        return self.value
