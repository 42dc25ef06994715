"""The end of every run of a case: its errors, its timings and its files."""

import time
from pathlib import Path

from mpi4py import MPI

from fracopt.base.machine.stack import versions
from fracopt.base.parallel import Comm
from fracopt.case.accuracy import estimate_if_wanted
from fracopt.case.identity import adaptation_identity, evolution_identity
from fracopt.case.tables.loading import Case
from fracopt.case.tables.values import Tables
from fracopt.control.problem import Solution
from fracopt.control.start import Callback
from fracopt.drivers.accuracy.barrier import check_barrier, create_rough_diffusion
from fracopt.drivers.accuracy.estimate import estimable
from fracopt.drivers.accuracy.exact_solution import ExactSolution
from fracopt.drivers.model import Model
from fracopt.drivers.runs.run import Run, RunOptions
from fracopt.output.xdmf import FORMAT_VERSION


class Stopwatch:
    """Times phases by their slowest rank."""

    def __init__(self, comm: Comm) -> None:
        self.laps: dict[str, float] = {}
        self._comm, self._began = comm, time.perf_counter()

    def lap(self, name: str) -> None:
        self.laps[name] = self._comm.allreduce(time.perf_counter() - self._began, MPI.MAX)
        self._began = time.perf_counter()


def run_options(
    case: Case, folder: Path | None, restart: Path | None, callback: Callback
) -> RunOptions:
    identity = (adaptation_identity if "adapt" in case.tables else evolution_identity)(case.tables)
    seconds = case.tables["solver"]["checkpoint_seconds"]
    return RunOptions(folder, restart, callback, seconds, identity)


def finish(
    solution: Solution, model: Model, run: Run, case: Case, exact: Tables, watch: Stopwatch
) -> None:
    watch.lap("solve")
    if solution.result.summary["error_estimate"] is None:
        solution.result = estimable(solution, model, run.domain)
        estimate_if_wanted(solution.result, model, run.domain, case.tables)
        if case.tables["solver"]["estimate"] is not False:
            check_barrier(solution, create_rough_diffusion(model, run.domain))
    watch.lap("estimate")
    result = solution.result
    if errors := ExactSolution(run.domain, exact, model.s, model.time).errors(solution):
        result.summary["errors"] = errors
    watch.lap("errors")
    result.summary.update(format_version=FORMAT_VERSION, case=case.tables, versions=versions())
    result.summary.update({"crs": run.domain.crs} if run.domain.crs else {})
    result.summary["seconds"] = {"total": sum(watch.laps.values()), **watch.laps, "output": 0.0}
    run.write(result, timed=True)
