"""Derivatives of a stationary solve in s, and in the Functions and Constants of its data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import unwarned
from fracopt.equations.linearized import Adjoint, LinearizedEquation
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.change import Change
from fracopt.fem.derivatives.inputs import Gradient, Input, Order, Symbol, is_uniform, number_in
from fracopt.fem.derivatives.kinds import IN_MATRIX, operator_sites
from fracopt.fem.derivatives.sites import NonlinearField, Site, Source
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.linalg.expansion import Expansion
from fracopt.mesh.nodes import Function

ORDER = "s"


class Derivatives:
    """An input is "s", a Function or a Constant. The latter two must keep their values.

    `order` is s as the user gave it. If it is a Constant, that input changes the power too.
    `load` is added to the source's.
    """

    def __init__(
        self,
        equation: StationaryEquation,
        source: FieldLike,
        shift: float,
        state: Floats,
        order: Any,
        load: Floats | float = 0.0,
    ) -> None:
        self._order = order
        self._equation, discretization = equation, equation.discretization
        with unwarned():
            field = equation.field(source, "source")
            self._at = LinearizedEquation(equation, discretization.load(field) + load, state, shift)
        self._sites: list[Site] = [Source(discretization, field), *operator_sites(discretization)]
        if equation.term and (stated := equation.coefficients.nonlinear):
            named = {f"_{number}": each for number, each in enumerate(stated.fields)} | {"s": None}
            given = discretization, equation.term, state
            self._sites += [NonlinearField(*given, *each) for each in named.items()]

    def adopt(self, expansion: Expansion) -> None:
        """Take the one that gave the state, which need then not be found again."""
        self._at.expansion = expansion

    def affects(self, wanted: Any) -> bool:
        return self._is_order(wanted) or bool(self._slopes(wanted, self._units(wanted)[0]))

    def tangent(self, directions: Sequence[tuple[Any, Any]]) -> Floats:
        """A direction is a field for a Function, and else an array of the input's shape."""
        change = Change(self._equation.domain.nodes)
        for wanted, direction in directions:
            self._add(change, wanted, direction)
        return self._at.tangent(change)

    def gradients(self, functional: Floats, inputs: Sequence[Any]) -> list[Function | Floats]:
        """Return a Function for a Function, and an array for what has one value everywhere."""
        sites = [site for each in inputs for site, _ in self._slopes(each, self._units(each)[0])]
        needs_pairs = any(isinstance(site, IN_MATRIX) for site in sites)
        adjoint = Adjoint(self._at, functional, needs_pairs)
        return [
            self._in_numbers(adjoint, each)
            if isinstance(each, str) or is_uniform(each)
            else self._in_function(adjoint, each)
            for each in inputs
        ]

    def _in_numbers(self, adjoint: Adjoint, wanted: Any) -> Floats:
        found = []
        for unit in self._units(wanted):
            self._add(change := Change(self._equation.domain.nodes), wanted, unit)
            found.append(adjoint.of(change))
        return np.reshape(found, getattr(wanted, "ufl_shape", ()))

    def _in_function(self, adjoint: Adjoint, function: Function) -> Function:
        gradient = Gradient(function)
        for component, unit in enumerate(self._units(function)):
            for site, slope in self._slopes(function, unit):
                with unwarned():
                    for weights in site.weights(adjoint, slope, gradient.degree):
                        gradient.add(component, *weights)
        return gradient.finished()

    def _add(self, change: Change, wanted: Any, direction: Any) -> None:
        if self._is_order(wanted):
            change.order += number_in(direction)
        for site, slope in self._slopes(wanted, direction):
            with unwarned():
                site.add(change, slope)

    def _slopes(self, wanted: Any, direction: Any) -> list[tuple[Site, Field]]:
        found = []
        for kind in self._kinds(wanted):
            for site in self._sites:
                if (slope := site.slope(kind, direction)) is not None:
                    found.append((site, self._equation.field(slope, f"The slope of {site.name}")))
        return found

    def _kinds(self, wanted: Any) -> Iterator[Input]:
        if self._is_order(wanted):
            yield Order()
        if not isinstance(wanted, str):
            yield Symbol(wanted)

    def _is_order(self, wanted: Any) -> bool:
        return isinstance(wanted, str) or wanted is self._order

    @staticmethod
    def _units(wanted: Any) -> list[Any]:
        if not (shape := getattr(wanted, "ufl_shape", ())):
            return [1.0]
        return [row.reshape(shape) for row in np.eye(int(np.prod(shape)))]
