"""The likelihood as a function of the unknowns, with what its evaluations can share."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.checks import is_number
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import anywhere
from fracopt.drivers.model import Model
from fracopt.equations.prior import require_finite_variance
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.visit import fingerprints
from fracopt.inference.covariance import Covariance
from fracopt.inference.covariance_choice import CovarianceChoice
from fracopt.inference.evidence import Evidence
from fracopt.inference.kriging import Kriging, Moments
from fracopt.inference.problem import InferenceProblem
from fracopt.inference.subgrid import SubgridCovariance
from fracopt.inference.trend import Trend
from fracopt.mesh.grouped import GroupedMesh

_Equation = Callable[[], StationaryEquation]


class _Operator(NamedTuple):
    """The equation that the factors stem from, and what serves every s and prior with it."""

    assembled: StationaryEquation
    choice: CovarianceChoice
    subgrid: SubgridCovariance


class Surface:
    """The factors are kept until a coefficient changes. `repeated` invests in many evaluations."""

    def __init__(self, domain: GroupedMesh, model: Model, repeated: bool = True) -> None:
        assert model.prior and model.sensors
        self._domain, self._repeated = domain, repeated
        self.evidence = Evidence(domain, model.sensors, model.prior)
        self.dimension = domain.cells.dimension
        self._operator: tuple[Any, _Operator] | None = None
        self._trend: tuple[Any, Floats] | None = None
        self._known: tuple[Any, Floats] | None = None
        self._kind = 0  # which of the candidates was good enough last time

    def at(self, model: Model) -> tuple[Moments, Kriging]:
        """Raises `Unresolved` if the noise is too small."""
        candidates, rest = self._prepared(model)
        _, moments, kriging, self._kind = self.evidence.weigh(candidates, *rest)
        return moments, kriging

    def near(self, model: Model) -> Moments:
        """For differences from the last `at`, whose kind of covariance it keeps."""
        candidates, rest = self._prepared(model)
        *_, covariance = islice(candidates, self._kind + 1)
        return self.evidence.compute_moments(covariance, *rest)

    def unexplained(self, model: Model) -> float:
        """Return the spread of the readings about the known part and the trend."""
        *_, known, trend = self._prepared(model)[1]
        rest, trend = self.evidence.values - known, trend / np.abs(trend).max(axis=0)
        return float(np.std(rest - trend @ np.linalg.lstsq(trend, rest, rcond=1e-13)[0]))

    def prior_spread(self, model: Model) -> float:
        """Return the spread that the prior expects of the state at the sensors."""
        covariance = self.near(model).covariance
        return float(max(covariance.diagonal().mean() - covariance.mean(), 0) ** 0.5)

    def problem(self, model: Model) -> InferenceProblem:
        """Pose the model's problem with the factors at hand."""
        model = model.resolved_on(self._domain)
        assert model.prior and model.sensors
        (_, choice, subgrid), equation = self._operator_of(model)
        stated = equation(), model.prior, model.source, model.sensors, model.probes
        return InferenceProblem(*stated, kept=(self.evidence, choice, subgrid))

    def _prepared(self, model: Model) -> tuple[Iterator[Covariance], tuple[Any, ...]]:
        """Return the arguments of `Evidence.weigh`: the first, and the others."""
        model = model.resolved_on(self._domain)
        assert model.prior and model.sensors
        require_finite_variance(model.s, self.dimension)
        (assembled, choice, subgrid), equation = self._operator_of(model)
        known = self._known_part(model, assembled, equation)
        vectors = model.sensors.sigma, known, self._trend_of(model, assembled)
        candidates = choice.candidates(model.s, model.prior, equation)
        return candidates, (subgrid.assemble(model.s, model.prior), *vectors)

    def _operator_of(self, model: Model) -> tuple[_Operator, _Equation]:
        """Also return the function that assembles the model's own equation."""
        equation: _Equation = cache(lambda: model.equation_on(self._domain))
        key = fingerprints(replace(model.coefficients, prior=None))
        uses_s = self._operator and self._operator[1].assembled.discretization.depends_on_s
        if self._is_new(self._operator, (key, model.s if uses_s else None)):
            self._operator = None  # its memory is needed
            repeated = self.evidence.matrix if self._repeated else None
            s = model.s if equation().discretization.depends_on_s else None
            choice = CovarianceChoice(equation(), model.probes, repeated)
            subgrid = self.evidence.build_subgrid_covariance(equation())
            self._operator = (key, s), _Operator(equation(), choice, subgrid)
        assert self._operator is not None and model.prior
        operator = self._operator[1]
        if not model.prior.range:  # the matrices and their solver then serve as they are
            equation = cache(lambda: operator.assembled.with_order(model.s))
        return operator, equation

    def _known_part(
        self, model: Model, assembled: StationaryEquation, equation: _Equation
    ) -> Floats:
        assert model.prior
        has_values = assembled.discretization.boundary.has_data
        if not has_values and is_number(model.source) and model.source == 0:
            return np.zeros(len(self.evidence.values))
        if self._is_new(self._known, key := (fingerprints(model), model.s, model.prior.range)):
            state, failure = equation().state(equation().source_load(model.source))
            if failure:
                raise ConvergenceError(failure)
            self._known = key, self.evidence.read(state)
        assert self._known is not None
        return self._known[1]

    def _trend_of(self, model: Model, assembled: StationaryEquation) -> Floats:
        assert model.prior
        trend = model.prior.trend
        uses_s = any(assembled.field(each, "trend").uses_s for each in trend)
        if self._is_new(self._trend, key := (fingerprints(model.prior), uses_s and model.s)):
            self._trend = key, Trend(self.evidence.observation, model.s, trend).at_sensors
        assert self._trend is not None
        return self._trend[1]

    def _is_new(self, kept: tuple[Any, ...] | None, key: Any) -> bool:
        return kept is None or anywhere(self._domain.comm, kept[0] != key)
