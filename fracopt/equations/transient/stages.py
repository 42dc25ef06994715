"""The equation of one stage of a step: (Lˢ + γ) v + g(offset + v) = load + γ·level."""

from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine import interruption
from fracopt.base.parallel import largest
from fracopt.equations.nonlinear.newton import Newton, NoRoot, Root
from fracopt.equations.nonlinear.resolvent import Resolvent
from fracopt.equations.nonlinear.system import Linearized, Nonlinear, Reaction, System
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.discretization import Discretization
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.linalg.inverse import FractionalInverse
from fracopt.linalg.load_cache import DENSE_SIZE, LoadCache

# How many right-hand sides are cached for one length of step.
_CACHED = 64
# For the caches of all lengths. Two are kept in any case.
_CACHE_BYTES = 2**27
TOO_LONG = "Either it blows up about now, or the step is too long."


@dataclass(frozen=True)
class Stage:
    """Vectors are over all own nodes. The resolvent has γ, and the accuracy that is wanted."""

    resolvent: FractionalInverse
    load: Floats
    level: Floats
    offset: Floats
    t: float = 0.0

    def whole_load(self, discretization: Discretization) -> Floats:
        load = self.load + self.resolvent.shift * discretization.weighted(self.level)
        return load[discretization.free]


class StageSolver(Protocol):
    """`rounding` is the largest relative error that rounding has left in a stage."""

    rounding: float

    def solve(self, stage: Stage, before: Root | None) -> tuple[Floats, Root | None]:
        """Return v, and what the next stage is to get as `before`."""


class NoStage(NoRoot):
    """A stage has no solution near the state before it. A shorter step may have one."""


@dataclass
class LinearStages:
    """For g = 0. `caches` are by the shift, the latest last."""

    equation: StationaryEquation
    rounding: float = 0.0
    caches: dict[float, LoadCache] = field(default_factory=dict)

    def solve(self, stage: Stage, before: Root | None) -> tuple[Floats, None]:
        discretization, resolvent = self.equation.discretization, stage.resolvent
        interruption.check(self.equation.comm)
        modes, load = resolvent.spectrum.modes, stage.whole_load(discretization)
        state = self._solve(resolvent, modes.rest_of_load(load))
        if modes.count:
            gains = resolvent.gains(modes.eigenvalues)
            state = modes.rest_of_state(state) + modes.combine(gains * modes.excited_by(load))
        return discretization.extend(state), None

    def _solve(self, resolvent: FractionalInverse, load: Floats) -> Floats:
        apply, caches = partial(resolvent.apply, beside_modes=True), self.caches
        if resolvent.looseness > resolvent.tolerance:  # what is cached must have all its digits
            return apply(load)
        pencil, cache = resolvent.pencil, caches.pop(resolvent.shift, None)
        if cache is None or cache.tolerance > 2 * resolvent.tolerance:
            rows = pencil.size if pencil.size <= DENSE_SIZE else _CACHED
            cache = None  # its memory is needed
            while len(caches) >= max(_CACHE_BYTES / (16 * rows * pencil.size), 2):
                del caches[next(iter(caches))]
            gain = float(resolvent.gains(np.array(resolvent.spectrum.lowest)))
            cache = LoadCache(pencil, apply, gain, 2 * resolvent.tolerance, _CACHED)
        caches[resolvent.shift] = cache
        state = cache(load)
        self.rounding = max(self.rounding, self.equation.usage.rounding)
        return state


@dataclass
class NewtonStages:
    """Each starts from the one before. If it `is_linearized`, g is g′(offset)·v."""

    equation: StationaryEquation
    term: NonlinearTerm
    is_linearized: bool = False
    rounding: float = 0.0

    def solve(self, stage: Stage, before: Root | None) -> tuple[Floats, Root]:
        discretization, inverse = self.equation.discretization, stage.resolvent
        pencil, tolerance = discretization.pencil, max(inverse.tolerance, inverse.looseness)
        load = stage.whole_load(discretization)
        system = System(discretization, self._reaction(stage), load, inverse.shift, True)
        if before is None and not self.is_linearized:
            level = discretization.weighted(stage.level)[discretization.free]
            pair = Resolvent(inverse).pair(inverse.shift * level)
            before = Root(pair, tolerance * Resolvent(inverse).measure_variation(pair[0]))
        try:
            root = Newton(self.term, inverse.loosened(0.0), tolerance).solve(system, before)
        except NoRoot as error:
            peak = largest(pencil.comm, np.abs(stage.offset + stage.level))
            raise NoStage(
                f"The next step has no solution: {error}. The state has reached {peak:.3g} in "
                f"size. {TOO_LONG}"
                if "not finite" not in str(error)
                else f"In the next step {error}. Guard a root or a logarithm with max(...)."
            ) from None
        if root.error > 2 * tolerance * (size := pencil.norm(root.pair[0])) > 0:
            self.rounding = max(self.rounding, min(root.error / size, 1))
        return discretization.extend(root.pair[0]), root

    def _reaction(self, stage: Stage) -> Reaction:
        discretization = self.equation.discretization
        if self.is_linearized:
            return Linearized(discretization, self.term, self.term.slopes(stage.offset, stage.t))
        return Nonlinear(discretization, self.term, stage.offset, stage.t)


def stages_of(equation: StationaryEquation) -> StageSolver:
    if equation.term is None:
        return LinearStages(equation)
    equation.setup.expect_many_shifts()
    return NewtonStages(equation, equation.term)
