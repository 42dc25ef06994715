"""Fits a case's `[fit]` to its sensors, from its mesh to its files."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracopt.base.checks import as_path
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm
from fracopt.case.field_files import with_files_read
from fracopt.case.finishing import Stopwatch, finish, run_options
from fracopt.case.inputs import list_input_files
from fracopt.case.site import build_site
from fracopt.case.tables.loading import Case, CaseLike, load_case
from fracopt.case.tables.model import build_model, refuse_conflicts
from fracopt.case.tables.parameters import statistical_in, values_to_fit, with_numbers
from fracopt.control.result import ControlResult
from fracopt.control.start import Callback
from fracopt.drivers.fitting.kinds import kind_of_fit
from fracopt.drivers.fitting.unknowns import Unknown
from fracopt.drivers.model import Model
from fracopt.drivers.runs.fit import FitRun
from fracopt.drivers.runs.output_files import list_output_files
from fracopt.output.staging import prepare_directory


def fit_case(
    case: CaseLike,
    folder: str | PathLike[str] | None = None,
    *,
    comm: Comm = MPI.COMM_WORLD,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callback = None,
) -> ControlResult:
    """Fit what a case lists under `[fit]` to its sensors, as `fracopt fit` does. Collective.

    It raises as `solve_case` does.

    Args:
        case: A case file, or its tables as a dict.
        folder: Where the results go. Without it nothing is written.
        comm: The communicator.
        petsc_options: As for `FractionalLaplacian`.
        callback: Called on every rank with each new entry of `fit_history`.

    Returns:
        The state of the fitted model. Its summary has the values and standard errors under "fit".
    """
    return run_fit(comm, load_case(comm, case), as_path(folder), petsc_options, callback)


def run_fit(
    comm: Comm,
    case: Case,
    folder: Path | None,
    petsc_options: Mapping[str, Any] | None,
    callback: Callback,
) -> ControlResult:
    refuse_conflicts(case.tables, "fit")
    if not case.tables.get("fit") or "sensors" not in case.tables:
        raise InputError(
            "A fit needs [sensors], and a table [fit] with ranges, such as s = [0.05, 1.5]."
        )
    watch = Stopwatch(comm)
    domain, sensors, probes = build_site(comm, case)
    watch.lap("mesh")
    tables, starts = with_files_read(case, domain), values_to_fit(case.tables)
    ranges = case.tables["fit"].items()
    unknowns = {name: Unknown(starts.get(name, math.nan), *ends) for name, ends in ranges}

    def model_at(values: dict[str, float]) -> Model:
        return build_model(with_numbers(tables, values), sensors, probes, petsc_options)

    estimates = case.tables["solver"]["estimate"]
    options = run_options(case, folder, None, None)
    kind = kind_of_fit(model := model_at({}))
    if folder is not None:
        prepare_directory(comm, folder, list_output_files(model), list_input_files(comm, case))
    run = FitRun(kind(domain, model_at, unknowns, callback, estimates), options)
    watch.lap("assembly")
    solution = run.solve()
    figures = solution.result.summary.get("fit", {})
    fitted = {name: figures[name]["value"] for name in figures.keys() - statistical_in(tables)}
    finish(solution, run.model, run, case, with_numbers(tables, fitted).get("exact", {}), watch)
    return solution.converged_result()
