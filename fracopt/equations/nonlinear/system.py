"""The equation (Lˢ + shift) v + g(offset + v) = load for v on the free nodes, and its residual."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

from fracopt.base.arrays import Floats
from fracopt.equations.nonlinear.krylov import residual_norm
from fracopt.fem.discretization import Discretization
from fracopt.fem.nonlinear.term import NonlinearTerm


class Reaction(Protocol):
    """The term g as a function of v: the nonlinear one, or a linearisation of it."""

    @property
    def is_linear(self) -> bool: ...

    def load(self, state: Floats) -> Floats: ...

    def slopes(self, state: Floats) -> Floats: ...

    def has_pole_between(self, start: Floats, end: Floats) -> bool: ...

    def argument(self, state: Floats) -> Floats:
        """Return what g is a function of, at all own nodes."""


@dataclass(frozen=True)
class Nonlinear:
    """`offset` is over all own nodes, and has the walls' data."""

    discretization: Discretization
    term: NonlinearTerm
    offset: Floats
    t: float
    is_linear = False

    def load(self, state: Floats) -> Floats:
        return self.term.load(self.argument(state), self.t)

    def slopes(self, state: Floats) -> Floats:
        return self.term.slopes(self.argument(state), self.t)

    def has_pole_between(self, start: Floats, end: Floats) -> bool:
        return self.term.has_pole_between(self.argument(start), self.argument(end), self.t)

    def argument(self, state: Floats) -> Floats:
        return self.offset + self.discretization.extend(state)


@dataclass(frozen=True)
class Linearized:
    discretization: Discretization
    term: NonlinearTerm
    fixed_slopes: Floats
    is_linear = True

    def load(self, state: Floats) -> Floats:
        return self.term.linear_load(self.fixed_slopes, self.argument(state))

    def slopes(self, state: Floats) -> Floats:
        return self.fixed_slopes

    def has_pole_between(self, start: Floats, end: Floats) -> bool:
        return False

    def argument(self, state: Floats) -> Floats:
        return self.discretization.extend(state)


@dataclass(frozen=True)
class Trial:
    """A pair with its residual, whose `norm` is not finite outside the domain of g."""

    pair: Floats
    residual: Floats
    norm: float


@dataclass(frozen=True)
class System:
    """A stage in time `must_be_stable`: a solution with an indefinite linearisation is spurious."""

    discretization: Discretization
    reaction: Reaction
    load: Floats
    shift: float = 0.0
    must_be_stable: bool = False

    def at(self, pair: Floats) -> Trial:
        pencil, (state, power) = self.discretization.pencil, pair
        residual = self.load - power - self.shift * pencil.mass_times(state)
        residual -= self.reaction.load(state)
        return Trial(pair, residual, residual_norm(pencil, residual))

    def after(self, now: Trial, change: Floats) -> Trial:
        """Beyond a pole counts as outside the domain: solutions there are of no use."""
        trial = self.at(now.pair + change)
        is_beyond = self.reaction.has_pole_between(now.pair[0], trial.pair[0])
        return replace(trial, norm=math.inf) if is_beyond else trial
