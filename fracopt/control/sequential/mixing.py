"""Anderson's acceleration of a fixed-point iteration."""

from collections import deque

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm

_DEPTH = 5
# Directions that the changes span only to this share are left out.
_CUTOFF = 1e-3


class Mixing:
    """`weights` are those of the entries in a change's norm."""

    def __init__(self, comm: Comm, weights: Floats) -> None:
        self._comm, self._weights = comm, weights
        self._earlier: deque[tuple[Floats, Floats]] = deque(maxlen=_DEPTH)

    def forget(self) -> None:
        self._earlier.clear()

    def next(self, given: Floats, found: Floats) -> Floats:
        """Return the combination of what was found whose change is predicted to be least."""
        change, mixed = found - given, found
        if self._earlier:
            changes, founds = (np.array(each) for each in zip(*self._earlier, strict=True))
            changes = np.diff(changes, axis=0, append=[change])
            founds = np.diff(founds, axis=0, append=[found])
            products = self._comm.allreduce(
                changes * self._weights @ np.vstack([changes, change]).T
            )
            sizes = np.sqrt(products.diagonal()) + np.finfo(float).tiny ** 0.5
            scaled = products[:, :-1] / np.outer(sizes, sizes)
            shares = np.linalg.lstsq(scaled, products[:, -1] / sizes, _CUTOFF**2)[0] / sizes
            mixed = found - self._comm.bcast(shares) @ founds
        self._earlier.append((change, found))
        return mixed
