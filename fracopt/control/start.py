"""Where an optimiser begins, and how a caller watches it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm, shared_errors


@dataclass(frozen=True)
class Start:
    """A value on every own cell, and a guess of the optimal state.

    In time the control has a row for each of its own steps, which end at `times`.
    """

    control: Floats | None = None
    state: Floats | None = None
    times: Floats | None = None

    def mapped(self, change: Callable[[Floats], Floats]) -> Start:
        return replace(self, state=None if self.state is None else change(self.state))


# An entry of a history, and what a user may give to be told of each.
Record = dict[str, Any]
Callback = Callable[[Record], None] | None
# Gets each entry of the history, and a collective way to a start that would go on from there.
Observer = Callable[[Record, Callable[[], Start]], None]


def unwatched(record: Record, snapshot: Callable[[], Start]) -> None:
    """The observer for a solve that nobody follows."""


def tell(comm: Comm, callback: Callback, record: Record) -> None:
    """Give a user's callback a copy of the record, and all ranks its errors."""
    if callback is not None:
        with shared_errors(comm):
            callback(dict(record))
