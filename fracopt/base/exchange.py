"""Moves rows of tables between ranks, without any rank holding all of them. All is collective."""

from collections.abc import Callable
from typing import Any

from mpi4py.util import pkl5

import numpy as np

from fracopt.base.arrays import Indices
from fracopt.base.parallel import Comm, shared_errors

# An odd number near 2⁶⁴/φ, which mixes the bits of a key.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def share_of(count: int, parts: int, part: int) -> slice:
    return slice(count * part // parts, count * (part + 1) // parts)


def from_each[T](comm: Comm, for_rank: Callable[[int], T]) -> list[T]:
    """Return what each rank has for this one. A rank makes and sends one message at a time."""
    private, failure = pkl5.Intracomm(comm.Dup()), None
    received: list[Any] = [None] * comm.size
    for shift in range(comm.size):
        target, source, message = (comm.rank + shift) % comm.size, comm.rank - shift, None
        try:
            message = None if failure else for_rank(target)
        except Exception as error:
            failure = error
        if shift:
            message = private.sendrecv(message, target, source=source % comm.size)
        received[source] = message
    private.Free()
    with shared_errors(comm):
        if failure:
            raise failure
    return received


class Route:
    """Takes each row of a table to a given rank, and answers back to where the rows came from."""

    def __init__(self, comm: Comm, ranks: Indices) -> None:
        self._comm, self._order = pkl5.Intracomm(comm), np.argsort(ranks, kind="stable")
        counts = np.bincount(ranks, minlength=comm.size)
        self._sent, arrived = np.cumsum(counts)[:-1], comm.alltoall(counts.tolist())
        self._arrived = np.cumsum(arrived)[:-1]
        self.sources: Indices = np.arange(comm.size, dtype=np.int32).repeat(arrived)

    def send(self, table: Any) -> Any:
        return np.concatenate(self._comm.alltoall(np.split(table[self._order], self._sent)))

    def reply(self, answers: Any) -> Any:
        found = np.concatenate(self._comm.alltoall(np.split(answers, self._arrived)))
        ordered = np.empty_like(found)
        ordered[self._order] = found
        return ordered


def rows_from_all(comm: Comm, count: int, rows: Indices) -> Callable[[Any], Any]:
    """Return what fetches these rows of a table whose pieces, of `count` rows, the ranks hold."""
    if comm.size == 1:
        return lambda piece: piece[rows]
    ends = np.cumsum(comm.allgather(count))
    route = Route(comm, np.searchsorted(ends, rows, "right"))
    asked = route.send(rows) - (ends[comm.rank] - count)
    return lambda piece: route.reply(piece[asked])


def multiplicities(comm: Comm, keys: Indices) -> Indices:
    """Return how often each row of 64-bit integers occurs on all ranks together."""
    if comm.size == 1:
        return _multiplicities(keys)
    hashes = np.zeros(len(keys), np.uint64)
    for column in keys.T:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ column.astype(np.uint64)) * _MIXER
    route = Route(comm, ((hashes >> np.uint64(40)) % np.uint64(comm.size)).astype(np.int32))
    return route.reply(_multiplicities(route.send(keys)))


def _multiplicities(keys: Indices) -> Indices:
    order, counts = np.lexsort(keys.T), np.empty(len(keys), np.int32)
    is_new = np.ones(len(keys), bool)
    is_new[1:] = (np.diff(keys.take(order, 0), axis=0) != 0).any(axis=1)
    lengths = np.diff(np.flatnonzero(is_new), append=len(keys))
    counts[order] = lengths.repeat(lengths)
    return counts
