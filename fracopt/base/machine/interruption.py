"""Turns SIGUSR1, SIGTERM and Ctrl-C into an exception that all ranks raise at the same point."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fracopt.base.machine import signals
from fracopt.base.parallel import Comm, anywhere

# Launchers pass SIGUSR1 on and wait. Open MPI's follows the other two with SIGKILL.
_URGENT = frozenset({signal.SIGTERM, signal.SIGINT})
# For each open block, whether it is ready to answer SIGUSR1.
_blocks: list[Callable[[], bool]] = []


class Interrupted(KeyboardInterrupt):
    """A signal asked the run to stop."""


@contextmanager
def deferred(ready: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Hold the signals until the next `check`, and SIGUSR1 until the innermost block is `ready`.

    Without a check the work finishes in spite of them. SIGUSR1, which says that the job's time is
    running out, then waits for a later one.
    """
    if not signals.can_be_handled():
        yield
        return
    previous = {each: signals.handle(each, signals.note) for each in (signal.SIGUSR1, *_URGENT)}
    _blocks.append(ready)
    try:
        yield
    except Interrupted:
        signals.received.clear()  # it may have reached this rank after the check
        raise
    finally:
        _blocks.pop()
        for number, handler in previous.items():
            signals.handle(number, handler)
        if not _blocks:
            signals.received.difference_update(_URGENT)


def check(comm: Comm) -> None:
    if anywhere(comm, bool(signals.received) and _is_due()):
        signals.received.clear()
        raise Interrupted


def _is_due() -> bool:
    return bool(signals.received & _URGENT) or not _blocks or _blocks[-1]()
