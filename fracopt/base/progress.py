"""Progress bars for long loops. They stay off unless the command line turns them on."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_shown = ContextVar("shown", default=False)


@contextmanager
def bars(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def track[T](steps: Iterable[T], label: str) -> Iterable[T]:
    """Show a bar if the loop takes more than a second."""
    return tqdm(steps, desc=label, delay=1, leave=False) if _shown.get() else steps
