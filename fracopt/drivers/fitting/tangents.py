"""The state for values near those of a solve, from its derivative and without another solve.

That needs no assembly, no multigrid set-up, no Newton iteration, and only a few digits.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from dolfinx.fem import Constant

from fracopt.base.arrays import Floats
from fracopt.base.checks import is_number
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.drivers.model import Model
from fracopt.equations.linearized import LinearizedEquation
from fracopt.equations.settings import Coefficients
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.change import Change
from fracopt.fem.derivatives.inputs import Input, Order, Symbol, symbols_in
from fracopt.fem.derivatives.kinds import operator_sites
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.fields.visit import entries, fingerprint, samples

# Of the error that differences would have, which is the root of the solver's tolerance.
_SHARE = 0.01


@dataclass
class _Moved:
    """An `Input` that knows each field's change, by the field's identity, and counts its uses."""

    changes: dict[int, FieldLike]
    used: set[int] = field(default_factory=set)

    def slope(self, given: FieldLike, name: str, direction: Any) -> FieldLike | None:
        self.used.add(id(given))
        return self.changes.get(id(given))


class Tangents:
    """`assembled` are the coefficients from which the equation's matrices were made."""

    def __init__(
        self,
        equation: StationaryEquation,
        assembled: Coefficients,
        source: FieldLike,
        state: Floats,
    ) -> None:
        inverse = equation.inverse
        error = max(inverse.tolerance, _SHARE * inverse.tolerance**0.5)
        self._equation = equation.using(replace(inverse, tolerance=error))
        self._source = equation.field(source, "source")
        self._source_seen, self._load = (
            fingerprint(source),
            equation.discretization.load(self._source),
        )
        self._at = LinearizedEquation(self._equation, self._load, state)
        self._fields = [(given, fingerprint(given)) for given, _ in entries(assembled.linear())]
        self._samples = samples(assembled.linear(), equation.domain.cells)
        symbols = (each for given, _ in self._fields for each in symbols_in(given))
        self._constants = {id(c): c.value.copy() for c in symbols if isinstance(c, Constant)}

    def state_for(self, model: Model) -> Floats | None:
        """Return None if the model differs in what has no derivative, such as a region."""
        old = self._equation
        model = model.resolved_on(old.domain)
        change = Change(old.domain.nodes, order=model.s - old.s)
        if change.order:
            old.setup.expect_another_order()
        try:
            if not self._add_operator(change, model):
                return None
        except InputError:
            return None
        moved = old.using(replace(old.inverse, s=model.s)).with_nonlinear(model.coefficients)
        if self._has_other_source(model):
            change.add("load", moved.source_load(model.source) - self._load)
        if moved.term and old.term:
            terms = old.term.load(self._at.state, 0) - moved.term.load(self._at.state, 0)
            change.add("load", old.discretization.extend(terms))
        return self._at.state + self._at.tangent(change)

    def _has_other_source(self, model: Model) -> bool:
        source, differs = self._source, fingerprint(model.source) != self._source_seen
        may_differ = source.opaque or isinstance(model.source, Mapping) or source.uses_s
        return anywhere(self._equation.comm, differs or may_differ)

    def _add_operator(self, change: Change, model: Model) -> bool:
        old, moved = self._equation, _Moved({})
        if anywhere(
            old.comm, samples(model.coefficients.linear(), old.domain.cells) != self._samples
        ):
            return False
        fields = [given for given, _ in entries(model.coefficients.linear())]
        for (before, seen), now in zip(self._fields, fields, strict=True):
            if anywhere(old.comm, fingerprint(now) != seen):
                difference = self._difference(before, now)
                if difference is None or sum(before is each for each, _ in self._fields) > 1:
                    return False
                moved.changes[id(before)] = difference
        kinds: list[Input] = [moved, Order()] if change.order else [moved]
        for site in operator_sites(old.discretization):
            for kind in kinds:
                if (slope := site.slope(kind, change.order)) is not None:
                    site.add(change, old.field(slope, site.name))
        return moved.changes.keys() <= moved.used

    def _difference(self, before: FieldLike, now: FieldLike) -> FieldLike | None:
        if is_number(before) and is_number(now):
            return now - before
        if isinstance(before, str) and isinstance(now, str):
            return f"({now}) - ({before})"
        slopes = []
        for each in symbols_in(now) if now is before else ():
            if (
                isinstance(each, Constant)
                and (step := each.value - self._constants[id(each)]).any()
            ):
                direction = Constant(self._equation.domain.mesh, step)
                slopes.append(Symbol(each).slope(now, "A coefficient", direction))
        return slopes[0] if len(slopes) == 1 else None
