"""Small collective operations. Every rank of the communicator must call each of them."""

import pickle
import warnings
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np
from threadpoolctl import ThreadpoolController

from fracopt.base.arrays import Floats, Indices
from fracopt.base.errors import FracoptError, FracoptWarning

Comm = MPI.Intracomm


@contextmanager
def shared_errors(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not be collective."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    first = int(_reduced(comm, comm.size if failure is None else comm.rank, MPI.MIN))
    if first == comm.size:
        return
    shared = comm.bcast(_portable(failure) if comm.rank == first else None, root=first)
    raise failure if failure is not None and comm.rank == first else shared


def _portable(error: Exception | None) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return FracoptError(f"{type(error).__name__}: {error}")


def root_alone[T](comm: Comm, work: Callable[[], T]) -> T | None:
    """Run `work` on rank 0, which alone gets its value. Every rank gets its error."""
    with shared_errors(comm):
        return work() if comm.rank == 0 else None


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give every rank its value or its error."""
    return pkl5.Intracomm(comm).bcast(root_alone(comm, work))  # a plain message ends at 2 GiB


def ask_root[T, Q](comm: Comm, question: Q, answer: Callable[[Q], T]) -> T:
    """Have rank 0 answer each rank's question in turn, so that it holds one at a time."""
    private = pkl5.Intracomm(comm.Dup())
    own: Any = None
    failure = None
    if comm.rank > 0:
        private.ssend(question, 0)
        own = private.recv(source=0)
    for rank in range(comm.size if comm.rank == 0 else 0):
        asked, reply = private.recv(source=rank) if rank else question, None
        try:
            reply = None if failure else answer(asked)
        except Exception as error:
            failure = error
        if rank:
            private.send(reply, rank)
        else:
            own = reply
    private.Free()
    with shared_errors(comm):
        if failure:
            raise failure
    return own


def rows_from_root(comm: Comm, table: Any, rows: Indices) -> Any:
    """Return the given rows of an array that rank 0 alone holds."""
    return ask_root(comm, rows, lambda wanted: table[wanted])


def _reduced(comm: Comm, number: Any, operation: MPI.Op = MPI.SUM) -> float:
    """Through a buffer, which is several times faster than mpi4py's pickles."""
    comm.Allreduce(MPI.IN_PLACE, buffer := array("d", [number]), operation)
    return buffer[0]


def total(comm: Comm, values: Any) -> float:
    return _reduced(comm, np.sum(values))


def dot(comm: Comm, left: Floats, right: Floats) -> float:
    return _reduced(comm, left @ right)


def largest(comm: Comm, values: Any) -> float:
    return _reduced(comm, np.max(values, initial=-np.inf), MPI.MAX)


def smallest(comm: Comm, values: Any) -> float:
    return _reduced(comm, np.min(values, initial=np.inf), MPI.MIN)


def anywhere(comm: Comm, flags: Any) -> bool:
    return _reduced(comm, bool(np.any(flags))) > 0


def warn_once(comm: Comm, message: str) -> None:
    """Warn on rank 0. If warnings are errors there, every rank gets the error."""
    on_root(comm, lambda: warnings.warn(message, FracoptWarning, stacklevel=5))


def unwarned() -> AbstractContextManager[Any]:
    """For work that repeats what the user has been warned of, or whose result they do not see."""
    return warnings.catch_warnings(action="ignore", category=FracoptWarning)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread(comm: Comm) -> AbstractContextManager[Any]:
    """Keep BLAS threads from fighting the other ranks for their cores."""
    return nullcontext() if comm.size == 1 else _thread_pools().limit(limits=1)
