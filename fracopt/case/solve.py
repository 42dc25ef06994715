"""Solves a case, from its mesh to its files."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fracopt.base.checks import as_path
from fracopt.base.parallel import Comm
from fracopt.case.field_files import with_files_read
from fracopt.case.finishing import Stopwatch, finish, run_options
from fracopt.case.forecast import fitted_in
from fracopt.case.identity import mesh_identity
from fracopt.case.inputs import list_input_files
from fracopt.case.site import build_site
from fracopt.case.tables.loading import Case, CaseLike, load_case
from fracopt.case.tables.model import build_model
from fracopt.case.tables.parameters import statistical_in, with_numbers
from fracopt.control.result import ControlResult
from fracopt.control.start import Callback
from fracopt.drivers.accuracy.adapt import AdaptSettings, Entry
from fracopt.drivers.accuracy.exact_solution import ExactSolution
from fracopt.drivers.fitting.unknowns import with_statistics
from fracopt.drivers.runs.adaptation import AdaptiveRun
from fracopt.drivers.runs.kinds import run_of
from fracopt.drivers.runs.output_files import list_output_files
from fracopt.drivers.runs.run import Run
from fracopt.output.staging import prepare_directory


def solve_case(
    case: CaseLike,
    folder: str | PathLike[str] | None = None,
    *,
    restart: str | PathLike[str] | None = None,
    comm: Comm = MPI.COMM_WORLD,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callback = None,
) -> ControlResult:
    """Solve a case, as `fracopt solve` does. Collective.

    Args:
        case: A case file, or its tables as a dict, in which a field may also be a callable.
        folder: Where results and checkpoints go. Without it nothing is written.
        restart: The folder of an earlier run, to start from its checkpoint, or else its result.
            After a fit, the case takes the fitted values.
        comm: The communicator.
        petsc_options: As for `FractionalLaplacian`.
        callback: Called on every rank with each new entry of the history, on every mesh. In time
            and without a control, it is called for each step, as by `FractionalLaplacian.evolve`.

    Raises:
        InputError: If the case is wrong. That is known before the solve starts.
        ConvergenceError: After the result has been written, and marked as not converged.
        KeyboardInterrupt: On SIGUSR1, SIGTERM or Ctrl-C, after a checkpoint has been written.
    """
    loaded = load_case(comm, case)
    return run_case(comm, loaded, as_path(folder), as_path(restart), petsc_options, callback)


def run_case(
    comm: Comm,
    case: Case,
    folder: Path | None,
    restart: Path | None,
    petsc_options: Mapping[str, Any] | None = None,
    callback: Callback = None,
    report: Callable[[Entry], None] = lambda entry: None,
) -> ControlResult:
    """`report` gets each entry of `adapt_history`."""
    watch = Stopwatch(comm)
    domain, sensors, probes = build_site(comm, case)
    watch.lap("mesh")
    fitted = fitted_in(comm, restart, case.tables)
    values = {name: value for name, (_, value) in fitted.items()}
    statistics = {name: values[name] for name in statistical_in(case.tables) if name in values}
    numbers = {name: value for name, value in values.items() if name not in statistics}
    tables = with_numbers(with_files_read(case, domain), numbers)
    model = with_statistics(build_model(tables, sensors, probes, petsc_options), statistics)
    exact = tables.get("exact", {})
    ExactSolution(domain, exact, model.s, model.time)  # checks them
    if folder is not None:
        names = list_output_files(model, "adapt" in tables)
        prepare_directory(comm, folder, names, list_input_files(comm, case))
    options = replace(run_options(case, folder, restart, callback), fitted=fitted)
    problem = model.on(domain)
    if "adapt" in tables:
        settings, origin_of = AdaptSettings(**tables["adapt"]), partial(mesh_identity, case.tables)
        run: Run = AdaptiveRun(model, domain, settings, options, report, origin_of)
    else:
        run = run_of(model, problem, options)
    del problem  # an adaptive run has needed it only to check the input
    watch.lap("assembly")
    with run.checkpoints.on_signals():
        solution = run.solve()
        solution.result.summary.update({"fitted": values} if values else {})
        finish(solution, model, run, case, exact, watch)
    return solution.converged_result()
