"""A primal-dual interior point method for bounds on the state, with a proximal term.

Each bound at each node has a slack w and a multiplier y, both positive, whose product is led to 0.
Newton's step for them adds a quadratic penalty, with the weight 1/(w/y + 1/ρ), to the problem. The
cap ρ keeps that problem as well conditioned as it can be, and rises only if the bounds need it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import Comm, anywhere, dot, largest, smallest, total
from fracopt.control.maps.rescaled import RescaledMap
from fracopt.control.misfits.interface import Misfit
from fracopt.control.misfits.state_bounds import StateBounds
from fracopt.control.optimizers.reduced import Iterate, ReducedProblem
from fracopt.control.sequential.constraint import Constraint
from fracopt.control.sequential.infeasibility import REACH, is_out_of_reach

# A step aims at this share of the mean product, and leaves at least that of a slack or multiplier.
_CENTRING, _KEPT = 0.1, 0.03
# The first cap over the weight that balances the other costs, and the factor by which it rises.
_FIRST_CAP, _GROWTH = 30, 10
# It rises if a step leaves more than this share of the residual.
_SLOW = 0.3
# Solvers may change a multiplier by this share.
_NOISE = 0.1
# Slacks and multipliers start at this share of their scales, which the first excess gives.
_FIRST = 0.3
_LARGEST_CONDITION = 1e16


class InteriorPoint(Constraint):
    """Its arrays have an entry for each finite bound. It rests until a state passes one.

    `row_weights` are those of a state's rows in an integral, and `of_target` the target's weight.
    """

    def __init__(
        self, bounds: StateBounds, row_weights: Floats, of_target: float, tolerance: float
    ) -> None:
        self._bounds, self._comm = bounds, bounds.discretization.comm
        self._of_target, self._tolerance = of_target, tolerance
        limits, count = np.array([-bounds.lower, bounds.upper]), bounds.upper.shape[1]
        side, row, node = np.nonzero(np.isfinite(limits))
        self._signs, self._limits = 2.0 * side - 1, limits[side, row, node]
        self._entries, self._size = count * bounds.rows[row] + node, count * len(row_weights)
        self._weights = bounds.lengths[row] * bounds.discretization.lumped[node]
        self._volume = total(self._comm, self._weights)
        self._heavier = float((bounds.lengths / row_weights[bounds.rows]).max())
        self._multipliers, self._slacks = np.zeros(len(node)), np.ones(len(node))
        self._penalty: _Penalty | None = None
        self._cap = self._aim = self._natural = self._cost = self._first_excess = 0.0
        self._residual = math.inf

    def added_to(self, problem: ReducedProblem) -> ReducedProblem:
        if (penalty := self._penalty) is None:
            return problem
        levels = penalty.levels - problem.map.lifting[self._entries]
        misfit = _Penalized(problem.misfit, replace(penalty, levels=levels))
        heaviest = largest(self._comm, self._sum_at_nodes(self._stiffness))
        rescaled = RescaledMap(problem.map, (1 + self._heavier * heaviest) ** 0.5)
        return replace(problem, map=rescaled, misfit=misfit)

    def penalty_at(self, state: Floats) -> float:
        return self._penalty.value(state) if self._penalty else 0.0

    def guess_from(self, guess: Floats) -> Floats:
        lack = self._sum_at_nodes(self._signs * (self._multipliers - self._pulls(guess)))
        return guess + lack / (self._natural + self._sum_at_nodes(self._stiffness))

    def allowed_errors(self, mu: float) -> tuple[float, float]:
        if self._penalty is None:
            return math.inf, math.inf
        allowed = _NOISE * (self._aim * self._volume) ** 0.5
        return allowed / mu**0.5, allowed / self._cap**0.5

    def is_met(self, state: Floats, tolerance: float) -> bool:
        """The control's error is between the products' integral and the root of that."""
        comm, allowed = self._comm, self._allowed_excess(state, tolerance)
        if largest(comm, self._excess(state)) > allowed:
            return False
        if self._penalty is None:
            return True
        pulls = self._multipliers * self._weights
        gap = dot(comm, pulls, np.minimum(self._slacks, np.abs(self._excess(state)) + allowed))
        least = self._natural * self._volume * allowed**2
        return self._residual <= allowed and gap <= max(tolerance**1.5 * self._cost, least)

    def is_kept(self, state: Floats, tolerance: float) -> bool:
        return largest(self._comm, self._excess(state)) <= tolerance * self._first_excess

    def update(
        self, predicted: Floats, state: Floats, problem: ReducedProblem, iterate: Iterate
    ) -> bool:
        self._cost, tolerance = problem.mu * iterate.control.norm**2, self._tolerance / 2
        if self._penalty is None:
            if self.is_met(state, tolerance):
                return False
            self._begin(self._excess(state), problem)
            return True
        if self.is_met(predicted, tolerance) or self._is_mispredicted(predicted, state):
            return False
        y, w, pulls = self._multipliers, self._slacks, self._pulls(predicted)
        self._slacks = np.maximum((self._aim - w * (pulls - y)) / y, _KEPT * w)
        self._multipliers = np.maximum(pulls, _KEPT * y)
        before, self._residual = self._residual, largest(self._comm, np.abs(pulls - y)) / self._cap
        if self._residual > max(_SLOW * before, self._allowed_excess(predicted, tolerance)):
            self._refuse_infeasible(predicted, problem, iterate)
            self._cap *= _GROWTH
        self._aim_lower()
        return True

    def fields(self, state: Floats) -> Callable[[float], dict[str, Floats]]:
        bounds, pulls = self._bounds, np.zeros(len(self._slacks))
        if self._penalty is not None:  # where a bound does not act, the barrier alone pulls
            pulls = np.maximum(self._pulls(state), 0) * (self._stiffness > self._natural)
        rows, discretization = (
            bounds.bounded(self._sum_at_nodes(self._signs * pulls)),
            bounds.discretization,
        )

        def at(t: float) -> dict[str, Floats]:
            load = discretization.lumped * rows[np.abs(bounds.times - t).argmin()]
            return {"state_multiplier": discretization.projected(load)}

        return at

    def _is_mispredicted(self, predicted: Floats, state: Floats) -> bool:
        """Then the equation's linearisation must catch up, before the slacks shrink further."""
        y, misses = self._multipliers, np.abs(self._excess(state) - self._excess(predicted))
        return (
            dot(self._comm, self._weights * y, _NOISE * misses - self._slacks - y / self._cap) > 0
        )

    def _begin(self, excess: Floats, problem: ReducedProblem) -> None:
        most = self._first_excess = largest(self._comm, excess)
        self._natural = self._of_target + problem.mu / problem.spectrum.usual_gain**2
        self._cap = _FIRST_CAP * self._natural
        self._slacks = np.maximum(-excess, 0) + _FIRST * most
        self._multipliers = _FIRST * self._natural * most**2 / self._slacks
        self._aim_lower()

    def _aim_lower(self) -> None:
        y, w = self._multipliers, self._slacks
        self._aim = _CENTRING * dot(self._comm, self._weights * y, w) / self._volume
        stiffness = self._stiffness
        levels = self._signs * (self._limits - self._aim / y - y / stiffness)
        self._penalty = _Penalty(self._comm, self._entries, self._weights * stiffness, levels)

    def _refuse_infeasible(self, state: Floats, problem: ReducedProblem, iterate: Iterate) -> None:
        excess, pull = np.maximum(self._excess(state), 0), np.zeros(len(iterate.state))
        if not anywhere(self._comm, excess):
            return
        pull[: self._size] = self._sum_at_nodes(self._signs * self._weights * excess)
        size = dot(self._comm, self._weights * excess, excess) ** 0.5
        most, place = self._bounds.worst(self._bounds.bounded(self._sum_at_nodes(excess)))
        if is_out_of_reach(problem, iterate.control, pull, size):
            raise ConvergenceError(
                "The bounds on the state are infeasible: no control meets them that is allowed, "
                f"and less than {REACH:,} times as large as this one. It misses them by "
                f"{most:.3g}, at {place}"
            )
        if problem.condition * self._cap > _LARGEST_CONDITION:
            raise ConvergenceError(
                f"The state still misses its bounds by {most:.3g}, at {place}, and rounding allows "
                "no larger penalty. They may be infeasible"
            )

    @property
    def _stiffness(self) -> Floats:
        return 1 / (self._slacks / self._multipliers + 1 / self._cap)

    def _pulls(self, state: Floats) -> Floats:
        """Return the multipliers that the penalty gives at a state, whatever their sign."""
        y = self._multipliers
        return y + self._stiffness * (self._excess(state) + self._aim / y)

    def _excess(self, state: Floats) -> Floats:
        return self._signs * state[self._entries] - self._limits

    def _allowed_excess(self, state: Floats, tolerance: float) -> float:
        """It is relative to the state's range, or for a flat state to the first excess."""
        high, low = largest(self._comm, state), smallest(self._comm, state)
        return tolerance * max(high - low, 1e-3 * self._first_excess) + 1e-14 * max(high, -low)

    def _sum_at_nodes(self, values: Floats) -> Floats:
        return np.bincount(self._entries, values, self._size).astype(float)


@dataclass(frozen=True)
class _Penalty:
    """½ Σ weight·(state − level)², over some entries of the state."""

    comm: Comm
    entries: Indices
    weights: Floats
    levels: Floats

    def value(self, state: Floats) -> float:
        return dot(self.comm, self.weights, (state[self.entries] - self.levels) ** 2) / 2

    def load(self, state: Floats, levels: Floats | float) -> Floats:
        return np.bincount(self.entries, self.weights * (state[self.entries] - levels), len(state))


@dataclass(frozen=True)
class _Penalized:
    """A `Misfit`."""

    inner: Misfit
    penalty: _Penalty
    observes_all = False

    def evaluate(self, state: Floats) -> tuple[float, Floats]:
        (value, load), penalty = self.inner.evaluate(state), self.penalty
        return value + penalty.value(state), load + penalty.load(state, penalty.levels)

    def observe(self, state: Floats) -> Floats:
        return self.inner.observe(state) + self.penalty.load(state, 0.0)
