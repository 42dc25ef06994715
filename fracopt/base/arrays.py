"""The kinds of NumPy array that the package passes around."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Indices = NDArray[Any]
Mask = NDArray[Any]

# The largest relative error of one rounding.
ROUNDOFF = 2.0**-53


def digest(array: Any) -> bytes:
    """Return a short stand-in for an array's contents, to notice a change by."""
    return hashlib.sha256(np.ascontiguousarray(array).data).digest()


def stacked(rows: Iterable[Floats], count: int) -> Floats:
    """Like `np.array`, but without holding all the rows twice."""
    table = np.zeros((count, 0))
    for place, row in enumerate(rows):
        table = table if place else np.empty((count, len(row)))
        table[place] = row
    return table
