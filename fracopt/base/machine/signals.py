"""Notes signals for `interruption` to answer. It must be imported without starting MPI."""

import signal
import threading
from typing import Any

received: set[int] = set()


def note(number: int, _: Any) -> None:
    received.add(number)


def can_be_handled() -> bool:
    return threading.current_thread() is threading.main_thread()


def listen() -> None:
    """Note SIGUSR1 from now on, unless the program has a handler of its own.

    Otherwise MPICH's handler swallows it. That one passes it on to a handler that came first.
    """
    if can_be_handled() and signal.getsignal(signal.SIGUSR1) in (signal.SIG_DFL, None):
        handle(signal.SIGUSR1, note)


def handle(number: int, handler: Any) -> Any:
    """Install a handler, and return the one before."""
    previous = signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if handler is note:
        signal.siginterrupt(number, False)  # not every library repeats an interrupted system call
    return previous
