"""Dense finite elements, eigendecompositions and a QP solver. They use nothing of fracopt's."""

from collections import Counter
from itertools import combinations, product

import numpy as np
from scipy.fft import dstn
from scipy.linalg import cholesky, eigh, solve_triangular
from scipy.optimize import Bounds, lsq_linear, minimize
from scipy.spatial import KDTree


def one(x):
    return np.ones(x.shape[1])


def _element(dimension, corners, order=5):
    """Return weights, basis values and basis gradients of a Gauss rule, collapsed on a simplex."""
    line, line_weights = np.polynomial.legendre.leggauss(order)
    t = np.array(list(product((line + 1) / 2, repeat=dimension))).reshape(order**dimension, -1)
    weights = np.array([np.prod(each) for each in product(line_weights / 2, repeat=dimension)])
    if corners == dimension + 1:
        left = np.ones(len(t))
        for axis in range(dimension):
            weights, t[:, axis] = weights * left, t[:, axis] * left
            left = left - t[:, axis]
        slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
        return weights, np.column_stack([left, t]), np.tile(slopes, (len(t), 1, 1))
    bits = np.array(list(product((0, 1), repeat=dimension)))[:, ::-1]
    factors = np.where(bits, t[:, None], 1 - t[:, None])
    basis = factors.prod(axis=2)
    return weights, basis, basis[:, :, None] / factors * (2 * bits - 1)


def _lattice(size, degree):
    """Return the barycentric coordinates of a simplex's nodes, times the degree."""
    return np.array(
        [each for each in product(range(degree, -1, -1), repeat=size) if sum(each) == degree]
    )


def _lagrange(shares, degree):
    """Return the basis with equally spaced nodes, at barycentric points. Degree 1 is as given."""
    if degree == 1:
        return shares
    factors = [np.ones_like(shares)]
    for j in range(degree):
        factors.append(factors[-1] * (degree * shares - j) / (j + 1))
    lattice = _lattice(shares.shape[-1], degree)
    return np.stack(
        [np.prod([factors[n][..., k] for k, n in enumerate(node)], axis=0) for node in lattice], -1
    )


class Dense:
    """Functions take points of shape (coordinates, n). `dirichlet` and `robin` see the boundary.

    A `degree` above 1 needs simplices. The unit box's sides across the `periodic` axes are joined.
    `inflow` is the flux plus the Robin coefficient times its value.
    """

    def __init__(
        self,
        points,
        cells,
        dimension=None,
        diffusion=None,
        reaction=None,
        dirichlet=one,
        robin=None,
        lumped=True,
        held=(),
        degree=1,
        periodic=(),
        inflow=None,
    ):
        self._vertices, self._corners, self._degree = points, cells, degree
        self._periodic, dimension = list(periodic), dimension or points.shape[1]
        self.points, self.cells = points, cells
        if degree > 1 or periodic:
            every = self._wrapped(cells).reshape(-1, points.shape[1])
            self._tree = KDTree(every)
            first = [min(near) for near in self._tree.query_ball_point(every, 1e-13)]
            kept, self._numbers = np.unique(first, return_inverse=True)
            self.points, self.cells = every[kept], self._numbers.reshape(len(cells), -1)
        size = len(self.points)
        weights, linear, slopes = _element(dimension, cells.shape[1], 4 + degree)
        self.basis = _lagrange(linear, degree)
        jacobians = np.einsum("cix,qia->cqxa", points[cells], slopes)
        self.weights = weights * np.sqrt(np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians))
        self.x = np.einsum("cix,qi->xcq", points[cells], linear)
        self.volumes, self.midpoints = self.weights.sum(axis=1), points[cells].mean(axis=1)

        if degree > 1:  # by a complex step
            moved = linear + 1e-30j * slopes.transpose(2, 0, 1)
            slopes = 1e30 * _lagrange(moved, degree).imag.transpose(1, 2, 0)
        cells = self.cells
        gradients = slopes @ np.linalg.pinv(jacobians)
        conductivity = np.asarray((diffusion or one)(self.x.reshape(len(self.x), -1)))
        if conductivity.ndim == 1:
            conductivity = np.eye(points.shape[1])[:, :, None] * conductivity
        conductivity = conductivity.reshape(*conductivity.shape[:2], *self.weights.shape)
        local = np.einsum(
            "cq,cqix,xycq,cqjy->cij",
            self.weights,
            gradients,
            conductivity,
            gradients,
            optimize=True,
        )
        self.stiffness, self.mass = self._sum(local), self.weighted_mass(1.0)
        # The stiffness is the sum of the squares of these rows, each on a few nodes.
        roots = np.linalg.cholesky(np.moveaxis(conductivity, (0, 1), (2, 3)))
        self._rows = [(cells, np.einsum("cq,cqix,cqxy->cqyi", self.weights**0.5, gradients, roots))]
        self.absorption, self.wall_load = np.zeros((2, size))
        if reaction:
            self.stiffness += self.weighted_mass(self.sample(reaction))
            self._absorb(cells, self.weights * self.sample(reaction), self.basis)

        fixed = np.isin(range(size), held)
        for facet in self._boundary(dimension):
            corners, nodes = points[list(facet)], self._nodes_of(facet)
            if any(
                np.ptp(corners[:, k]) < 1e-13 > min(corners[0, k], 1 - corners[0, k])
                for k in periodic
            ):
                continue
            if dirichlet and dirichlet(corners.mean(axis=0)[:, None])[0]:
                fixed[nodes] = True
            elif robin or inflow:
                weights, linear, slopes = _element(dimension - 1, len(facet), 4 + degree)
                tangents = np.einsum("ix,qia->qxa", corners, slopes)
                weights = weights * np.sqrt(np.linalg.det(tangents.swapaxes(1, 2) @ tangents))
                x, basis = (linear @ corners).T, _lagrange(linear, degree)
                if inflow:
                    self.wall_load[nodes] += weights * inflow(x) @ basis
                if robin:
                    weights = weights * robin(x)
                    self.stiffness[np.ix_(nodes, nodes)] += basis.T @ (weights[:, None] * basis)
                    self._absorb(np.array([nodes]), weights[None], basis)

        self.free, block = ~fixed, np.ix_(~fixed, ~fixed)
        mass = np.diag(self.mass.sum(axis=1)) if lumped and degree == 1 else self.mass
        self.eigenvalues, vectors = eigh(self.stiffness[block], mass[block])
        self.modes = np.zeros((size, len(vectors)))
        self.modes[self.free] = vectors
        self.used_mass, self._free_mass = mass, mass[block]

    def _wrapped(self, simplices):
        """Return the places of their nodes, with 0 for 1 along the periodic axes."""
        shares = _lattice(np.shape(simplices)[-1], self._degree) / self._degree
        x = shares @ self._vertices[simplices]
        x[..., self._periodic] *= x[..., self._periodic] < 1 - 1e-13
        return x

    def _nodes_of(self, facet):
        if self.points is self._vertices:
            return list(facet)
        return self._numbers[self._tree.query(self._wrapped(list(facet)))[1]]

    def _absorb(self, nodes, weights, basis):
        self._rows.append((nodes, weights[:, :, None] ** 0.5 * basis))
        np.add.at(self.absorption, nodes, weights @ basis)

    def sharpened(self):
        """Take the spectrum from the SVD of a root of the stiffness, for twice the digits."""
        blocks = []
        for nodes, rows in self._rows:
            rows = np.linalg.qr(rows.reshape(len(nodes), -1, nodes.shape[1]), mode="r")
            block = np.zeros((len(nodes), len(self.points), rows.shape[1]))
            block[np.arange(len(nodes))[:, None], nodes] = rows.swapaxes(1, 2)
            blocks.append(block.swapaxes(1, 2).reshape(-1, len(self.points)))
        scaling = np.linalg.inv(cholesky(self._free_mass))
        _, values, vectors = np.linalg.svd(np.vstack(blocks)[:, self.free] @ scaling, False)
        self.eigenvalues, self.modes[self.free] = values[::-1] ** 2, scaling @ vectors[::-1].T
        return self

    def _boundary(self, dimension):
        corners = range(self._corners.shape[1])
        facets = list(combinations(corners, dimension))
        if len(corners) > dimension + 1:
            facets = [
                [c for c in corners if c >> axis & 1 == side]
                for axis in range(dimension)
                for side in (0, 1)
            ]
        listed = [tuple(cell[list(facet)]) for cell in self._corners for facet in facets]
        counts = Counter(frozenset(facet) for facet in listed)
        return [facet for facet in listed if counts[frozenset(facet)] == 1]

    def _sum(self, local):
        matrix = np.zeros((len(self.points),) * 2)
        np.add.at(matrix, (self.cells[:, :, None], self.cells[:, None, :]), local)
        return matrix

    def sample(self, function):
        return function(self.x.reshape(len(self.x), -1)).reshape(self.weights.shape)

    def weighted_mass(self, weight):
        return self._sum(np.einsum("cq,qi,qj->cij", self.weights * weight, self.basis, self.basis))

    def load(self, function, weight=1.0):
        local = (self.sample(function) * self.weights * weight) @ self.basis
        return np.bincount(self.cells.ravel(), local.ravel(), len(self.points))

    def inverse(self, s):
        return (
            self.modes
            * np.where(self.eigenvalues == 0, np.inf, self.eigenvalues) ** -s
            @ self.modes.T
        )

    def solve(self, s, source=one):
        return self.inverse(s) @ self.load(source)

    def lifting(self, values, inflow=1):
        lifted = np.where(self.free, 0, values(self.points.T))
        return lifted - self.inverse(1) @ (self.stiffness @ lifted - inflow * self.wall_load)

    def norm(self, values):
        return np.sqrt(values @ self.mass @ values)

    def optimum(
        self,
        s,
        target,
        mu,
        lower=-np.inf,
        upper=np.inf,
        sparsity=0,
        source=None,
        region=one,
        observe=one,
        lifting=0,
        sensors=None,
    ):
        """Return the cell values and the objective. `sensors` are points, values and sigmas."""
        acts = region(self.midpoints.T).astype(bool)
        response, volumes = self.inverse(s) @ self.cell_loads()[:, acts], self.volumes[acts]
        offset = lifting + (self.solve(s, source) if source else np.zeros(len(self.points)))
        mass, target_load, constant = self.misfit(target, observe, sensors)
        bounds = (self.means(bound)[acts] for bound in (lower, upper))
        slope = response.T @ (mass @ offset - target_load)
        z = sparse_optimum(response.T @ mass @ response, slope, volumes, mu, sparsity, *bounds)
        state = offset + response @ z
        misfit = state @ mass @ state / 2 - state @ target_load + constant
        control = np.zeros(len(self.cells))
        control[acts] = z
        return control, misfit + volumes @ (mu / 2 * z**2 + sparsity * np.abs(z))

    def misfit(self, target, observe=one, sensors=None):
        """Return its matrix, its pull and its constant."""
        seen = observe(self.midpoints.T).astype(bool)
        if target is None:
            target, seen = one, seen & False
        mass, target_load = self.weighted_mass(seen[:, None]), self.load(target, seen[:, None])
        constant = (self.sample(target) ** 2 * self.weights)[seen].sum() / 2
        if sensors:
            rows, values = self.reader(sensors[0]) / sensors[2][:, None], sensors[1] / sensors[2]
            mass, target_load = mass + rows.T @ rows, target_load + values @ rows
            constant += values @ values / 2
        return mass, target_load, constant

    def cell_loads(self):
        loads = np.zeros((len(self.points), len(self.cells)))
        loads[self.cells, np.arange(len(self.cells))[:, None]] = self.weights @ self.basis
        return loads

    def means(self, field):
        if not callable(field):
            return np.full(len(self.cells), float(field))
        return (self.sample(field) * self.weights).sum(axis=1) / self.volumes

    def reader(self, points):
        """Return the matrix from nodal values to those at points, on simplices."""
        frames = np.linalg.inv(
            np.dstack([self._vertices[self._corners], np.ones(self._corners.shape)])
        )
        shares = np.einsum("px,cxi->pci", np.c_[points, np.ones(len(points))], frames)
        cell, rows = shares.min(axis=2).argmax(axis=1), np.arange(len(points))
        matrix = np.zeros((len(points), len(self.points)))
        matrix[rows[:, None], self.cells[cell]] = _lagrange(shares[rows, cell], self._degree)
        return matrix


def sparse_optimum(hessian, slope, volumes, mu, sparsity, lower, upper):
    """Minimise a quadratic, with the control's costs, by an active-set method."""
    # z is a positive part less a negative part.
    low, high = np.maximum(np.r_[lower, -upper], 0), np.maximum(np.r_[upper, -lower], 0)
    hessian = np.kron([[1, -1], [-1, 1]], hessian) + mu * np.diag(np.tile(volumes, 2))
    slope = np.r_[slope, -slope] + sparsity * np.tile(volumes, 2)
    moves, parts = low < high, low.copy()
    slope = slope[moves] + hessian[np.ix_(moves, ~moves)] @ low[~moves]
    parts[moves] = minimum_in_box(hessian[np.ix_(moves, moves)], slope, low[moves], high[moves])
    return np.subtract(*np.split(parts, 2))


def minimum_in_box(hessian, slope, low, high):
    """BVLS frees one variable at a time. So on many, first guess the active set, and check it."""
    if len(slope) > 500:
        scale = hessian.diagonal() ** -0.5

        def scaled(y):
            gradient = hessian @ (scale * y) + slope
            return (gradient + slope) @ (scale * y) / 2, scale * gradient

        box, exact = Bounds(low / scale, high / scale), {"ftol": 0, "gtol": 0, "maxiter": 1000}
        x = scale * minimize(scaled, low / scale, jac=True, bounds=box, options=exact).x
        for _ in range(20):
            ahead = x - scale**2 * (hessian @ x + slope)
            free, x = (low < ahead) & (ahead < high), np.clip(ahead, low, high)
            x[free] -= np.linalg.solve(hessian[np.ix_(free, free)], (hessian @ x + slope)[free])
            miss = x - np.clip(x - scale**2 * (hessian @ x + slope), low, high)
            if np.abs(miss).max() <= 1e-12 * np.abs(x).max():
                return x
    factor = cholesky(hessian)
    right = -solve_triangular(factor, slope, trans="T")
    return lsq_linear(factor, right, (low, high), "bvls", 1e-15).x


def sine_transform_solve(values, s):
    """Apply the power −s of the five- or seven-point Laplacian to a box's interior values."""
    n = len(values) + 1
    line = (2 * n * np.sin(np.arange(1, n) * np.pi / (2 * n))) ** 2
    eigenvalues = sum(np.meshgrid(*[line] * values.ndim))
    return dstn(dstn(values, 1, norm="ortho") * eigenvalues**-s, 1, norm="ortho")
