"""`fracopt fit`: fits a case's order and parameters to its sensor readings."""

import math
from argparse import Namespace
from typing import Any

from mpi4py import MPI

from fracopt.base import progress
from fracopt.base.errors import ConvergenceError
from fracopt.case.fit import run_fit
from fracopt.case.tables.loading import load_case
from fracopt.cli.arguments import output_folder
from fracopt.cli.console import on_terminal, say
from fracopt.cli.summary import print_summary


def run(arguments: Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, output_folder(arguments)
    case = load_case(comm, arguments.case, arguments.changes)
    try:
        with progress.bars(on_terminal()):
            summary = run_fit(comm, case, folder, None, _print_step).summary
    except ConvergenceError as error:
        print_summary(error.result.summary, folder)
        raise
    for name, fitted in summary["fit"].items():
        correlations = fitted["correlations"].items()
        links = "".join(f"; correlation with {other} {c:.3f}" for other, c in correlations)
        say(f"Fitted {name} = {_with_errors(fitted)}{links}")
    print_summary(summary, folder)


def _with_errors(fitted: dict[str, Any]) -> str:
    value, spread, shift = (fitted[k] for k in ("value", "standard_error", "discretization_error"))
    if spread is None:
        return f"{value:.6g}, not determined"
    # A value with a large offset needs more digits to reach those of its error.
    digits = math.ceil(math.log10(abs(value) / spread)) + 1 if value and spread else 0
    mesh = "not estimated" if shift is None else f"{shift:.2g}"
    return f"{value:.{min(max(digits, 6), 12)}g} ± {spread:.3g}; discretization error {mesh}"


def _print_step(entry: dict[str, Any]) -> None:
    values = ", ".join(f"{name} = {value:.6g}" for name, value in entry["values"].items())
    (name,) = entry.keys() - {"values"}
    say(f"{name} {entry[name]:<12.{6 if name == 'sensor_misfit' else 8}g} at {values}")
