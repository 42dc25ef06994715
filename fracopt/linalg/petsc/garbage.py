"""Frees the PETSc objects of operators that have gone out of scope.

On several ranks petsc4py only queues an object on its communicator, until all ranks clean that one
up together. Every DOLFINx mesh has a communicator of its own, so in a loop over meshes nobody
would, and memory and MPI's supply of communicators would run out.
"""

import weakref
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from fracopt.base.parallel import Comm, anywhere


@dataclass(eq=False)
class _Watch:
    """An object that a shell Mat may hold, and what it uses.

    Attributes:
        resources: Held here, because PETSc loses what is queued during a clean-up.
        anchor: Keeps PETSc's communicator alive after the mesh has freed its own.
    """

    context: weakref.ref[Any]
    resources: object
    anchor: PETSc.IS


_watches: list[_Watch] = []


def watch(comm: Comm, context: object, resources: object) -> None:
    """Let `collect` free `resources` once `context` is gone on every rank. Collective."""
    if comm.size > 1:
        anchor = PETSc.IS().createStride(0, comm=comm)
        _watches.append(_Watch(weakref.ref(context), resources, anchor))


def collect(comm: Comm) -> None:
    """Clean up every watched communicator that has the same ranks as `comm`. Collective."""
    for each in list(_watches):
        inner = each.anchor.comm
        if MPI.Comm.Compare(inner.tompi4py(), comm) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(inner)
            if not anywhere(comm, each.context() is not None):
                each.resources = None
                PETSc.garbage_cleanup(inner)
                each.anchor.destroy()
                _watches.remove(each)
