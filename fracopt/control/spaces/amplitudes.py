"""The amplitudes of given shapes, as a sampling with one point of weight 1 for each.

Sums over the points go over all ranks, so rank 0 holds the amplitudes, and the others none.
"""

from collections.abc import Sequence

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import shared_errors
from fracopt.control.spaces.sampling import Sampling
from fracopt.fem.discretization import Discretization
from fracopt.fem.fields.field import Field
from fracopt.mesh.cells import chunks


class Shapes:
    """Fields, cut off outside a region.

    Attributes:
        loads, means: A row for each, at the own nodes and on the own cells.
        products: Their inner products in L².
        own: Which amplitudes this rank holds.
    """

    def __init__(self, discretization: Discretization, fields: Sequence[Field], acts: Mask) -> None:
        self.nodes = nodes = discretization.nodes
        cells, chosen = discretization.cells, discretization.cells.owned[acts]
        self.own = np.arange(len(fields) * (nodes.comm.rank == 0))
        self.loads, self.means = (
            np.zeros((len(fields), nodes.count)),
            np.zeros((len(fields), len(acts))),
        )
        # The fixed rule gives the covariances within a cell only for shapes that are smooth there.
        is_smooth, variances = np.ones(self.means.shape, bool), np.zeros(len(fields))
        for index, field in enumerate(fields):
            integrals = discretization.integrator(field, chosen)
            self.loads[index] = nodes.sum_at(nodes.of_cells[chosen], integrals.moments)
            self.means[index, chosen] = integrals.moments.sum(axis=1) / cells.volumes[chosen]
            is_smooth[index, rough := chosen[integrals.rough]] = False
            squared_means = cells.volumes[rough] * self.means[index, rough] ** 2
            variances[index] = np.maximum(integrals.squares - squared_means, 0).sum()
        evaluators = [field.bind(cells.rule[0]) for field in fields]
        covariances = np.diag(variances)
        with shared_errors(nodes.comm):
            for chunk in chunks(chosen, 2**18 // len(fields) // len(cells.rule[1]) + 1):
                values = np.array([evaluate(chunk) for evaluate in evaluators])
                deviations = (values - self.means[:, chunk, None]) * is_smooth[:, chunk, None]
                weighted = deviations * cells.weights(chunk, cells.rule)
                covariances += np.tensordot(weighted, deviations, ((1, 2), (1, 2)))
        self.products_of_means = nodes.comm.allreduce(self.means * cells.volumes @ self.means.T)
        self.products = self.products_of_means + nodes.comm.allreduce(covariances)


class Amplitudes(Sampling):
    """The bounds are those of the own amplitudes."""

    def __init__(self, shapes: Shapes, lower: Floats, upper: Floats) -> None:
        self._shapes, self.nodes, self._comm = shapes, shapes.nodes, shapes.nodes.comm
        self.cells, self.weights = shapes.own, np.ones(len(shapes.own))
        self.lower, self.upper = lower, upper

    def read(self, nodal: Floats) -> Floats:
        return self._comm.allreduce(self._shapes.loads @ nodal)[self.cells]

    def load(self, values: Floats) -> Floats:
        return self._comm.bcast(self.weights * values) @ self._shapes.loads

    def cell_means(self, values: Floats) -> Floats:
        return self._comm.bcast(values) @ self._shapes.means

    def fitted_to(self, cell_values: Floats) -> Floats:
        shapes, volumes = self._shapes, self.nodes.cells.volumes
        sizes = np.sqrt(shapes.products_of_means.diagonal())
        sizes[sizes == 0] = 1
        overlaps = self._comm.allreduce(shapes.means @ (volumes * cell_values)) / sizes
        scaled = shapes.products_of_means / np.outer(sizes, sizes)
        return (np.linalg.lstsq(scaled, overlaps, 1e-12)[0] / sizes)[self.cells]
