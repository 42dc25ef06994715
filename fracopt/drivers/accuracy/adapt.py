"""Solve, estimate and refine, until the estimate meets the tolerance."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import largest, unwarned, warn_once
from fracopt.base.settings import Settings, at_least, setting, within
from fracopt.control.problem import Solution
from fracopt.control.start import Observer, Start, unwatched
from fracopt.drivers.accuracy.anisotropy import detect_locking
from fracopt.drivers.accuracy.degree_choice import order_of
from fracopt.drivers.accuracy.estimate import Estimate, estimate
from fracopt.drivers.accuracy.layering import Layering
from fracopt.drivers.accuracy.level import Level, start_in_cargo, with_start_in_cargo
from fracopt.drivers.accuracy.marking import refined_towards
from fracopt.drivers.accuracy.reference_mesh import cells_with_room_for_reference, source_on
from fracopt.drivers.model import Model
from fracopt.fem.quadrature.integrals import Integrator
from fracopt.mesh.domain import Domain
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.balance import balanced
from fracopt.mesh.refinement.uniform import Refinement
from fracopt.rules.sinc import paper_step, sinc_error, step_for

Entry = dict[str, Any]
# A step aims at this many times the nodes, and the last at this share of the tolerance. A
# higher order aims lower, which takes as few more nodes.
_GROWTH, _AIM = 3, 0.8
# Solvers may add this share to a mesh's own error.
_SOLVER_SHARE = 0.02
# The run ends if so many meshes have not gained a tenth.
_PATIENCE = 8
# A larger estimate says only that the mesh is far too coarse. It stays so, without that being a
# lack of progress, until the cells have closed in on a narrow source.
_UNRESOLVED = 0.25


@dataclass(frozen=True)
class AdaptSettings(Settings):
    tolerance: float = setting(
        1e-3,
        within(1e-8, 1.0),
        "The relative L2 error to reach, of the state and of the post-processed or variational "
        "control.",
    )
    max_nodes: int = setting(
        2_000_000, at_least(1), "No mesh is refined beyond this number of nodes."
    )


@dataclass
class _Solved:
    domain: GroupedMesh
    level: Level
    estimate: Estimate


@dataclass
class Adaptation:
    """For a portable model. `report` gets each new entry of `history`."""

    model: Model
    settings: AdaptSettings
    report: Callable[[Entry], None]
    history: list[Entry] = field(default_factory=list)

    def solve(
        self, domain: GroupedMesh, start: Start, begin: Callable[[GroupedMesh, Start], Observer]
    ) -> Solution:
        """`begin` is told of each mesh that is about to be solved on, and gives the observer."""
        self._prepare(domain)
        tolerance, best = self.settings.tolerance, None
        errors: list[float] = []
        expected, goal, began = tolerance, math.inf, time.perf_counter()
        latest = self.history[-1] if self.history else {}
        layering = Layering(self.model, domain, latest.get("first_layer"))
        while True:
            domain, observer = layering.mesh, layering.watched_by(begin(layering.base, start))
            start = layering.start_on_mesh(start)
            solution, failure = self._solve_loosely(domain, start, observer, expected), None
            try:
                solution.converged_result()
                level = Level.of(solution, domain.nodes)
                model, guess = self.model.with_mu_of(solution), expected if errors else 0.0
                found = estimate(model, domain, level, guess, weigh_state=True)
                self._refuse_meaningless(found, domain)
            except ConvergenceError as error:
                failure = f"On {domain.nodes.global_count:,} nodes: {error}"
                break
            began = self._record(layering, found, began)
            errors.append(found.largest)
            if best is None or found.largest < best.estimate.largest:
                best = _Solved(domain, level, found)
            if found.largest <= tolerance:
                failure = detect_locking(self.model, domain, found.squares)
                break
            if _has_stalled(errors):
                failure = "Refinement no longer lowers the estimate."
                break
            order = order_of(domain.cells.degree, self.model.control)
            gain = _GROWTH ** (order / domain.cells.dimension)
            is_on_course = found.largest**2 <= goal * max(errors[-2:])
            goal = max(_AIM ** (order / 2) * tolerance, found.largest / gain)
            expected = min(found.smallest * goal / found.largest, _UNRESOLVED)
            try:
                layering, start = self._refined(layering, level, found, goal, is_on_course)
            except ConvergenceError as error:
                failure = str(error)
                break
        if best is not None:
            solution = self._finished(best, observer if best.domain is domain else unwatched)
        return self._judged(solution, best, failure)

    def _prepare(self, domain: GroupedMesh) -> None:
        cells, solver, tolerance = domain.cells, self.model.solver, self.settings.tolerance
        if solver.sinc_step and sinc_error(solver.sinc_step) > tolerance / 2:
            raise InputError(
                f"sinc_step = {solver.sinc_step:g} alone makes an error of about "
                f"{sinc_error(solver.sinc_step):.0e}, which no mesh can mend. Lower it, or leave "
                "it out."
            )
        if not cells.simplices:
            warn_once(
                domain.comm,
                f"A mesh of {cells.name} cells is only refined uniformly. Triangles or tetrahedra "
                "need far fewer nodes.",
            )

    def _refuse_meaningless(self, found: Estimate, domain: GroupedMesh) -> None:
        if not all(math.isfinite(error or 0) for error in found.figures.values()):
            raise ConvergenceError("The error estimate is not finite. Scale the data nearer to 1.")
        if found.largest == 0:
            integrator = Integrator(domain.nodes)
            integrator(source_on(self.model, domain))
            if integrator.unseen:
                raise ConvergenceError(
                    "The source is 0 wherever it was evaluated, so nothing shows where to refine. "
                    "If it is narrow, start from a mesh that sees it, or give it as a formula. If "
                    "it is meant to be 0, give the number."
                )

    def _model_for(self, domain: GroupedMesh, error: float) -> Model:
        """The paper's sinc step follows the longest edge, which adapting may leave as it is."""
        solver, cells = self.model.solver, domain.cells
        if solver.method != "sinc" or solver.sinc_step:
            return self.model
        step = min(paper_step(cells.resolution), step_for(_SOLVER_SHARE * error))
        return replace(self.model, solver=replace(solver, sinc_step=step))

    def _solve_loosely(
        self, domain: GroupedMesh, start: Start, observer: Observer, expected: float
    ) -> Solution:
        model = self._model_for(domain, expected).to_accuracy(_SOLVER_SHARE * expected)
        with unwarned():
            return model.on(domain).solve(start, observer)

    def _record(self, layering: Layering, found: Estimate, began: float) -> float:
        domain = layering.mesh
        entry: Entry = {"nodes": domain.nodes.global_count, "cells": domain.cells.global_count}
        entry |= {"first_layer": layering.thinnest} if layering.thinnest else {}
        seconds = largest(domain.comm, time.perf_counter() - began)
        self.history.append(entry | {"error_estimate": found.figures, "seconds": seconds})
        self.report(self.history[-1])
        return time.perf_counter()

    def _refined(
        self, old: Layering, level: Level, found: Estimate, goal: float, is_on_course: bool
    ) -> tuple[Layering, Start]:
        domain, max_nodes = old.mesh, self.settings.max_nodes
        cells, nodes = domain.cells, domain.nodes.global_count
        fitting = cells_with_room_for_reference(self.model, domain) / 2
        most = min(max_nodes, fitting * nodes / cells.global_count)
        base = with_start_in_cargo(old.base, old.start_on_base(level.as_start(domain.nodes)))
        thinnest, squares = old.towards(found.squares, goal, is_on_course)
        if cells.simplices:
            share = old.base.nodes.global_count / nodes
            base = refined_towards(self.model, base, squares, goal, share * most)
        else:
            base = balanced(Refinement(base).fine)
        start, new = start_in_cargo(base), Layering(self.model, base, thinnest)
        reached = new.mesh.nodes.global_count
        # Close to the limit, a mesh that has hardly grown is not worth a solve.
        is_full = reached > most or (reached < 1.02 * nodes and nodes > 0.9 * most - 20)
        if is_full and most < max_nodes:
            raise ConvergenceError("A finer mesh would not fit in memory. Use more machines.")
        if is_full:
            raise ConvergenceError(f"A finer mesh would pass max_nodes = {max_nodes:,}.")
        if reached == nodes:
            raise ConvergenceError(
                "The cells cannot get thinner, for rounding in their coordinates."
            )
        return new, start

    def _finished(self, best: _Solved, observer: Observer) -> Solution:
        """Solve once more, to the solver's own tolerances."""
        domain = best.domain
        error = min(best.estimate.smallest, _UNRESOLVED)
        model = self._model_for(domain, error)
        least = model.to_accuracy(_SOLVER_SHARE * error)
        model = model.with_tolerances(
            min(model.solver.tolerance, least.solver.tolerance),
            min(model.optimizer.gradient_tolerance, least.optimizer.gradient_tolerance),
        )
        with unwarned():
            problem = model.on(domain)
        solution = problem.solve(best.level.as_start(domain.nodes), observer)
        solution.result.summary["error_estimate"] = best.estimate.figures
        indicator, own = best.estimate.indicator(domain), Domain(domain.without_additions())
        solution.result = replace(solution.result, error_indicator=indicator, domain=own)
        return solution

    def _judged(self, solution: Solution, best: _Solved | None, failure: str | None) -> Solution:
        if failure and best is not None and best.estimate.largest > self.settings.tolerance:
            failure += (
                f" The best mesh has {best.domain.nodes.global_count:,} nodes, and an estimated "
                f"error of {best.estimate.largest:.2e}, above the tolerance of "
                f"{self.settings.tolerance:g}."
            )
        solution.failure = failure or solution.failure
        solution.result.summary.update(converged=not solution.failure, adapt_history=self.history)
        return solution


def _has_stalled(errors: list[float]) -> bool:
    patience = _PATIENCE if min(errors[-_PATIENCE:]) < _UNRESOLVED else 5 * _PATIENCE
    return min(errors) > 0.9 * min(errors[:-patience], default=math.inf)
