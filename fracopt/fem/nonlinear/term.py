"""The nonlinear term on a mesh: its load, and its derivative."""

from functools import lru_cache, partial

import numpy as np
import ufl

from fracopt.base.arrays import Floats
from fracopt.base.derivative import derivative
from fracopt.base.formula import Formula, names_in
from fracopt.base.parallel import anywhere, largest
from fracopt.fem.discretization import Discretization
from fracopt.fem.fields.field import Field
from fracopt.fem.nonlinear.averaging import CellAverages, SpatialDependence
from fracopt.fem.nonlinear.points import points_for
from fracopt.fem.nonlinear.poles import divisors_of, has_pole_between
from fracopt.fem.nonlinear.stated import Nonlinearity

_DIFFERENCE = 1e-8
# The stages of a step, for a feature that moves.
_CACHED_TIMES = 8


class NonlinearTerm:
    """States are over all own nodes, and loads over the free ones. Every call is collective."""

    def __init__(self, discretization: Discretization, stated: Nonlinearity, s: float) -> None:
        self._comm, self.formula = discretization.comm, stated.parsed()
        self._slope = derivative(self.formula, "u")
        self._divisors = list(divisors_of(self.formula))
        self._values: dict[str, Floats] = {"s": np.array(float(s))}
        fields = {axis: axis for axis in sorted(names_in(stated.formula) & {*"xyz"})}
        for number, given in enumerate(stated.fields):
            if isinstance(given, ufl.Constant):
                self._values[f"_{number}"] = given.value.copy()
            else:
                fields[f"_{number}"] = given
        self.points = points_for(discretization, bool(fields))
        for name, given in fields.items():
            field = Field(discretization.domain, given, "nonlinear", s)
            self._values[name] = self.points.sample(field)
        self._dependence = None
        if fields.keys() & {*"xyz"}:
            self._dependence = SpatialDependence(self.formula)
            create = partial(CellAverages, discretization.cells, self.points, self._dependence, s)
            self._get_averages = lru_cache(_CACHED_TIMES)(create)

    def load(self, state: Floats, t: float) -> Floats:
        """Values that are not finite are returned as such."""
        with np.errstate(all="ignore"):
            return self.points.load(self._at(self.formula, self.points.read(state), t))

    def linear_load(self, slopes: Floats, state: Floats) -> Floats:
        """Return the load of the state times values at the points."""
        return self.points.load(slopes * self.points.read(state))

    def slopes(self, state: Floats, t: float) -> Floats:
        return self.evaluate_slopes(self.points.read(state), t)

    def evaluate_slopes(self, u: Floats, t: float) -> Floats:
        """Return g′ for the values `u` at the points."""
        slopes = self._at(self._slope, u, t)
        if not anywhere(self._comm, is_undefined := ~np.isfinite(slopes)):
            return slopes
        # The rules of differentiation fail at a root's 0, even for a smooth term like u·√|u|.
        step = _DIFFERENCE * (largest(self._comm, np.abs(u)) or 1.0)
        below, here, above = (self._at(self.formula, u + side * step, t) for side in (-1, 0, 1))
        with np.errstate(all="ignore"):
            rise = np.where(np.isfinite(above), above - here, here - below)
            return np.where(is_undefined, np.nan_to_num(rise / step, posinf=0, neginf=0), slopes)

    def slopes_in(self, name: str, state: Floats) -> Floats:
        """Return, at the points, the derivative in s or in one of the formula's fields."""
        return self._at(derivative(self.formula, name), self.points.read(state), 0.0)

    def has_pole_between(self, start: Floats, end: Floats, t: float) -> bool:
        if not self._divisors:
            return False
        term, *divisors = (
            partial(self._evaluate, part, t=t) for part in (self.formula, *self._divisors)
        )
        ends = self.points.read(start), self.points.read(end)
        with np.errstate(all="ignore"):
            found = any(has_pole_between(term, divisor, *ends) for divisor in divisors)
        return anywhere(self._comm, found)

    def _at(self, formula: Formula, u: Floats, t: float) -> Floats:
        """Evaluate at the points, with averages on the cells that have a feature."""
        values = self._evaluate(formula, u, t)
        if self._dependence is None:
            return values
        averages = self._get_averages(float(t) * self._dependence.is_moving)
        return averages.apply(formula, self._get_variables(u, t), values)

    def _evaluate(self, formula: Formula, u: Floats, t: float) -> Floats:
        """Not collective."""
        return formula.with_values(np.broadcast_to(0.0, (3, len(u))), self._get_variables(u, t))

    def _get_variables(self, u: Floats, t: float) -> dict[str, Floats]:
        return {**self._values, "u": u, "t": np.array(float(t))}
