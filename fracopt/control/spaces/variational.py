"""The control as the projection formula itself."""

from fracopt.base.arrays import Floats
from fracopt.control.spaces.constraints import Constraints
from fracopt.control.spaces.sampling import Control, Sampling
from fracopt.fem.cutcells import cut_quadrature


class Variational:
    """Hinze's variational discretisation, as a `ControlSpace`."""

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints

    def read(self, adjoint: Floats) -> Floats:
        return self._constraints.nodes.on_cells(adjoint)

    def project(self, reading: Floats, mu: float, change: Floats | float = 0.0) -> Control:
        constraints, cells = self._constraints, self._constraints.nodes.cells
        exact = constraints.projection(reading + change, mu)
        # Between the kinks every integrand is a product of two of the state's polynomials.
        kinks = exact.kinks(constraints.cells)
        points = cut_quadrature(cells, constraints.cells, kinks, cells.product_degree)
        sampled = exact.transformed(points.interpolate)
        sampling = Sampling(constraints.nodes, points, sampled.lower, sampled.upper)
        pull = -mu * sampled.smooth
        return Control(sampling, sampled.at_nodes(), constraints.sparsity, exact, pull)
