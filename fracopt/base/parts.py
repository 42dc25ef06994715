"""Disjoint sets of a distributed vector's entries."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.parallel import Comm


@dataclass(frozen=True)
class Parts:
    """`labels` gives each own entry's part, or `count` if it is in none."""

    comm: Comm
    labels: Indices
    count: int

    def sums(self, values: Floats) -> Floats:
        """Return each part's sum over all ranks."""
        if self.count == 1:  # the usual case, in which NumPy's pairwise sum keeps more digits
            own = np.where(self.labels == 0, values, 0.0).sum(keepdims=True)
        else:
            own = np.bincount(self.labels, values, self.count + 1)[:-1]
        return self.comm.allreduce(own)

    def spread(self, values: Floats) -> Floats:
        """Give each entry its part's value, or 0."""
        return np.append(values, 0)[self.labels]

    def only(self, kept: Mask) -> Parts:
        count = int(kept.sum())
        renumbered = np.append(np.where(kept, np.cumsum(kept) - 1, count), count)
        return Parts(self.comm, renumbered[self.labels], count)

    def at(self, entries: Indices) -> Parts:
        return Parts(self.comm, self.labels[entries], self.count)
