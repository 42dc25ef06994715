"""`fracopt info`: describes a mesh or a table, or lists the libraries' versions."""

from argparse import Namespace

from mpi4py import MPI

from fracopt.base.machine.stack import versions
from fracopt.cli.console import say
from fracopt.linalg.preconditioners import default_amg, has_package
from fracopt.readers.description import describe_file


def run(arguments: Namespace) -> None:
    if arguments.file is not None:
        lines = describe_file(MPI.COMM_WORLD, arguments.file, arguments.facet_file, arguments.tags)
        say("\n".join(lines))
        return
    packages = {name: "yes" if has_package(name) else "no" for name in ("hypre", "mumps")}
    facts = versions() | {"ranks": str(MPI.COMM_WORLD.size), **packages, "multigrid": default_amg()}
    for name, value in facts.items():
        say(f"{name:<10} {value}")
