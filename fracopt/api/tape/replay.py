"""Poses a recorded solve again, for the values that the tape holds.

An operator reads the user's own Functions and Constants. So those get the tape's values for a
while, and then their own back.
"""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx_adjoint import Function
from dolfinx_adjoint.types.dirichletbc import DirichletBC
from pyadjoint import AdjFloat

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, unwarned
from fracopt.drivers.model import Model
from fracopt.equations.settings import check_order
from fracopt.equations.staleness import list_captured, list_values
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.inputs import symbols_in
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.fields.visit import fingerprints, samples
from fracopt.fem.walls.dolfinx_conditions import holds_a_function, is_dolfinx_condition

_FUNCTIONS_OF_CONDITIONS: WeakKeyDictionary[Any, list[Any]] = WeakKeyDictionary()


def symbols_of(given: Any) -> list[Any]:
    """Return the Functions and Constants in a field, a form or a DirichletBC."""
    if isinstance(given, ufl.Form):
        return [*given.coefficients(), *given.constants()]
    if not is_dolfinx_condition(given):
        return symbols_in(given)
    if isinstance(given, DirichletBC) or not holds_a_function(given):
        return [given.g]
    if given not in _FUNCTIONS_OF_CONDITIONS:
        # DOLFINx's condition keeps only the C++ object, which has no reference to its wrapper.
        taped = (item for item in gc.get_objects() if issubclass(type(item), Function))
        wrappers = [item for item in taped if vars(item).get("_cpp_object") is given.g]
        _FUNCTIONS_OF_CONDITIONS[given] = wrappers or [given.g]
    return _FUNCTIONS_OF_CONDITIONS[given]


def find_symbols(*data: Any) -> list[Any]:
    """Return each Function, Constant, array and float in `data` once, captured ones included."""
    values = list_values(*data)
    values += list_captured(values)
    symbols = [symbol for value in values for symbol in symbols_of(value)]
    symbols += [value for value in values if isinstance(value, float | np.ndarray)]
    return list({id(symbol): symbol for symbol in symbols}.values())


def find_taped(*data: Any) -> list[Any]:
    return [symbol for symbol in find_symbols(*data) if isinstance(symbol, Function | AdjFloat)]


def values_of(symbol: Any) -> Floats:
    return symbol.x.array if hasattr(symbol, "x") else getattr(symbol, "value", symbol)


def _picked(source: FieldLike, callables: bool) -> FieldLike:
    """Return the source's callables alone, or all but them."""
    if isinstance(source, Mapping):
        return {region: _picked(part, callables) for region, part in source.items()}
    is_callable = callable(source) and not isinstance(source, ufl.core.expr.Expr)
    return source if is_callable == callables else 0.0


class Call:
    """What a solve was given. It keeps the values that the tape does not follow, such as a time."""

    def __init__(
        self,
        equation: StationaryEquation,
        order: Any,
        source: FieldLike,
        shift: float,
        guess: FieldLike,
    ) -> None:
        self.load: Floats | float = 0.0
        if equation.field(source, "source").opaque:
            # They may give other values later, so their load is kept in their place.
            with unwarned():
                self.load = equation.source_load(_picked(source, True))
            source = _picked(source, False)
        self._samples = samples(equation.coefficients, equation.domain.cells)
        self.model, self.domain = Model.of(equation, source), equation.domain
        self.shift, self.order, self.guess = shift, order, guess
        self._symbols = [
            symbol
            for symbol in find_symbols(guess, source, equation.coefficients)
            if not isinstance(symbol, float) and values_of(symbol).flags.writeable
        ]
        self._kept: list[tuple[Any, Floats]] = []

    def require_repeatable(self) -> None:
        cells = self.domain.cells
        if anywhere(cells.comm, cells.has_moved()):
            raise InputError("The mesh has moved since this solve was recorded on the tape.")
        if anywhere(cells.comm, samples(self.model.coefficients, cells) != self._samples):
            raise InputError(
                "A callable in the operator gives other values than when the solve was recorded. "
                "Write it in UFL, with a Constant for what changes."
            )

    def keep_all_but(self, inputs: Sequence[Any]) -> None:
        others = [each for each in self._symbols if not any(each is one for one in inputs)]
        self._kept = [(each, values_of(each).copy()) for each in others]

    @contextmanager
    def with_values(self, inputs: Sequence[Any], saved: Sequence[Any]) -> Iterator[float]:
        """Yield the order."""
        pairs = list(zip(inputs, saved, strict=True))
        order = next((value for each, value in pairs if each is self.order), self.model.s)
        wanted = [(each, values_of(v).copy()) for each, v in pairs if not isinstance(each, float)]
        own = [(each, values_of(each).copy()) for each, _ in wanted + self._kept]
        try:
            for symbol, values in wanted + self._kept:
                values_of(symbol)[...] = values
            yield check_order("s", order if isinstance(order, float) else values_of(order)[0])
        finally:
            for symbol, values in own:
                values_of(symbol)[...] = values


class Replays:
    """An operator's latest equation. All solves use it while its coefficients are the same."""

    def __init__(self) -> None:
        self._equation: StationaryEquation | None = None
        self._values: Any = None

    def offer(self, equation: StationaryEquation) -> None:
        self._equation, self._values = equation, fingerprints(equation.coefficients)

    def equation_for(self, call: Call, s: float) -> StationaryEquation:
        call.require_repeatable()
        model, known, values = call.model, self._equation, fingerprints(call.model.coefficients)
        is_same = known and known.coefficients is model.coefficients and known.domain is call.domain
        if known is None or anywhere(call.domain.comm, not is_same or values != self._values):
            self._equation = known = None  # its memory is needed
            known = StationaryEquation(
                call.domain, s, model.coefficients, model.solver, model.options
            )
        self._equation, self._values = known.with_order(s), values
        return self._equation
