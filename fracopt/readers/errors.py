"""The errors of the readers. A parser's message says "it", and its caller adds the file's name."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path

from fracopt.base.errors import FracoptError, InputError


def reject(finding: str, hint: str = "") -> InputError:
    """Return the error for an unsupported feature of a file."""
    return InputError(f"{finding}, which is not supported. {hint}".rstrip())


@contextmanager
def prefix_errors(subject: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Cannot use {subject}: {error}") from None


@contextmanager
def wrap_read_errors(path: Path) -> Iterator[None]:
    """Silence a parser, and turn any exception that a damaged file causes into an InputError."""
    try:
        with prefix_errors(path), warnings.catch_warnings(), redirect_stderr(io.StringIO()):
            warnings.simplefilter("ignore")
            yield
    except FracoptError:
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged, or uses a feature that is not "
            f"supported ({detail}). Export it again."
        ) from None
