"""Advances the equation in time on one mesh. Vectors are over a rank's own nodes."""

from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere, one_blas_thread
from fracopt.equations.nonlinear.newton import Root
from fracopt.equations.nonlinear.resolvent import Resolvent
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.dense_stages import linearized_stages
from fracopt.equations.transient.forcing import Forcing
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.stages import Stage, StageSolver, stages_of
from fracopt.linalg.inverse import FractionalInverse
from fracopt.linalg.load_cache import DENSE_SIZE, LoadCache
from fracopt.rules.kernel import Kernel
from fracopt.rules.stepping import Scheme, scheme_of

# How many right-hand sides are cached for the walls' data.
_CACHED_WALLS = 8


@dataclass
class Moment:
    """All that the next step needs. The memory has a row for each term of the kernel.

    `root` is where Newton's method starts. It only saves time, and no checkpoint keeps it.
    """

    t: float
    state: Floats
    initial: Floats
    memory: Floats
    kernel: Kernel
    root: Root | None = None

    def copy(self) -> Moment:
        return replace(self, memory=self.memory.copy())


@dataclass
class _Shared:
    """What the views of a stepper have in common.

    Attributes:
        base: The lifting at t = 0. Counting from it keeps an offset out of the solves.
    """

    stages: StageSolver
    linearized: StageSolver | None = None
    base: Floats | None = None
    walls: LoadCache | None = None


class TimeStepper:
    """Takes steps of any length, by the grid's method. Another tolerance is another view.

    Attributes:
        inverse: With the tolerance and the looseness of one application.
        amplification: By how much the error of one application can grow over the grid.
    """

    def __init__(
        self, equation: StationaryEquation, forcing: Forcing, grid: TimeGrid, kernel: Kernel
    ) -> None:
        self.equation, self.grid, self.kernel, self._forcing = equation, grid, kernel, forcing
        self.inverse, self._discretization = equation.inverse, equation.discretization
        lengths, counts = np.unique(grid.lengths, return_counts=True)
        self._shifts = np.array([self.scheme(length).shift for length in lengths])
        self.amplification = 1 + counts * lengths @ self._shifts * grid.end ** (kernel.order - 1)
        self._shared = _Shared(stages_of(equation))
        self._resolvents: dict[float, FractionalInverse] = {}
        if len(lengths) > 1:
            equation.setup.expect_many_shifts()

    @property
    def tolerance(self) -> float:
        """The relative error that the solves leave in the whole run."""
        return self.inverse.tolerance * self.amplification

    @property
    def is_forced(self) -> bool:
        """Whether the state may be other than 0. Collective."""
        forcing, walls = self._forcing, self._discretization.boundary_values
        has_source = not forcing.source.is_zero or forcing.walls is not None
        has_data = forcing.initial.any() or walls.any()
        has_data |= self._discretization.boundary.has_data
        return has_source or anywhere(self.equation.comm, has_data)

    @property
    def rounding(self) -> float:
        return self._shared.stages.rounding

    def scheme(self, length: float) -> Scheme:
        return scheme_of(self.kernel, self.grid.method, float(length))

    def using(self, inverse: FractionalInverse) -> TimeStepper:
        view = copy(self)
        vars(view).update(inverse=inverse, _resolvents={})
        return view

    def tightened(self, tolerance: float) -> TimeStepper:
        """Go as near this tolerance, for the whole run, as rules can be found for."""
        each = tolerance / self.amplification
        reached = [
            replace(self.inverse, shift=shift).tightened(each).tolerance for shift in self._shifts
        ]
        return self.using(replace(self.inverse, tolerance=max(reached)))

    def loosened(self, error: float) -> TimeStepper:
        return self.using(self.inverse.loosened(error / self.amplification))

    def saving(self, error: float) -> float:
        """Estimate how many times cheaper the steps are if the run may have this error."""
        # Loose rules for several lengths would need too many factors.
        pays = self.inverse.pencil.size > DENSE_SIZE and len(self._shifts) == 1
        return self.inverse.saving(error / self.amplification) if pays else 1.0

    def measure_variation(self, state: Floats) -> float:
        """Return the norm without the lifting and the levels, which the solves' errors follow."""
        free_values = (state - self._base)[self._discretization.free]
        return Resolvent(self.inverse).measure_variation(free_values)

    def measure_missed_term(self, begin: float, end: float) -> float:
        """Return the fraction of the nonlinear term's variation in t that a step would not see."""
        signals = self._forcing.term_signals
        return max((signal.measure_missed(begin, end, self.grid) for signal in signals), default=0)

    def first(self) -> Moment:
        discretization, base = self._discretization, self._base
        rest = (self._forcing.initial - discretization.weighted(base))[discretization.free]
        initial = base + discretization.extend(discretization.pencil.mass_solve(rest))
        return Moment(0.0, initial, initial, self._no_memory(), self.kernel)

    def advance(
        self, moment: Moment, end: float, length: float, control: Floats | float = 0.0
    ) -> Floats:
        """Take a step, and return its stages. If that fails, the moment stays as it was.

        `control` is a further load, which is constant on the step.
        """
        scheme, base, root = self.scheme(length), self._base, moment.root
        resolvent, times = self._resolvent(scheme.shift), self.grid.stages_between(moment.t, end)
        loads, walls = (
            self._forcing.source.stages(moment.t, end, self.grid),
            self._walls(moment.t, end),
        )

        def solve(number: int, level: Floats) -> Floats:
            nonlocal root
            lifted, inflow = walls[number]
            load, offset = loads[number] + (inflow + control), base + lifted
            stage = Stage(resolvent, load, level - lifted, offset, times[number])
            state, root = self._shared.stages.solve(stage, root)
            return lifted + state

        initial, memory = moment.initial - base, moment.memory
        if self.kernel.order == 1:
            # As the initial value plus a change, a state that decays would lose its digits.
            initial, memory = moment.state - base, self._no_memory()
        with one_blas_thread(self.equation.comm):
            stages = base + scheme.advance(initial, memory, solve)
        moment.t, moment.state, moment.root = end, stages[-1], root
        return stages

    def responses(self, lengths: Floats, loads: Iterable[Any]) -> Iterator[Floats]:
        """Yield the stages for each step's loads, with no initial value or walls' data.

        The equation must be linear.
        """
        memory = self._no_memory()

        def solve(shift: float, of_step: Floats, number: int, level: Floats) -> Floats:
            stage = Stage(self._resolvent(shift), of_step[number], level, self._base)
            return self._shared.stages.solve(stage, None)[0]

        for scheme, of_step in zip(map(self.scheme, lengths), loads, strict=True):
            yield scheme.advance(0.0, memory, partial(solve, scheme.shift, of_step))

    def linear_responses(
        self, states: Floats, loads: Floats, transposed: bool = False
    ) -> Iterator[tuple[int, Floats]]:
        """Yield each step's number and stages, for the equation linearised at a run's `states`.

        Those, and the `loads`, have a row for each stage of each step. The transpose runs back.
        """
        grid, memory, root = self.grid, self._no_memory(), None
        solver = self._shared.linearized = self._shared.linearized or linearized_stages(
            self.equation
        )

        def solve(step: int, number: int, level: Floats) -> Floats:
            nonlocal root
            resolvent = self._resolvent(self.scheme(grid.lengths[step]).shift)
            t = grid.stage_times(step)[number]
            stage = Stage(resolvent, loads[step][number], level, states[step][number], t)
            state, root = solver.solve(stage, root)
            return state

        for step in reversed(range(grid.steps)) if transposed else range(grid.steps):
            scheme = self.scheme(grid.lengths[step])
            sweep = scheme.transposed if transposed else partial(scheme.advance, 0.0)
            yield step, sweep(memory, partial(solve, step))

    def _no_memory(self) -> Floats:
        return np.zeros((len(self.kernel.rule.shifts), len(self._forcing.initial)))

    @property
    def _base(self) -> Floats:
        if self._shared.base is None:
            self._shared.base = self.equation.using(self.inverse).lifting()
        return self._shared.base

    def _resolvent(self, shift: float) -> FractionalInverse:
        if shift not in self._resolvents:
            usual = replace(self.equation.inverse, shift=shift, looseness=self.inverse.looseness)
            self._resolvents[shift] = usual.tightened(self.inverse.tolerance)
        return self._resolvents[shift]

    def _walls(self, begin: float, end: float) -> list[tuple[Floats | float, Floats | float]]:
        """Return, for each stage, what the lifting has gained since t = 0, and the net inflow."""
        inflow = self.equation.inflow
        if self._forcing.walls is None:
            return [(0.0, inflow(self._discretization.wall_load))] * len(self.grid.method.nodes)
        stages = zip(*self._forcing.walls.stages(begin, end, self.grid), strict=True)
        return [
            (self._lifted(values, load) - self._base, inflow(load) + inflow_change)
            for values, load, inflow_change in stages
        ]

    def _lifted(self, values: Floats, wall_load: Floats) -> Floats:
        discretization, inverse, shared = self._discretization, self.inverse, self._shared
        start, load = discretization.split_lifting(values, wall_load)
        if load is None:
            return start
        if shared.walls is None:
            solve, gain = partial(inverse.solve, to_rounding=False), 1 / inverse.spectrum.lowest
            shared.walls = LoadCache(inverse.pencil, solve, gain, inverse.tolerance, _CACHED_WALLS)
        load = load[discretization.free]
        return start + discretization.extend(shared.walls(load) + inverse.solve_in_modes(load))
