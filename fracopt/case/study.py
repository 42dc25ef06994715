"""A convergence study of a case, from its mesh to its files."""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

from fracopt.base import checks
from fracopt.base.errors import ConvergenceError
from fracopt.base.machine.stack import versions
from fracopt.base.parallel import Comm, on_root
from fracopt.case.field_files import with_files_read
from fracopt.case.inputs import list_input_files
from fracopt.case.site import build_site
from fracopt.case.tables.loading import Case, CaseLike, load_case
from fracopt.case.tables.model import build_model, refuse_conflicts
from fracopt.case.tables.parameters import with_numbers
from fracopt.drivers.accuracy.predicted_rates import find_failed_assumptions, predict_rates
from fracopt.drivers.accuracy.study import Row, refine_and_compare
from fracopt.fem.sensors import Readings
from fracopt.output.convergence import draw_rates, write_csv
from fracopt.output.csv_file import write_columns
from fracopt.output.result_folder import write_json
from fracopt.output.staging import prepare_directory, staged
from fracopt.output.xdmf import FORMAT_VERSION

_FILES = [
    f"{stem}.{suffix}"
    for stem in ("study", "study-unfinished")
    for suffix in ("csv", "png", "json")
]


class Study(NamedTuple):
    """`predicted_rates` is empty if there are `failed_assumptions`."""

    rows: list[Row]
    error_names: list[str]
    predicted_rates: dict[str, float]
    failed_assumptions: list[str]


def study(
    case: CaseLike,
    levels: int,
    folder: str | PathLike[str] | None = None,
    *,
    comm: Comm = MPI.COMM_WORLD,
    petsc_options: Mapping[str, Any] | None = None,
) -> list[dict[str, Any]]:
    """Solve a case on its mesh and on `levels` refinements, and measure the errors. Collective.

    Errors are measured against `[exact]`, or else against the finest level. There the control's
    reference is the post-processed one, which is the most accurate, and the rates are those of the
    distances between successive levels. In time the steps are halved too;
    the state's errors are those at the end, and the control's are over space and time.

    Args:
        case: A case file, or its tables as a dict.
        levels: How often to refine.
        folder: Where study.csv, study.png, study.json and the finest level's probes.csv go.
            Without it nothing is written.
        comm: The communicator.
        petsc_options: As for `FractionalLaplacian`.

    Returns:
        A row for each mesh: `level`, `nodes`, `cells`, `h`, `iterations`, and each error, such as
        `state_l2`, with its rate, `state_l2_rate`. What cannot be measured is None.

    Raises:
        InputError: If the case is wrong, or its finest mesh cannot fit in memory.
        ConvergenceError: If a solve does not converge.
    """
    return run_study(
        comm, load_case(comm, case), levels, checks.as_path(folder), petsc_options
    ).rows


def run_study(
    comm: Comm,
    case: Case,
    levels: int,
    folder: Path | None,
    petsc_options: Mapping[str, Any] | None = None,
    report: Callable[[Row], None] = lambda row: None,
) -> Study:
    levels = checks.whole("levels", levels, 1)
    refuse_conflicts(case.tables, "study")
    if folder is not None:
        names = [*_FILES, *(["probes.csv"] if "probes" in case.tables else [])]
        prepare_directory(comm, folder, names, list_input_files(comm, case), "study")
    domain, sensors, probes = build_site(comm, case, levels)
    tables = with_numbers(with_files_read(case, domain))
    model, exact = build_model(tables, sensors, probes, petsc_options), tables.get("exact", {})
    model.refuse_conflicts("other meshes")
    rates = predict_rates(model, domain.cells.degree)
    failed_assumptions = find_failed_assumptions(model, domain, exact)
    result = Study([], list(rates), {} if failed_assumptions else rates, failed_assumptions)
    try:
        rows, probed = refine_and_compare(domain, model, levels, exact, result.error_names, report)
    except ConvergenceError as error:
        if folder is not None and error.result:
            _write(comm, folder, case, result._replace(rows=error.result), False, None)
        raise
    result = result._replace(rows=rows)
    if folder is not None:
        _write(comm, folder, case, result, True, probed)
    return result


def _write(
    comm: Comm, folder: Path, case: Case, result: Study, converged: bool, probes: Readings | None
) -> None:
    rows, error_names, predicted, failed_assumptions = result
    record = {"format_version": FORMAT_VERSION, "case": case.tables, "versions": versions()}
    record |= {"converged": converged, "predicted_rates": predicted}
    record |= {"failed_assumptions": failed_assumptions, "levels": rows}
    # An unfinished study must not replace a finished one.
    stem = "study" if converged else "study-unfinished"

    def write() -> None:
        write_csv(staging / f"{stem}.csv", rows)
        draw_rates(staging / f"{stem}.png", rows, error_names, predicted)
        write_json(staging / f"{stem}.json", record)
        if probes:
            write_columns(staging / "probes.csv", probes)

    stale = ["probes.csv"] if converged else []
    with staged(comm, folder, command="study", stale=stale, keep_on_collision=True) as staging:
        on_root(comm, write)
