"""`fracopt study`: a convergence study of a case under refinement."""

from argparse import Namespace
from typing import Any

from mpi4py import MPI

from fracopt.base import progress
from fracopt.case.study import run_study
from fracopt.case.tables.loading import load_case
from fracopt.cli.arguments import output_folder
from fracopt.cli.console import on_terminal, say
from fracopt.output.convergence import format_table


def run(arguments: Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, output_folder(arguments)
    case = load_case(comm, arguments.case, arguments.changes)
    with progress.bars(on_terminal()):
        study = run_study(comm, case, arguments.levels, folder, report=_print_level)
    say(format_table(study.rows, study.error_names))
    if any(study.rows[-1][name] is None for name in study.error_names):
        say("Without [exact], errors are distances to the finest level, and rates compare")
        say("the distances between successive levels.")
    if study.failed_assumptions:
        say(f"No rate is predicted: {'; '.join(study.failed_assumptions)}.")
    else:
        rates = (f"{name} {rate:.3g}" for name, rate in study.predicted_rates.items())
        say(f"Predicted rates: {', '.join(rates)}")
    say(f"Results are in {folder}: study.csv, study.png and study.json.")


def _print_level(row: dict[str, Any]) -> None:
    steps = f", {row['steps']:,} steps" if "steps" in row else ""
    say(f"Solved level {row['level']}: {row['nodes']:,} nodes{steps}")
