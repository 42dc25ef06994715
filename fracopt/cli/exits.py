"""Turns errors into one message and an exit status, and leaves no rank waiting."""

import sys
import time
import traceback
import warnings
from collections.abc import Callable
from typing import Any

from fracopt.base.errors import ConvergenceError, FracoptError, FracoptWarning, InputError
from fracopt.base.machine.exhaustion import is_out_of_memory, remedy
from fracopt.cli.console import is_root, log_printed, say, world

_GRACE_SECONDS = 5


def run_guarded(command: Callable[[], None]) -> int:
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *details: Any) -> None:
        if issubclass(category, FracoptWarning):
            say(f"fracopt: warning: {message}", sys.stderr)
        else:
            show_others(message, category, *details)

    try:
        with warnings.catch_warnings(), log_printed():
            warnings.showwarning = show  # type: ignore[assignment]
            command()
        return 0
    except InputError as error:
        return _leave(2, f"error: {error}")
    except ConvergenceError as error:
        return _leave(3, f"not converged: {error}")
    except KeyboardInterrupt as interrupt:
        return _leave(1, f"interrupted. {interrupt}".strip())
    except Exception as error:
        if is_out_of_memory(error):
            return _leave(1, f"error: Out of memory. {remedy()}")
        if isinstance(error, FracoptError | OSError):
            return _leave(1, f"error: {error}")
        return _leave(1, f"internal error\n{traceback.format_exc()}")


def _leave(status: int, message: str) -> int:
    """End in good order if every rank has the error. Otherwise take the others down."""
    comm = world()
    say(f"fracopt: {message}", sys.stderr)
    if comm is None:
        # A launcher ends all ranks when one fails, so let rank 0 speak first.
        time.sleep(0 if is_root() else 1)
    elif comm.size > 1 and not _all_ranks_arrive(comm):
        if comm.rank != 0:
            print(f"fracopt: on rank {comm.rank}: {message}", file=sys.stderr, flush=True)
        comm.Abort(status)
    return status


def _all_ranks_arrive(comm: Any) -> bool:
    # Messages, since a barrier could pair up with a collective call that others are stuck in.
    tag, others = 30_000, [rank for rank in range(comm.size) if rank != comm.rank]
    peers = others if comm.rank == 0 else [0]
    deadline = time.monotonic() + _GRACE_SECONDS

    def heard_from_peers() -> bool:
        requests = [comm.irecv(source=peer, tag=tag) for peer in peers]
        while not all(request.test()[0] for request in requests):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.01)
        return True

    if comm.rank != 0:
        comm.send(None, dest=0, tag=tag)
    arrived = heard_from_peers()
    for peer in peers if arrived and comm.rank == 0 else ():
        comm.send(None, dest=peer, tag=tag)
    return arrived
