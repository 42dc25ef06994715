"""`fracopt solve`: solves a case file, and prints its progress and summary."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from fracopt.base import progress
from fracopt.base.errors import ConvergenceError
from fracopt.case.solve import run_case
from fracopt.case.tables.loading import load_case
from fracopt.cli.arguments import output_folder
from fracopt.cli.console import on_terminal, say
from fracopt.cli.steps import StepPrinter
from fracopt.cli.summary import print_summary


def run(arguments: Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, output_folder(arguments)
    case = load_case(comm, arguments.case, arguments.changes)
    try:
        with progress.bars(on_terminal()):
            each: Callable[..., None] | None = None if "adapt" in case.tables else _print_iteration
            if "time" in case.tables and "control" not in case.tables:
                each = StepPrinter()
            result = run_case(comm, case, folder, arguments.restart, None, each, _print_mesh)
    except ConvergenceError as error:
        print_summary(error.result.summary, folder)
        raise
    print_summary(result.summary, folder)


def _print_iteration(record: dict[str, Any]) -> None:
    if record["iteration"] == 0:
        trial = f"   for mu = {record['mu']:.5g}" if "mu" in record else ""
        say(f"{'iteration':>9} {'objective':>17} {'optimality':>11}{trial}")
    say(f"{record['iteration']:>9} {record['objective']:>17.10e} {record['optimality']:>11.3e}")


def _print_mesh(entry: dict[str, Any]) -> None:
    errors = entry["error_estimate"].items()
    listed = ", ".join(f"{name} {value:.2e}" for name, value in errors if value is not None)
    say(f"{entry['nodes']:>11,} nodes: estimated error of the {listed} ({entry['seconds']:.1f} s)")
