"""A diagonal matrix D with W ≤ D ≤ ratio·W, for the consistent mass matrix W."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import largest
from fracopt.mesh.cells import chunks
from fracopt.mesh.nodes import Nodes


def lumped_mass(nodes: Nodes, row_sums: Floats) -> tuple[Floats, float]:
    """Return D and the ratio. For degree 1, D is W's `row_sums`; beyond, those may be 0 or less."""
    cells = nodes.cells
    if cells.degree == 1:  # with a margin for distorted cells
        return row_sums, cells.dimension + 2 if cells.affine else 2 * 3**cells.dimension
    # What bounds each cell's matrix bounds their sum (Wathen, 1987).
    (points, weights), basis = cells.rule, cells.basis(cells.rule[0])
    diagonal = weights @ basis**2
    scaled = basis * np.sqrt(np.outer(weights, 1 / diagonal))
    least, *_, most = np.linalg.eigvalsh(scaled.T @ scaled)
    rule = (points[:1], weights.sum(keepdims=True)) if cells.affine else cells.rule
    densities = (cells.weights(chunk, rule) / rule[1] for chunk in chunks(cells.owned))
    low, high = np.hstack([(each.min(axis=1), each.max(axis=1)) for each in densities])
    lumped = nodes.sum_at(nodes.of_cells, np.outer(high, most * diagonal))
    return lumped, float(most / least) * largest(cells.comm, high / low)
