"""The data of the equation in time, as the stages of a step take it.

A stage's value alone would miss a pulse that is shorter than the step. So the last stage has the
value at the end, which the stiff modes follow, and the others are moved to give the step's mean.
"""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula
from fracopt.base.parallel import largest, total
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.events import Events, events_of, events_of_term, joined
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.separation import products
from fracopt.equations.transient.signals import Signal, create_factor_signals, replace_non_finite
from fracopt.equations.transient.step_mean import StepMean
from fracopt.fem.fields.field import Field
from fracopt.fem.walls.boundary import Boundary

# The constant state at which the dependence of the nonlinear term on t is examined.
_TEST_STATE = 0.7371


def events_on_cells(field: Field, end: float) -> Events:
    cells = field.cells
    chosen = cells.owned if field.opaque else cells.owned[:0]
    return events_of(field, chosen, cells.points(chosen, cells.centre)[:, :, 0], end)


class Forcing:
    """The source, the walls' data and the initial value. Building it checks them.

    Attributes:
        initial: The load of the initial value.
        walls: None, unless the walls' data change.
        signals: The source and the boundary data, if they depend on t.
        term_events, term_signals: Those of the nonlinear term.
    """

    def __init__(
        self, equation: StationaryEquation, source: Field, initial: Field, grid: TimeGrid
    ) -> None:
        boundary = equation.discretization.moving_boundary
        self.source = Source(equation, source, grid)
        self.walls = Walls(boundary, equation, grid.end) if boundary else None
        equation.discretization.boundary.validate_transient_flux(equation.s)
        equation.inflow(equation.discretization.wall_load)  # which checks it
        self.initial = equation.discretization.load(initial)
        self.signals = self.source.signals + (self.walls.signals if self.walls else [])
        self.term_signals = _create_term_signals(equation, grid.end)
        self.term_events = joined(signal.events for signal in self.term_signals)
        self.events = joined(signal.events for signal in self.signals + self.term_signals)


class Source:
    """Assembling takes as long as a step does, so shapes that only grow and fade are kept."""

    def __init__(self, equation: StationaryEquation, field: Field, grid: TimeGrid) -> None:
        self._field, self._load, comm = field, equation.discretization.load, equation.comm
        self._steady = self._load(field.at(grid.stage_times(0)[0]))  # which checks it
        self.events, self.is_zero = events_on_cells(field, grid.end), field.constant == 0
        terms = (field.uses_t and field.formula and products(field.formula)) or []
        self._factors = [Formula(factor, field.name, ["t"]) for factor, _ in terms]
        self._shapes = np.array(
            [self._load(equation.field(shape, field.name)) for _, shape in terms]
        )
        sizes = np.array([largest(comm, np.abs(shape)) for shape in self._shapes])

        def norm(values: Floats) -> float:
            return float(sizes @ np.abs(values)) if terms else largest(comm, np.abs(values))

        self._at = (
            _factors_at(field, self._factors, self._load) if terms else _load_at(field, self._load)
        )
        self._mean = StepMean(self._at, norm, self.events.landmarks)
        self.signals = [Signal(self._at, norm, self.events, grid.end)] if field.uses_t else []

    def stages(self, begin: float, end: float, grid: TimeGrid) -> Floats:
        """Return a load for each stage."""
        weights = grid.method.weights
        if not self._field.uses_t:
            return np.broadcast_to(self._steady, (len(weights), len(self._steady)))
        mean, last = self._mean(begin, end, grid.accuracy)
        # A single inner stage is fixed by the mean alone.
        values = [mean] if len(weights) == 2 else _inner_values(self._at, begin, end, grid)
        stages = np.array([*values, last])
        stages[:-1] += _lack(stages, mean, weights)
        return stages @ self._shapes if self._factors else stages


class Walls:
    """Smooth Dirichlet values are each stage's own, so that it meets the condition exactly.

    A flux or an inflow always has the step's mean, so that all of it arrives.
    """

    def __init__(self, boundary: Boundary, equation: StationaryEquation, end: float) -> None:
        comm, self._first = equation.comm, (boundary.values, boundary.load, 0.0)
        self._norm = lambda values: largest(comm, np.abs(values))
        self._changes: list[Callable[[float], Floats]] = [
            lambda t: boundary.values_at(t) - boundary.values,
            lambda t: boundary.load_at(t) - boundary.load,
            lambda t: boundary.assemble_inflow(t) - boundary.inflow,
        ]
        self.events = joined(events_of(*each, end) for each in boundary.data_at_nodes())
        self._means = [StepMean(each, self._norm, self.events.landmarks) for each in self._changes]
        self.signals = [Signal(change, self._norm, self.events, end) for change in self._changes]

    def stages(self, begin: float, end: float, grid: TimeGrid) -> list[Floats]:
        """Return the Dirichlet values, the lifted load and the inflow's change, a row a stage."""
        found: list[Floats] = []
        for first, change, step_mean in zip(self._first, self._changes, self._means, strict=True):
            mean, last = step_mean(begin, end, grid.accuracy)
            stages = np.array([*_inner_values(change, begin, end, grid), last])
            lack = _lack(stages, mean, grid.method.weights)
            is_flux = bool(found)
            if is_flux or self._norm(lack) > self._norm(np.ptp(stages, axis=0)) / 4:
                stages[:-1] += lack
            found.append(first + stages)
        return found


def _create_term_signals(equation: StationaryEquation, end: float) -> list[Signal]:
    if (term := equation.term) is None or not term.formula.uses_t:
        return []
    events = events_of_term(equation.domain.cells, term.formula, equation.s, end)
    state = np.full(equation.domain.nodes.count, _TEST_STATE)
    load = Signal(
        lambda t: replace_non_finite(term.load(state, t)),
        lambda values: total(equation.comm, np.abs(values)),
        events,
        end,
    )
    return [load, *create_factor_signals(term.formula, equation.s, events, end)]


def _load_at(field: Field, load: Callable[[Field], Floats]) -> Callable[[float], Floats]:
    return lambda t: load(field.at(t))


def _factors_at(
    field: Field, factors: list[Formula], load: Callable[[Field], Floats]
) -> Callable[[float], Floats]:
    def at(t: float) -> Floats:
        values = np.concatenate([factor(np.zeros((3, 1)), field.s, t) for factor in factors])
        if not np.isfinite(values).all():
            load(field.at(t))  # which says where
            raise InputError(f"A term of {field.name} is not finite at t = {t:g}.")
        return values

    return at


def _inner_values(
    function: Callable[[float], Floats], begin: float, end: float, grid: TimeGrid
) -> list[Floats]:
    return [function(begin + node * (end - begin)) for node in grid.method.nodes[:-1]]


def _lack(stages: Floats, mean: Floats, weights: Floats) -> Floats:
    """Return what each stage but the last must gain, for the method's rule to give the mean."""
    return (mean - weights @ stages) / (1 - weights[-1])
