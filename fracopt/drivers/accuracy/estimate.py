"""The error against the continuous problem, from a solve in a finer space."""

from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import anywhere, largest, smallest, total, unwarned
from fracopt.control.problem import Solution
from fracopt.control.result import ControlResult
from fracopt.control.settings import OptimizerSettings
from fracopt.control.start import unwatched
from fracopt.drivers.accuracy.degree_choice import order_of
from fracopt.drivers.accuracy.level import Level
from fracopt.drivers.accuracy.portable import portable
from fracopt.drivers.accuracy.reference_mesh import ReferenceMesh, cells_with_room_for_reference
from fracopt.drivers.model import FINEST_ACCURACY, Model
from fracopt.equations.settings import SolverSettings
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.clipped import Clipped
from fracopt.fem.fields.visit import fingerprints
from fracopt.fem.norms import squared_distances
from fracopt.linalg.petsc.options import Options
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.nodes import Function

# The share of the error that halving the edges removes: 3/4 if it is smooth, 0.55 in a layer.
_SATURATION = 0.67
# The next degree shows nearly all of it if it is smooth, and 0.6 in an unresolved layer.
_SATURATION_OF_DEGREE = 0.8
# For a control in time, which is constant on each cell and step, it is √3/2.
_SATURATION_OF_CONSTANTS = 0.87
# The finer solve is accurate to this share of what it is to measure.
_DIGITS = 0.05
# Where an error arises counts for more than where it shows. Lower weights let corners fall behind.
_POLLUTION_WEIGHT = 8
_SLIVER = 10
# Unless it is polluted, a cell's squared error is seldom more times its interpolant's.
_BESIDE_BEST = 4
# A state that varies by less than this fraction of its offset counts as constant.
_MIN_RELATIVE_VARIATION = 1e-7


@dataclass
class Estimate:
    """Relative L² errors.

    Attributes:
        control: That of the post-processed or variational control, if there is one. In time,
            that of the control itself, over space and time. With actuators, their amplitudes'.
        readings: In time, the largest error of a sensor's model value, in its sigma.
        state_weight: The factor on `state` in `largest`, `smallest` and `squares`.
        squares: Each own cell's part in the larger error's square, by where the error arises.
    """

    state: float
    control: float | None
    squares: Floats
    readings: float | None = None
    state_weight: float = 1.0

    @property
    def largest(self) -> float:
        return max(self.state_weight * self.state, self.control or 0.0)

    @property
    def smallest(self) -> float:
        """The error that solvers must stay well below."""
        state = self.state_weight * self.state
        return max(min(state, self.control or state), 1e-3 * self.largest)

    def indicator(self, domain: GroupedMesh) -> Function:
        return domain.nodes.cell_function(np.sqrt(self.squares), "error_indicator")

    @property
    def figures(self) -> dict[str, float | None]:
        readings = {} if self.readings is None else {"readings": self.readings}
        return {"state": self.state, "control": self.control} | readings


def estimate(
    model: Model, domain: GroupedMesh, level: Level, guess: float = 0.0, weigh_state: bool = False
) -> Estimate:
    """`model` and `domain` are portable. A `guess` of the error spares digits, or a second solve.

    With `weigh_state`, the state's error counts relative to the state less its boundary offset.

    Raises:
        InputError: If the data is not defined on the finer mesh.
        ConvergenceError: If that mesh does not fit in memory, or its solve fails.
    """
    cells, comm = domain.cells, domain.comm
    if cells.global_count > cells_with_room_for_reference(model, domain):
        raise ConvergenceError("The finer mesh of the error estimate would not fit in memory.")
    refinement = ReferenceMesh(model, domain)
    fine, coarse = refinement.fine, level.transferred(refinement.transfer)
    start = coarse.as_start(fine.nodes)
    order = order_of(cells.degree, model.control)
    smooth, is_of_high_order = cells.global_count ** (-order / cells.dimension), order > 2
    accuracy = _DIGITS / 2 * min(guess or smooth, 0.1)
    if refinement.raises_degree and model.control:  # the same cell values would hide their error
        model = replace(model, control=replace(model.control, discretization="variational"))
    saturation = _SATURATION_OF_DEGREE if refinement.raises_degree else _SATURATION
    while True:
        with unwarned():
            problem = _reference(model, accuracy).on(fine, harmonic=True)
            solution = problem.solve(start, unwatched)
        if solution.failure:
            raise ConvergenceError(f"On the finer mesh of the error estimate: {solution.failure}")
        finer = Level.of(solution, fine.nodes)
        pairs = [(Clipped(coarse.state), Clipped(finer.state))]
        if "postprocessed" in coarse.controls:
            pairs.append((coarse.controls["postprocessed"], finer.controls["postprocessed"]))
        parts = [_relative_squares(fine.cells, *pair) for pair in pairs]
        errors = [total(comm, part) ** 0.5 / saturation for part in parts]
        found = Estimate(errors[0], errors[1] if errors[1:] else None, np.zeros(0))
        found = _with_errors_in_time(found, coarse, finer, fine.cells)
        if weigh_state:
            found.state_weight = _compute_offset_weight(problem.equation, finer.state)
        if coarse.amplitudes is not None:
            share = _SATURATION_OF_CONSTANTS if coarse.grid else saturation
            found.control = coarse.distance_of_amplitudes(finer) / share
        if accuracy <= max(_DIGITS * found.smallest, FINEST_ACCURACY):
            break
        accuracy, start = _DIGITS / 2 * found.smallest, finer.as_start(fine.nodes)

    squares = np.zeros(len(cells.owned))
    weights = (found.state_weight, 1.0)[: len(pairs)]
    for (own, better), part, weight in zip(pairs, parts, weights, strict=True):
        sources = _pollution(problem.equation, refinement, own, better)
        if is_of_high_order:
            squares += weight**2 * _where_it_arises(refinement, part, better, sources)
        else:
            squares += weight**2 * refinement.sums_by_parent(part)
            squares += weight**2 * _POLLUTION_WEIGHT * sources * total(comm, part)
    if post := level.controls.get("postprocessed"):
        # The stored control is smooth within a cell, so its kinks want fine cells too.
        kinks = _relative_squares(cells, Clipped(post.at_nodes()), post)
        if is_of_high_order:  # they would take all the refinement
            kinks *= min(1, total(comm, squares) / 4 / (total(comm, kinks) or 1))
        squares += kinks
    squares *= found.largest**2 / (total(comm, squares) or 1)
    return replace(found, squares=squares)


def estimable(
    solution: Solution, model: Model, domain: GroupedMesh, is_stale: bool = False
) -> ControlResult:
    """Return the result with the means to estimate its error, which keep no matrices alive."""
    model = model.with_mu_of(solution).with_steps_of(solution)
    seen, nodal = fingerprints(model), solution.result.state.x.array.copy()
    # Values by cell take six times the memory, so they wait until they are needed.
    level = replace(Level.of(solution, domain.nodes), state=nodal)

    def estimator() -> tuple[dict[str, float | None], Function]:
        if anywhere(
            domain.comm, is_stale or fingerprints(model) != seen or domain.cells.has_moved()
        ):
            raise InputError(
                "A Constant, a Function, an array or the mesh has changed since this result's "
                "problem was assembled, so its error can no longer be estimated."
            )
        found = estimate(
            *portable(model, domain), replace(level, state=nodal[domain.nodes.of_cells])
        )
        return found.figures, found.indicator(domain)

    return replace(solution.result, _estimator=estimator)


def _reference(model: Model, accuracy: float) -> Model:
    """Whatever solved the problem, its error is measured with the default solvers."""
    solver, options = SolverSettings(mass=model.solver.mass), f"{model.options.prefix}estimate_"
    model = replace(model, solver=solver, options=Options(options), optimizer=OptimizerSettings())
    sensors = None if model.only_reports_sensors else model.sensors
    model = replace(model, sensors=sensors, probes=None, mean_only=True)
    return model.to_accuracy(accuracy).with_reference_steps()


def _with_errors_in_time(found: Estimate, coarse: Level, finer: Level, cells: Cells) -> Estimate:
    if coarse.readings is not None and finer.readings is not None:
        found.readings = float(np.abs(coarse.readings - finer.readings).max()) / _SATURATION
    if coarse.in_time is not None:
        nothing = replace(coarse, in_time=0 * coarse.in_time)
        square, size = (
            total(cells.comm, each.squares_in_time(finer, cells)) for each in (coarse, nothing)
        )
        found.control = (square / (size or square or 1)) ** 0.5 / _SATURATION_OF_CONSTANTS
    return found


def _compute_offset_weight(equation: StationaryEquation, state: Floats) -> float:
    """Return ‖state‖/‖state − offset‖, at least 1. The offset is the lifting's value nearest 0."""
    comm, lifting = equation.comm, equation.lifting()
    offset = np.clip(0, smallest(comm, lifting), largest(comm, lifting))
    if not offset:
        return 1.0
    size, variation = (
        total(comm, squared_distances(equation.domain.cells, Clipped(state), constant)) ** 0.5
        for constant in (Clipped(np.full_like(state, value)) for value in (0, offset))
    )
    return max(size / max(variation, _MIN_RELATIVE_VARIATION * size), 1.0)


def _relative_squares(cells: Cells, own: Clipped, better: Clipped) -> Floats:
    squares = squared_distances(cells, own, better)
    size = total(cells.comm, squared_distances(cells, better, Clipped(0 * better.smooth)))
    return squares / (size or total(cells.comm, squares) or 1)


def _where_it_arises(
    refinement: ReferenceMesh, squares: Floats, better: Clipped, sources: Floats
) -> Floats:
    """A high degree leaves so little error that most of it may have come from elsewhere.

    A cell keeps what its polynomials cannot follow, and the rest goes to the `sources`.
    """
    cells = refinement.fine.cells
    lower = replace(better, smooth=better.smooth - refinement.surplus(better.smooth))
    own = np.minimum(squares, _BESIDE_BEST * _relative_squares(cells, lower, better))
    rest = total(cells.comm, squares - own) / (total(cells.comm, sources) or 1)
    return refinement.sums_by_parent(own) + rest * sources


def _pollution(
    equation: StationaryEquation, refinement: ReferenceMesh, own: Clipped, better: Clipped
) -> Floats:
    """Return each coarse cell's share, at most 1 in all, in the error that it causes elsewhere.

    A re-entrant corner spoils the solution far away. By duality, the squared error e is about the
    energy product of what the coarse mesh misses of the solution, and of L⁻¹e.
    """
    discretization, fine = equation.discretization, refinement.fine
    nodes = fine.nodes
    error = nodes.mean_at(nodes.of_cells, better.at_nodes() - own.at_nodes())
    load = discretization.times(discretization.mass, error)
    size = total(nodes.comm, load @ error)
    if not size > 0:
        return refinement.sums_by_parent(np.zeros(len(fine.cells.owned)))
    dual = discretization.extend(equation.inverse.solve(load[discretization.free], False))
    missed = (
        nodes.mean_at(nodes.of_cells, refinement.surplus(values))
        for values in (better.smooth, nodes.on_cells(dual))
    )
    energies = discretization.cell_energies(*missed)
    if fine.cells.degree > 1:  # in a layer's slivers, an interpolant is far worse than a solution
        energies *= fine.cells.slenderness < _SLIVER
    shares = np.abs(refinement.sums_by_parent(energies)) / size
    return shares / max(total(nodes.comm, shares), 1)
