"""Maximum likelihood for the order, the prior, the sensors' noise and any parameters."""

from collections.abc import Callable, Mapping
from math import isnan
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import one_blas_thread, unwarned, warn_once
from fracopt.control.problem import Problem, Solution
from fracopt.control.start import Callback, tell
from fracopt.drivers.fitting.course import Values, most_steps, plainly, strayed, unsettled
from fracopt.drivers.fitting.likelihood.scoring import Axes, Scoring, Summit, best_step
from fracopt.drivers.fitting.likelihood.slopes import expected_information, gradient
from fracopt.drivers.fitting.likelihood.starts import completed, with_a_sigma
from fracopt.drivers.fitting.likelihood.statistics import Statistics
from fracopt.drivers.fitting.likelihood.surface import Surface
from fracopt.drivers.fitting.mesh_error import SATURATION, on_finer_mesh
from fracopt.drivers.fitting.unknowns import Unknown, listed, statistical_names, with_statistics
from fracopt.drivers.model import Model
from fracopt.fem.sensors import require_values
from fracopt.mesh.grouped import GroupedMesh

# Beside one for each unknown, the matrices of the readings that a step holds at once.
_MATRICES = 6
# By dimension, the nodes up to which "auto" factors the finer mesh of the estimate too.
_FEW_NODES = {1: 100_000, 2: 9_000, 3: 1_000}
# The predicted gain in log-likelihood above which a stalled search has not converged.
_MAX_MISSED_GAIN = 0.1


class LikelihoodFit:
    """It is used as a `Fit` is.

    The prior's own unknowns and sigma start at NaN, since the model has their starts. `model_at`
    never gets them.
    """

    def __init__(
        self,
        domain: GroupedMesh,
        model_at: Callable[[Values], Model],
        unknowns: Mapping[str, Unknown],
        report: Callback,
        estimates: bool | str = "auto",
    ) -> None:
        self.domain, self._model_at, self._report = domain, model_at, report
        is_cheap = domain.nodes.global_count <= _FEW_NODES[domain.cells.dimension]
        self.estimates = is_cheap if estimates == "auto" else bool(estimates)
        model = model_at({n: each.start for n, each in unknowns.items() if not isnan(each.start)})
        if not unknowns or model.sensors is None or model.prior is None:
            raise InputError("A fit needs sensors, and something to fit, with its range.")
        self._own = statistical_names(model.prior)
        self._is_noise_unnamed = model.sensors.sigma is None and "sigma" not in unknowns
        free = len({*unknowns, *["sigma"] * self._is_noise_unnamed})
        count, needed = len(require_values(model.sensors, "A fit")), free + len(model.prior.trend)
        if count <= needed:
            raise InputError(f"{count} reading(s) cannot determine {needed} value(s).")
        model.refuse_conflicts()
        self._surface = Surface(domain, with_a_sigma(model))
        self._surface.evidence.require_memory(copies=2 * free + _MATRICES)
        unknowns = completed(unknowns, model, self._surface)
        self.starts: Values = {name: each.start for name, each in unknowns.items()}
        self.values, self.model = dict(self.starts), self._model_with(self.starts)
        # Those that leave the factors as they are come first in a row of differences.
        self._axes = Axes(
            dict(sorted(unknowns.items(), key=lambda u: u[0] not in ("s", *self._own)))
        )
        self._history: list[dict[str, Any]] = []
        self._surface.problem(self.model)  # checks the input

    def solve(self, last: Callable[[Problem], Solution] = plainly) -> Solution:
        """`last` solves the fitted problem."""
        most = most_steps(self.model, len(self.starts))
        figures: dict[str, Any] = {}
        comm = self.domain.comm
        try:
            with unwarned(), one_blas_thread(comm):
                figures, warnings, failure = self._search(most)
        except ConvergenceError as error:
            failure, warnings = f"At {listed(self.values)}: {error}", []
        self.model = self._model_with(self.values)  # also restores the user's Constants
        for warning in warnings:
            warn_once(comm, warning)
        solution = last(self._surface.problem(self.model))
        solution.failure = solution.failure or failure
        solution.result.summary.update(converged=not solution.failure, fit_history=self._history)
        solution.result.summary.update({"fit": figures} if figures else {})
        return solution

    def _search(self, most: int) -> tuple[dict[str, Any], list[str], str | None]:
        axes, surface, comm = self._axes, self._surface, self.domain.comm
        at, near = self._on_axes(surface.at), self._on_axes(surface.near)
        start = axes.of(np.array([self.starts[name] for name in axes.names]))
        summit = Scoring(comm, axes, at, near, self._note).run(start, most)
        information = comm.bcast(expected_information(summit.kriging, summit.slopes))
        statistics = Statistics(axes, summit.x, information)
        shifts = (
            self._mesh_shifts(summit, information) if self.estimates and summit.is_settled else None
        )
        figures = statistics.figures(shifts)
        warnings = [*statistics.warnings(shifts)] if summit.is_settled else []
        if self._is_noise_unnamed and summit.is_settled and figures["sigma"]["at_bound"]:
            warnings.append(
                "The range of sigma was taken from the readings' spread. To set another, name "
                "sigma in the fit."
            )
        failure = None if summit.is_settled else unsettled(most)
        if summit.missed > _MAX_MISSED_GAIN:
            failure = (
                f"The fit has stalled at {listed(self.values)}, where the log-likelihood should "
                f"still rise by {summit.missed:.2g}. It is not smooth there, or sigma is too small "
                "to resolve. Try other starts, or narrower ranges."
            )
        return {name: figures[name] for name in self.starts}, warnings, failure

    def _on_axes(self, evaluate: Callable[[Model], Any]) -> Callable[[Floats], Any]:
        def at(x: Floats) -> Any:
            values = self._axes.values(x)
            try:
                return evaluate(self._model_with(values))
            except InputError as error:
                raise type(error)(strayed(values, error)) from None

        return at

    def _mesh_shifts(self, summit: Summit, information: Floats) -> Floats | None:
        """Return the Newton step that the continuous problem's gradient would add."""
        try:
            model, fine = on_finer_mesh(self._model_with(self.values), self.domain)
            finer = Surface(fine, model, repeated=False).at(model)[1]
        except Exception:  # also from the user's functions: the fit is worth more than its estimate
            return None
        own, better = (gradient(each, summit.slopes) for each in (summit.kriging, finer))
        rises, room = (own, own + (better - own) / SATURATION), self._axes.ends - summit.x
        before, after = (best_step(each, information, room)[0] for each in rises)
        return self.domain.comm.bcast(after - before)

    def _note(self, x: Floats, log_likelihood: float) -> None:
        found = self._axes.values(x)
        self.values = {name: found[name] for name in self.starts}
        self._history.append({"values": self.values, "log_likelihood": log_likelihood})
        tell(self.domain.comm, self._report, self._history[-1])

    def _model_with(self, values: Values) -> Model:
        others = {name: value for name, value in values.items() if name not in self._own}
        own = {name: value for name, value in values.items() if name in self._own}
        return with_statistics(self._model_at(others), own)
