"""Convergence studies on nested meshes. In time, the steps are halved with the cells."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import total
from fracopt.control.start import Start, unwatched
from fracopt.drivers.accuracy.exact_solution import ExactSolution
from fracopt.drivers.accuracy.level import Level
from fracopt.drivers.model import Model
from fracopt.fem.clipped import Clipped
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.norms import control_error, state_errors
from fracopt.fem.sensors import Readings
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.uniform import Refinement

Row = dict[str, Any]


def refine_and_compare(
    domain: GroupedMesh,
    model: Model,
    levels: int,
    exact: Mapping[str, FieldLike],
    names: Collection[str],
    report: Callable[[Row], None],
) -> tuple[list[Row], Readings | None]:
    """Return a row for each mesh, with the errors `names` and their rates, and the finest's probes.

    An error for which `exact` has no field is the distance to the finest level. That distance falls
    too fast, so the rate is that of the distances between successive levels.

    Raises:
        ConvergenceError: With the rows so far.
    """
    s, time = model.s, model.time
    rows: list[Row] = []
    solved: list[Level] = []
    # What the rates are computed from, for each level.
    measures: list[Row] = []
    for level in range(levels + 1):
        if level:
            refinement = Refinement(domain)
            domain = refinement.fine
            solved = [each.transferred(refinement.transfer) for each in solved]
        truth = ExactSolution(domain, exact, s, time)
        start = solved[-1].as_start(domain.nodes) if solved else Start()
        solution = model.on(domain).solve(start, unwatched)
        model = model.with_steps_of(solution).with_steps_halved()
        summary = solution.result.summary
        figures = {key: summary[key] for key in ("nodes", "cells", "h", "iterations")}
        figures |= {"steps": solution.grid.steps} if solution.grid else {}
        if solution.failure:
            message = f"On level {level}, with {figures['nodes']:,} nodes: {solution.failure}"
            raise ConvergenceError(message, _add_rates(rows, measures, names))
        errors = dict.fromkeys(names) | truth.errors(solution)
        rows.append({"level": level} | figures | errors)
        measures.append(errors)
        solved.append(Level.of(solution, domain.nodes))
        report(rows[-1])
        if None not in errors.values():
            del solved[:-1]
        elif level:
            _compare(domain.cells, measures[-2], solved[-2], solved[-1], s, solved[-1].controls)
        probes = solution.result.probes
        del solution

    finest = solved[-1]
    # The last control is the most accurate.
    references = {name: [*finest.controls.values()][-1] for name in finest.controls}
    for row, coarse in zip(rows, solved[:-1], strict=False):
        _compare(domain.cells, row, coarse, finest, s, references)
    return _add_rates(rows, measures, names), probes


def _compare(
    cells: Cells, row: Row, coarse: Level, fine: Level, s: float, references: Mapping[str, Clipped]
) -> None:
    """Fill in the missing errors, with the `references` for the stationary controls."""
    if row["state_l2"] is None:
        row |= state_errors(cells, coarse.state, fine.state, s)
    if coarse.in_time is not None and row["control_l2"] is None:
        row["control_l2"] = total(cells.comm, coarse.squares_in_time(fine, cells)) ** 0.5
    for name, control in coarse.controls.items():
        if row[f"{name}_l2"] is None:
            row[f"{name}_l2"] = control_error(cells, control, references[name])


def _add_rates(rows: list[Row], measures: list[Row], names: Collection[str]) -> list[Row]:
    def compute_rate(level: int, name: str) -> float | None:
        # Each level halves the mesh size, though the longest edge in 3D lags at first.
        coarse, fine = measures[level - 1][name], measures[level][name]
        return math.log2(coarse / fine) if level and coarse and fine else None

    return [row | {f"{n}_rate": compute_rate(row["level"], n) for n in names} for row in rows]
