"""The argument parser of the `fracopt` command."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from fracopt import __version__
from fracopt.base.errors import InputError
from fracopt.cli.console import say

_PREFIX = "-fracopt_"
_SOLVER_OPTIONS = ("-ksp_", "-pc_", "-mg_", "-tao_", "-mat_mumps_")


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks there are."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")

    def _print_message(self, message: str, file: Any = None) -> None:
        say(message.rstrip("\n"))


def parse(words: list[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the command's arguments, and the options for PETSc that follow `--`."""
    split = words.index("--") if "--" in words else len(words)
    arguments, rest = _parser().parse_args(words[:split]), words[split + 1 :]
    petsc = [_PREFIX + word[1:] if word.startswith(_SOLVER_OPTIONS) else word for word in rest]
    if petsc and not petsc[0].startswith("-"):
        raise InputError(f"After -- come PETSc's options, such as -ksp_monitor, not {petsc[0]!r}.")
    return arguments, petsc


def _parser() -> _Parser:
    parser = _Parser(
        prog="fracopt",
        description="Optimal control of the spectral fractional Laplacian.",
        epilog="Exit status: 0 solved, 2 bad input, 3 not converged, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"fracopt {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    solve = _case_command(commands, "solve", "solve a case file")
    solve.add_argument(
        "--restart",
        type=Path,
        metavar="FOLDER",
        help="start from that folder's checkpoint or result, or take its fitted values",
    )
    _case_command(commands, "fit", "fit the order and parameters of a case to its sensors")
    study = _case_command(commands, "study", "refine a case, and measure errors and rates")
    study.add_argument("--levels", type=int, required=True, metavar="N", help="refine N times")
    init = commands.add_parser("init", help="write a commented case file to start from")
    init.add_argument("name", nargs="?", default="case.toml", help="default: case.toml")
    info = commands.add_parser(
        "info", help="show what a file holds, or else the libraries' versions"
    )
    info.add_argument(
        "file", nargs="?", type=Path, metavar="FILE", help="a mesh, a table, a raster or an outline"
    )
    info.add_argument("--facet-file", type=Path, metavar="FILE", help="as mesh.facet_file")
    info.add_argument("--tags", action="append", default=[], metavar="ARRAY", help="as mesh.tags")
    return parser


def _case_command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(
        name,
        help=purpose,
        description=f"{purpose.capitalize()}.",
        epilog="PETSc's options follow after --, as in: -- -fracopt_ksp_monitor -log_view",
    )
    command.add_argument("case", type=Path, metavar="CASE.toml")
    command.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="default: results/CASE"
    )
    command.add_argument(
        "--set",
        action="append",
        default=[],
        dest="changes",
        metavar="table.key=value",
        help="change a key of the case; may be repeated",
    )
    return command


def output_folder(arguments: argparse.Namespace) -> Path:
    return arguments.output or Path("results", arguments.case.stem)
