"""The stationary equation at a solution: how a change moves the state, and the transpose of that.

The state is a lifting w, with A w = the walls' load, plus v = R b. Here R is the resolvent, and b
the source's load less the shift times w and the nonlinear term.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import anywhere, dot, total
from fracopt.equations.nonlinear.newton import Newton, NoRoot
from fracopt.equations.nonlinear.system import Linearized, System
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.change import Change, as_columns
from fracopt.linalg.expansion import Expansion


class LinearizedEquation:
    """`load` is the source's, and `state` the solution for it. Both are over all own nodes."""

    def __init__(
        self, equation: StationaryEquation, load: Floats, state: Floats, shift: float = 0.0
    ) -> None:
        self.equation, self.discretization, self.state = equation, equation.discretization, state
        self.inverse, self.free = (
            replace(equation.inverse, shift=shift),
            equation.discretization.free,
        )
        self.lifting, self._load = equation.lifting(), load
        self._slopes = equation.term.slopes(state, 0.0) if equation.term else None

    def tangent(self, change: Change) -> Floats:
        discretization, free = self.discretization, self.free
        lifted = self._lifting_for(change)
        moved = np.zeros(len(free))
        if change.stiffness:
            moved += self.expansion.tangent(
                lambda rows: change.times(self._extended(rows))[:, free]
            )
        if change.order:
            moved += change.order * self.slope_in_order
        load = -self.lower_order(lifted) - self.reaction(discretization.extend(moved))
        if change.load is not None:
            load += change.load
        if change.wall_load is not None and self.takes_inflow:
            load += discretization.null_space.net(change.wall_load)
        return lifted + discretization.extend(moved + self.solve(load[free]))

    @cached_property
    def expansion(self) -> Expansion:
        equation, term = self.equation, self.equation.term
        load = self._load + equation.inflow(self.discretization.wall_load)
        load = (load - self._shifted(self.lifting))[self.free]
        if term:
            load -= term.load(self.state, 0.0)
        return Expansion(self.inverse, self.inverse.stages(), load)

    @cached_property
    def slope_in_order(self) -> Floats:
        """Of R b at a fixed b. For 1/(λˢ + γ) it is −ln λ · (1 − γ/(λˢ + γ))/(λˢ + γ)."""
        inverse, state = self.inverse, (self.state - self.lifting)[self.free]
        if inverse.shift:
            state = state - inverse.shift * inverse.apply(inverse.pencil.mass_times(state))
        return -inverse.logarithm(state)

    @property
    def takes_inflow(self) -> bool:
        return self.inverse.s == 1 and self.discretization.null_space.count > 0

    def solve(self, load: Floats) -> Floats:
        """Solve with the Jacobian, which is symmetric, on the free nodes."""
        term, inverse = self.equation.term, self.equation.inverse
        if not anywhere(self.equation.comm, load):
            return np.zeros_like(load)
        if term is None or self._slopes is None:
            return self.inverse.apply(load)
        reaction = Linearized(self.discretization, term, self._slopes)
        system = System(self.discretization, reaction, load, self.inverse.shift)
        try:
            return Newton(term, inverse, inverse.tolerance).solve(system).pair[0]
        except NoRoot as error:
            raise ConvergenceError(f"The state has no derivative: {error}.") from None

    def reaction(self, values: Floats) -> Floats:
        """Return the load of the nonlinear term's slope times a nodal function."""
        if self.equation.term is None or self._slopes is None:
            return np.zeros_like(values)
        points = self.equation.term.points
        return points.whole_load(self._slopes * points.read(values))

    def lower_order(self, values: Floats) -> Floats:
        """Return what a change of the lifting takes from the load. It is symmetric."""
        return self._shifted(values) + self.reaction(values)

    def stiffness_times(self, values: Floats) -> Floats:
        """With the Dirichlet nodes, which the pencil lacks."""
        matrix = self.discretization.whole_stiffness()
        product = self.discretization.times(matrix, values)
        matrix.destroy()
        return product

    def _extended(self, rows: Floats) -> Floats:
        whole = np.zeros((len(rows), len(self.state)))
        whole[:, self.free] = rows
        return whole

    def _shifted(self, values: Floats) -> Floats:
        """The linear and the nonlinear solve weigh the lifting differently."""
        discretization = self.discretization
        if self.equation.term:
            return self.inverse.shift * discretization.weighted(values)
        return self.inverse.shift * discretization.times(discretization.mass, values)

    def _lifting_for(self, change: Change) -> Floats:
        values, load = np.zeros((2, len(self.state)))
        if change.wall_load is not None:
            load += change.wall_load
        if change.values is not None:
            values += change.values
            load -= self.stiffness_times(change.values)
        if change.stiffness and anywhere(self.equation.comm, self.lifting):
            load -= change.times(self.lifting[None])[0]
        return values + self.equation.lift(load)


class Adjoint:
    """The `Sensitivity` of a functional whose derivative in the nodal state is `functional`.

    If it `needs_pairs`, their solves give the adjoint state too.
    """

    def __init__(self, at: LinearizedEquation, functional: Floats, needs_pairs: bool) -> None:
        self._at, self._functional, self._needs_pairs = at, functional, needs_pairs
        self._discretization = at.discretization

    def of(self, change: Change) -> float:
        """Return the functional's change."""
        comm, at, found = self._discretization.comm, self._at, 0.0
        for name in ("load", "wall_load", "values"):
            if (vector := getattr(change, name)) is not None:
                found += dot(comm, getattr(self, name), vector)
        if change.stiffness:
            left, right = self.pairs
            found += total(comm, np.vdot(change.own_cells_times(left), right))
        if change.order:
            found += change.order * dot(comm, self._effective, at.slope_in_order)
        return found

    @cached_property
    def load(self) -> Floats:
        at = self._at
        if self._needs_pairs and at.equation.term is None:
            return self._discretization.extend(self._expansion.state)
        return self._discretization.extend(at.solve(self._functional[at.free]))

    @cached_property
    def wall_load(self) -> Floats:
        if not self._at.takes_inflow:
            return self._lifted
        return self._lifted + self._discretization.null_space.mean(self.load)

    @cached_property
    def values(self) -> Floats:
        return self._on_lifting - self._at.stiffness_times(self._lifted)

    @cached_property
    def pairs(self) -> tuple[Floats, Floats]:
        at, nodes = self._at, self._discretization.nodes
        weights, *sides = zip(*at.expansion.pairs(self._expansion), strict=True)
        is_lifted = anywhere(nodes.comm, at.lifting)
        left, right = (as_columns(nodes, at.free, list(each), is_lifted) for each in sides)
        if is_lifted:
            left[:, -1], right[:, -1] = (
                nodes.with_ghosts(at.lifting),
                nodes.with_ghosts(self._lifted),
            )
        left *= np.concatenate([*weights, [-1.0] * is_lifted])
        return left, right

    @cached_property
    def _effective(self) -> Floats:
        """The load for which the resolvent gives the adjoint state."""
        at = self._at
        reaction = at.reaction(self.load) if at.equation.term else 0.0
        return (self._functional - reaction)[at.free]

    @cached_property
    def _expansion(self) -> Expansion:
        return self._at.expansion.adjoint(self._effective)

    @cached_property
    def _on_lifting(self) -> Floats:
        if not (self._at.inverse.shift or self._at.equation.term):
            return self._functional
        return self._functional - self._at.lower_order(self.load)

    @cached_property
    def _lifted(self) -> Floats:
        return self._at.equation.lift(self._on_lifting)
