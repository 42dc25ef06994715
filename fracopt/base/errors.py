"""What fracopt raises. Each of these is raised on every rank of the communicator."""

from typing import Any


class FracoptError(Exception):
    """Base class of fracopt's errors."""


class InputError(FracoptError, ValueError):
    """An argument, key or file is wrong. The message says which, and what would be right."""


class ConvergenceError(FracoptError, RuntimeError):
    """A solve missed its tolerance.

    Attributes:
        result: The best approximation, of the type that the call would have returned.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class OutputError(FracoptError, OSError):
    """Files could not be written, as on a full disk."""


class FracoptWarning(UserWarning):
    """The input was usable, but perhaps not in the way that was meant."""


# An answer that rounding keeps from its goal is given with a warning up to this relative error.
# Beyond it, the solve has not converged.
STILL_USEFUL = 1e-3
