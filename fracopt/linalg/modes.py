"""Near-null eigenvectors: almost constant on one connected component, and 0 elsewhere."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parts import Parts
from fracopt.linalg.pencil import Pencil


class Modes:
    """One mode a part. As the parts are disjoint, one vector holds them all.

    Attributes:
        vector: The modes, each of unit mass norm.
        eigenvalues: From the row sums, so however small they are, they have all their digits.
    """

    def __init__(self, pencil: Pencil, parts: Parts, shapes: Floats) -> None:
        self.parts, self.count = parts, parts.count
        weighted = pencil.mass_times(shapes)
        scaling = parts.spread(parts.sums(shapes * weighted) ** -0.5)
        self.vector, self.weighted = scaling * shapes, scaling * weighted
        self.eigenvalues = parts.sums(pencil.near_null.row_sums * shapes) / parts.sums(weighted)

    @classmethod
    def constants(cls, pencil: Pencil, parts: Parts) -> Modes:
        return cls(pencil, parts, parts.spread(np.ones(parts.count)))

    def excited_by(self, load: Floats) -> Floats:
        return self.parts.sums(self.vector * load)

    def combine(self, coefficients: Floats) -> Floats:
        return self.parts.spread(coefficients) * self.vector

    def rest_of_load(self, load: Floats) -> Floats:
        if not self.count:
            return load
        # Twice, since rounding leaves some of a large mode behind.
        for _ in range(2):
            load = load - self.parts.spread(self.excited_by(load)) * self.weighted
        return load

    def rest_of_state(self, state: Floats) -> Floats:
        return state - self.combine(self.parts.sums(self.weighted * state)) if self.count else state
