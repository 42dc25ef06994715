"""Controls that are constant on each cell."""

import numpy as np

from fracopt.control.spaces.constraints import Constraints
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.spaces.sampling import Sampling
from fracopt.fem.cutcells import Points
from fracopt.fem.quadrature.feature_rule import compute_cell_means
from fracopt.mesh.cells import chunks


class PiecewiseConstant(VectorSpace):
    """The paper's fully discrete scheme. Its bounds are their means over each cell."""

    def __init__(self, constraints: Constraints) -> None:
        cells, chosen = constraints.nodes.cells, constraints.cells
        basis = cells.basis(cells.rule[0])
        if cells.affine:
            reference, weights = cells.quadrature(cells.degree)
            means = np.tile(weights / weights.sum() @ cells.basis(reference), (len(chosen), 1))
        else:
            integrals = [cells.weights(chunk, cells.rule) @ basis for chunk in chunks(chosen)]
            means = np.concatenate(integrals) / cells.volumes[chosen, None]
        bounds = constraints.lower, constraints.upper
        lower, upper = (
            None if bound is None else compute_cell_means(bound, chosen) for bound in bounds
        )
        points = Points(chosen, means, cells.volumes[chosen])
        super().__init__(Sampling(constraints.nodes, points, lower, upper), constraints.sparsity)
        constraints.require_ordered(self.sampling.lower, self.sampling.upper, chosen)
        np.minimum(self.sampling.lower, self.sampling.upper, out=self.sampling.lower)
