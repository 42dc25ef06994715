"""The stationary equation with a prior and readings, as a `Problem`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import dot, one_blas_thread, warn_once
from fracopt.control.problem import Solution
from fracopt.control.result import NUMBERED, ControlResult
from fracopt.control.start import Observer, Start
from fracopt.control.summary import state_figures
from fracopt.equations.prior import Prior, added_reaction, log_intensity, require_finite_variance
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors, replicate_names
from fracopt.inference import tables
from fracopt.inference.covariance_choice import CovarianceChoice
from fracopt.inference.diagnostics import prior_warnings
from fracopt.inference.evidence import Evidence, Weighed
from fracopt.inference.outputs import Outputs
from fracopt.inference.posterior import Posterior, PriorDraws
from fracopt.inference.ranking import ranked
from fracopt.inference.subgrid import SubgridCovariance
from fracopt.inference.trend import Trend
from fracopt.mesh.groups.regions import select_cells

_USUAL_RANKS, _FEW_PROBES = 10, 200
# A sample is held as an array, as a Function and in the output's buffers. The Function also has a
# fixed overhead.
_SAMPLE_COPIES, _SAMPLE_OVERHEAD_BYTES = 4, 2**12
# Each sample is a named field of the result, and takes two solves however small the mesh.
_MAX_SAMPLES = 100_000
# On several ranks each Function takes two communicators, of which MPICH has 2,048.
_MAX_PARALLEL_SAMPLES = 800


@dataclass(frozen=True)
class _Found:
    """`posteriors` has one for each batch, and `means` a column for each replicate.

    The rows of `means` are the outputs.
    """

    weighed: Weighed
    posteriors: list[Posterior]
    means: Floats


class InferenceProblem:
    """The equation has the prior's reaction already. With `mean_only` there are no variances."""

    def __init__(
        self,
        equation: StationaryEquation,
        prior: Prior,
        source: FieldLike,
        sensors: Sensors,
        probes: Probes | None,
        mean_only: bool = False,
        kept: tuple[Evidence, CovarianceChoice, SubgridCovariance] | None = None,
    ) -> None:
        """A fit hands over what it has `kept`, with its factors."""
        equation.require_stationary()
        self.equation, self._load = equation, equation.source_load(source)
        self._prior = prior
        self._sensors, self._probes, self._mean_only = sensors, probes, mean_only
        self._dimension = equation.domain.cells.dimension
        require_finite_variance(equation.s, self._dimension)
        self._evidence = kept[0] if kept else Evidence(equation.domain, sensors, prior)
        self._choice = kept[1] if kept else None
        self._subgrid = kept[2] if kept else None
        self._evidence.require_memory(copies=2)
        if prior.samples and not mean_only:
            self._require_sample_memory()
        self._trend = Trend(self._evidence.observation, equation.s, prior.trend)
        self._trend.validate_dirichlet_values(equation)
        has_margin = {"inside", "margin"} <= {*equation.domain.groups.cells.names}
        usual = "inside" if has_margin else "all"
        region = usual if prior.observe is None else prior.observe
        self._observed = select_cells(equation.domain, region, "observe", equation.s)
        self._intensity = math.exp(log_intensity(self._prior, equation.s, self._dimension))

    def _require_sample_memory(self) -> None:
        comm, nodes, count = self.equation.comm, self.equation.domain.nodes, self._prior.samples
        node_count = max(comm.allgather(nodes.with_ghosts_count))
        sample_bytes = 8 * _SAMPLE_COPIES * node_count + _SAMPLE_OVERHEAD_BYTES
        available = free_bytes(comm) / comm.size
        limit = _MAX_SAMPLES if comm.size == 1 else _MAX_PARALLEL_SAMPLES
        if count > (max_count := min(int(available / sample_bytes), limit)):
            raise InputError(
                f"prior.samples = {count:,} on {nodes.global_count:,} nodes needs "
                f"{count * sample_bytes / 2**30:,.1f} GiB of memory on each rank, and "
                f"{available / 2**30:.1f} GiB are free. On {comm.size} rank(s) a result holds at "
                f"most {limit:,} samples. Set it to {max_count:,} or less, and use other seeds "
                "for more."
            )

    def solve(self, start: Start, observer: Observer) -> Solution:
        equation = self.equation
        known, failure = equation.state(self._load)
        if not failure:
            try:
                with one_blas_thread(equation.comm):
                    return self._solution(known)
            except ConvergenceError as error:
                failure = str(error)
        summary = state_figures(equation, known) | {"converged": False}
        state = equation.domain.nodes.function(known, "state")
        return Solution(ControlResult(state, summary), failure=failure)

    def _solution(self, known: Floats) -> Solution:
        equation, evidence, sensors = self.equation, self._evidence, self._sensors
        found = self._condition(known)
        covariance, kriging = found.weighed.covariance, found.weighed.kriging
        state = found.means[: len(known), 0]
        parts, figures = ({}, {}) if self._mean_only else self._uncertainty(found)
        columns, validation = tables.cross_validation(sensors, kriging)
        reaction = added_reaction(self._prior, equation.s, self._dimension)
        is_checked = equation.settings.method != "sinc"
        summary = state_figures(equation, state) | figures
        summary |= {
            "readings": len(evidence.values),
            "log_likelihood": kriging.log_likelihood,
            "trend": tables.trend_figures(self._prior.trend, kriging, self._trend.at_sensors),
            "cross_validation": validation,
            "prior": {"mu": 1 / self._intensity} | ({"reaction": reaction} if reaction else {}),
            "covariance": {
                "method": covariance.method,
                "error": covariance.error(kriging.least_share) if is_checked else None,
            },
        }
        if sensors.replicates:
            summary["replicates"] = replicate_names(sensors)
        function = equation.domain.nodes.function(state, "state")
        solution = Solution(ControlResult(function, summary, **parts))
        model = evidence.values - found.weighed.moments.sigma**2 * kriging.weights
        solution.add_readings(sensors, model, columns)
        return solution

    def _condition(self, known: Floats) -> _Found:
        equation, evidence, prior = self.equation, self._evidence, self._prior
        choice = self._choice or CovarianceChoice(equation, self._probes)
        candidates = choice.candidates(equation.s, prior, lambda: equation)
        subgrid = self._subgrid or evidence.build_subgrid_covariance(equation)
        probes = None if self._mean_only else self._probes
        outputs = Outputs(subgrid, self._trend, probes, equation.s, prior)
        vectors = self._sensors.sigma, evidence.read(known), self._trend.at_sensors
        weighed = evidence.weigh(candidates, outputs.between_sensors, *vectors)
        variances = weighed.moments.covariance.diagonal()
        for warning in prior_warnings(equation, prior, evidence, variances):
            warn_once(equation.comm, warning)
        batches = range(len(evidence.batches))
        posteriors = [Posterior(evidence, weighed, outputs, index) for index in batches]
        means = np.tile(outputs.extend(known[:, None]), len(replicate_names(self._sensors)))
        for posterior in posteriors:
            means[:, posterior.replicates] += posterior.means()
        return _Found(weighed, posteriors, means)

    def _uncertainty(self, found: _Found) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the parts of the result and of its summary that go beyond the mean."""
        equation, prior, first = self.equation, self._prior, found.posteriors[0]
        nodes, draw = equation.domain.nodes, PriorDraws(equation, self._intensity)
        outputs, means = first.outputs, found.means[: nodes.count]
        before, errors = found.weighed.covariance.variances(outputs.probe_matrix), []
        variances = np.empty(found.means.shape)
        for posterior in found.posteriors if self._probes else [first]:
            batch_variances, error = posterior.variances(before, draw, prior)
            variances[:, posterior.replicates] = np.maximum(batch_variances, 0)[:, None]
            errors.append(error)
        sd = variances[: nodes.count, 0] ** 0.5
        figures = {"state_sd_l2": equation.discretization.norm(sd), "state_sd_error": max(errors)}
        samples = means[:, :1] + first.samples(draw, prior)
        source = equation.discretization.projected(self._load)
        source += equation.apply(self._intensity * first.loads()[:, 0])
        parts: dict[str, Any] = nodes.functions({"state_sd": sd, "source": source}, {})
        parts["samples"] = self._numbered("samples", samples)
        if found.means.shape[1] > 1:
            parts["replicates"] = self._numbered("replicates", means)
        if self._probes:
            rows = nodes.count + outputs.probe_rows
            mean, spread = found.means[rows].T, variances[rows].T ** 0.5
            ranking = self._ranking(first, self._probes, sd**2)
            parts["probes"] = tables.probe_table(self._probes, self._sensors, mean, spread, ranking)
        return parts, figures

    def _numbered(self, attribute: str, fields: Floats) -> list[Any] | None:
        function, stem = self.equation.domain.nodes.function, NUMBERED[attribute]
        return [function(each, f"{stem}{n}") for n, each in enumerate(fields.T, 1)] or None

    def _ranking(
        self, posterior: Posterior, probes: Probes, variances: Floats
    ) -> dict[str, Floats]:
        """Return the columns `rank` and `gain`. The integral is the nodal rule."""
        rows = posterior.outputs.probe_rows
        discretization, comm = self.equation.discretization, self.equation.comm
        count = self._prior.rank
        if count is None:
            count = _USUAL_RANKS * (len(rows) <= _FEW_PROBES)
        if not count:
            return {}
        mass = discretization.mass_matrix(self._observed)
        areas = discretization.times(mass, np.ones(len(variances)))
        mass.destroy()
        is_open = np.isin(np.arange(rows.max() + 1), rows[~probes.outside])
        noise = float(np.median(self._sensors.sigma))
        picks = ranked(comm, posterior, is_open, areas, noise, count)
        ranks, gains = np.full((2, len(is_open)), np.nan)
        whole = dot(comm, areas, variances) or 1.0
        for rank, (place, gain) in enumerate(picks, 1):
            ranks[place], gains[place] = rank, gain / whole
        return {"rank": ranks[rows], "gain": gains[rows]}
