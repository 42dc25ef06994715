"""The covariance of the prior's subgrid component, which the finite element field lacks.

A Matérn kernel is a mixture of Gaussian kernels exp(-r²/4t) over the scales t. The finest scales
are missing at the nodes too, and are added in full. Of the others, a mesh of degree 1 lacks the
interpolation error.

The patch of cells around each vertex has an independent field of that kind, with the patch's mean
coefficients. The square roots of the hat functions blend them. So the covariance is positive
semidefinite, continuous and sparse, and links no points that the mesh does not link.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import basix
import numpy as np
from scipy import sparse, special

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import largest
from fracopt.equations.prior import Prior, added_reaction, log_intensity, smoothness
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.discretization import Discretization
from fracopt.fem.observation import Observation
from fracopt.mesh.cells import Cells, chunks, measure

# The scales are the integer powers of e from this exponent on, times the squared node spacing.
_MIN_EXPONENT = -14
# The fraction of the Nyquist wavenumber up to which a consistent mass matrix resolves the spectrum.
# It is calibrated against dense kriging, for degrees 1 to 3 in one to three dimensions.
_BANDWIDTH = 0.6
# The variance falls to 0 within this fraction of a cell from a Dirichlet boundary.
_DIRICHLET_LAYER = 0.25
_CHUNK_SIZE, _MAX_CACHED_PAIRS = 2**11, 2**19


class Stencils(NamedTuple):
    """`point_count` points, as one row for each point and each patch that contains it.

    Attributes:
        points, vertices: The index of the row's point, and the global index of its patch's vertex.
        tapers: The patch's blending weight at the point.
        patches: The diffusivity, the reaction, the excess dispersion of obtuse cells, and the node
            spacings in ascending order.
        offsets: From the vertex to the point, and then to the corners that interpolate it, in the
            metric of the diffusion and in units of the largest spacing.
        coefficients: Those of the interpolation error, for each offset.
        smoothing: The scale of the Gaussian filter that stands for a sensor's radius.
    """

    point_count: int
    points: Indices
    vertices: Indices
    tapers: Floats
    patches: Floats
    offsets: Floats
    coefficients: Floats
    smoothing: Floats


class Subgrid:
    """The geometry of the patches, which serves every s and every prior. All is collective."""

    def __init__(self, equation: StationaryEquation) -> None:
        discretization, self.domain = equation.discretization, equation.domain
        cells, vertices = self.domain.cells, self.domain.vertices
        self.dimension, self.is_lumped = cells.dimension, discretization.pencil.consistent is None
        shift = added_reaction(equation.coefficients.prior, equation.s, cells.dimension)
        self.min_decay = equation.setup.spectrum.lowest - shift
        self._is_free = self.domain.nodes.on_cells(discretization.extend(1.0))

        def average(values: Floats) -> Floats:
            """Return the mean of (cells, corners or 1, k) at each local vertex."""
            shape = vertices.of_cells.shape
            columns = (np.broadcast_to(column, shape) for column in np.moveaxis(values, 2, 0))
            means = (vertices.mean_at(vertices.of_cells, column) for column in columns)
            return np.column_stack([vertices.with_ghosts(mean) for mean in means])

        tensors = average(_compute_diffusion_tensors(discretization).reshape(-1, 1, 9))
        # A ghost vertex that no rank has a cell for keeps the identity.
        tensors = tensors.reshape(-1, 3, 3) + np.eye(3) * ~tensors.any(axis=1)[:, None, None]
        metrics = np.linalg.inv(np.linalg.cholesky(tensors))
        corners = cells.points(cells.owned, cells.corners).transpose(1, 2, 0)
        mapped = ((corners - corners[:, :1]) @ metrics[column].mT for column in vertices.of_cells.T)
        shapes = average(np.stack([_measure_cells(cells, x) for x in mapped], axis=1))
        dispersions, spacings = shapes[:, 0].clip(0), np.sort(np.exp(shapes[:, 1:]), axis=1)
        reactions = average(discretization.absorption.means(cells.owned)[:, None, None])
        diffusivities = np.linalg.det(tensors) ** (1 / 3)
        self._patches = np.column_stack([diffusivities, reactions, dispersions, spacings])
        self._metrics = metrics / spacings[:, -1:, None]
        extent = cells.extent * largest(cells.comm, np.abs(self._metrics[vertices.of_cells]))
        self.scales = np.exp(np.arange(_MIN_EXPONENT, 2 * math.log(2 * extent) + 1))

    def build_sensor_stencils(self, observation: Observation, rows: Indices) -> Stencils:
        """Return those of the `rows` of the observation's matrix, complete on every rank."""
        owners = observation.locate(rows)
        local = self._build_stencils(*owners, observation.sensors.radius, is_nodal=False)
        parts = zip(*self.domain.comm.allgather(local), strict=True)
        return Stencils(len(rows), *map(np.concatenate, parts))

    def build_node_stencils(self) -> Stencils:
        """Return those of this rank's owned nodes."""
        nodes, points = self.domain.nodes, self.domain.cells.element.points
        indices, first = np.unique(nodes.of_cells, return_index=True)
        is_owned = indices < nodes.count
        cells, local_nodes = np.divmod(first[is_owned], len(points))
        arrays = self._build_stencils(indices[is_owned], cells, points[local_nodes], 0.0, True)
        return Stencils(nodes.count, *arrays)

    def _build_stencils(
        self, points: Indices, hosts: Indices, reference: Floats, radius: float, is_nodal: bool
    ) -> tuple[np.ndarray, ...]:
        """`hosts` are the cells that contain the points."""
        cells, vertices = self.domain.cells, self.domain.vertices
        hats = cells.linear.basis(reference)
        free_fractions = (cells.basis(reference) * self._is_free[hosts]).sum(axis=1, keepdims=True)
        tapers = np.sqrt(hats.clip(0) * (free_fractions / _DIRICHLET_LAYER).clip(0, 1))
        corners = cells.points(hosts, cells.corners).transpose(1, 2, 0)
        x, coefficients = cells.map_at(hosts, reference)[0].T[:, None], np.zeros((len(hats), 1))
        if cells.degree == 1 and not is_nodal:
            x, coefficients = np.hstack([x, corners]), np.hstack([coefficients + 1, -hats])
        rows, corner = np.nonzero(tapers)
        local = vertices.of_cells[hosts[rows], corner]
        offsets = (x[rows] - corners[rows, corner, None]) @ self._metrics[local].mT
        patches = self._patches[local]
        smoothing = radius**2 / (2 * (self.dimension + 2) * patches[:, 0] * patches[:, -1] ** 2)
        return (
            points[rows],
            vertices.space.dofmap.index_map.local_to_global(local),
            tapers[rows, corner],
            patches,
            offsets,
            coefficients[rows],
            smoothing,
        )


class _Chunk(NamedTuple):
    """Pairs of stencil rows. The arrays of floats but `patches` have a column for each scale.

    Attributes:
        patches, deficits: The distinct patches, and the fraction of each scale that a node lacks.
        patch_indices: Each pair's index in those.
        kernels, residuals: Each pair's covariance of a Gaussian field, and of its interpolation
            error.
    """

    patches: Floats
    deficits: Floats
    patch_indices: Indices
    kernels: Floats
    residuals: Floats


class SubgridCovariance:
    """Between two sets of points, or without `right` the variances of `left`. Not collective."""

    def __init__(self, subgrid: Subgrid, left: Stencils, right: Stencils | None = None) -> None:
        self.subgrid, self.left, self._right = subgrid, left, right or left
        self._is_symmetric = left is right
        if right is None:
            self._pairs = np.tile(np.argsort(left.vertices), (2, 1))
        else:
            self._pairs = _match_vertices(left.vertices, right.vertices)
        if self._is_symmetric:
            self._pairs = self._pairs[:, self._pairs[0] <= self._pairs[1]]

    def assemble(self, s: float, prior: Prior) -> sparse.csr_array:
        left, right, (first, second) = self.left, self._right, self._pairs
        is_cached = self._is_symmetric and len(first) <= _MAX_CACHED_PAIRS
        parts = []
        for chunk in self._cached_chunks if is_cached else self._compute_chunks():
            missing, resolved = self._split_variance(chunk, s, prior)
            values = np.vecdot(missing[chunk.patch_indices], chunk.kernels)
            parts.append(values + np.vecdot(resolved[chunk.patch_indices], chunk.residuals))
        values = np.concatenate(parts) * left.tapers[first] * right.tapers[second]
        if self._is_symmetric:
            values[first == second] /= 2
        indices = left.points[first], right.points[second]
        matrix = sparse.csr_array((values, indices), (left.point_count, right.point_count))
        return matrix + matrix.T if self._is_symmetric else matrix

    def _split_variance(self, chunk: _Chunk, s: float, prior: Prior) -> tuple[Floats, Floats]:
        """Return each patch's variance by scale: what the nodes lack, and what they resolve."""
        subgrid, dimension = self.subgrid, self.subgrid.dimension
        nu, (diffusivity, reaction, *_, spacing) = smoothness(s, dimension), chunk.patches.T
        t = np.outer(spacing**2, subgrid.scales)
        decay = np.maximum(reaction + added_reaction(prior, s, dimension), subgrid.min_decay)
        log_factor = log_intensity(prior, s, dimension) - math.lgamma(2 * s)
        log_factor -= dimension / 2 * np.log(4 * math.pi * diffusivity[:, None])
        variances = np.exp(log_factor + nu * np.log(t) - decay[:, None] * t)
        variances[:, 0] /= -math.expm1(-nu)  # the geometric series of all finer scales
        deficit = np.vecdot(variances, chunk.deficits)[:, None]
        finer = np.cumsum(variances, axis=1) - variances
        missing = np.clip(deficit - finer, 0, variances)
        return missing, variances - missing

    @cached_property
    def _cached_chunks(self) -> list[_Chunk]:
        """A fit assembles the sensors' matrix for many values of s and of the prior."""
        return [*self._compute_chunks()]

    def _compute_chunks(self) -> Iterator[_Chunk]:
        left, right, subgrid = self.left, self._right, self.subgrid
        for indices in chunks(np.arange(self._pairs.shape[1]), _CHUNK_SIZE):
            first, second = self._pairs[:, indices]
            _, distinct, inverse = np.unique(left.vertices[first], True, True)
            patches = left.patches[first[distinct]]
            widths = subgrid.scales + (left.smoothing[first] + right.smoothing[second])[:, None]
            amplitudes = (subgrid.scales / widths) ** (subgrid.dimension / 2)
            differences = left.offsets[first, :, None] - right.offsets[second, None]
            exponents = -np.vecdot(differences, differences) / 4
            kernels = amplitudes * np.exp(exponents[:, 0, :1] / widths)
            products = left.coefficients[first, :, None] * right.coefficients[second, None]
            residuals = np.zeros(widths.shape)
            # The products sum to 0, so expm1 changes nothing but avoids their cancellation.
            for i, j in np.argwhere(products.any(axis=0)):
                residuals += products[:, i, j, None] * np.expm1(exponents[:, i, j, None] / widths)
            deficits = _compute_deficits(subgrid, patches)
            yield _Chunk(patches, deficits, inverse, kernels, amplitudes * residuals)


def _compute_deficits(subgrid: Subgrid, patches: Floats) -> Floats:
    """Return the fraction of each scale's variance that an infinite lattice lacks at its nodes.

    With a lumped mass that compares the variograms over the largest spacing, and may be negative.
    With a consistent mass it is the part of the spectrum beyond the lattice's bandwidth.
    """
    scales, relative = subgrid.scales, patches[:, 2:, None] / patches[:, -1:, None]
    dispersion, squares = relative[:, 0] / patches[:, -1:], relative[:, 1:] ** 2
    if not subgrid.is_lumped:
        t = scales / (squares + dispersion[:, None])
        return 1 - special.erf(_BANDWIDTH * np.pi * np.sqrt(t)).prod(axis=1)
    t = scales / squares[:, :-1]
    across = (np.sqrt(4 * np.pi * t) * special.i0e(2 * t)).prod(axis=1)
    along = np.sqrt(4 * np.pi * scales) * (special.i0e(2 * scales) - special.i1e(2 * scales))
    # The dispersion's effect on the variogram, to first order for large scales.
    damping = (1 + 15 * dispersion / scales) ** -0.25
    return -np.expm1(-0.25 / scales) - across * along * damping


def _match_vertices(left: Indices, right: Indices) -> Indices:
    """Return the pairs of indices with equal entries, as two rows, ordered by those entries."""
    left_order, right_order = np.argsort(left), np.argsort(right)
    starts = np.searchsorted(right[right_order], left[left_order])
    counts = np.searchsorted(right[right_order], left[left_order], "right") - starts
    positions = np.arange(counts.sum()) + (starts + counts - counts.cumsum()).repeat(counts)
    return np.array([left_order.repeat(counts), right_order[positions]])


def _compute_diffusion_tensors(discretization: Discretization) -> Floats:
    """Return each owned cell's mean diffusion in its tangent space, as a 3 × 3 matrix.

    The normal directions get the geometric mean of the tangential eigenvalues.
    """
    cells, function = discretization.cells, discretization.diffusion.function
    if function is None:
        assert discretization.diffusion.constant is not None
        return np.tile(discretization.diffusion.constant * np.eye(3), (len(cells.owned), 1, 1))
    dofmap = function.function_space.dofmap
    means = function.x.array.reshape(-1, dofmap.index_map_bs)[dofmap.list[cells.owned]].mean(axis=1)
    if (size := math.isqrt(means.shape[1])) == 1:
        return means[:, :, None] * np.eye(3)
    tangents = np.linalg.qr(cells.tangents(cells.owned, cells.centre)[..., 0].T).Q
    tensors = tangents[:, :size].mT @ means.reshape(-1, size, size) @ tangents[:, :size]
    normal = np.linalg.det(tensors)[:, None, None] ** (1 / cells.dimension)
    return tangents @ tensors @ tangents.mT + normal * (np.eye(3) - tangents @ tangents.mT)


def _measure_cells(cells: Cells, corners: Floats) -> Floats:
    """Compare each cell with a rectangular lattice. Return the dispersion, then the log spacings.

    The product of the first k spacings is the least measure that k edges from a corner span. The
    dispersion is the excess over that lattice of the wavenumber⁴ term in the stiffness symbol.
    """
    measures: list[np.ndarray] = [np.ones(len(corners))]
    spanning = [1, 2, 3 if cells.simplices else 4]
    for k, entities in enumerate(basix.topology(cells.type)[1:], 1):
        edges = (corners[:, np.take(e, spanning[:k])] - corners[:, e[:1]] for e in entities)
        measures.append(np.min([measure(vectors.transpose(1, 2, 0)) for vectors in edges], axis=0))
    spacings = (np.array(measures[1:]) / measures[:-1]).T
    dispersions = np.zeros(len(corners))
    if cells.simplices:
        tangents = corners[:, 1:] - corners[:, :1]
        gradients = np.linalg.solve(tangents @ tangents.mT, tangents)
        gradients = np.hstack([-gradients.sum(axis=1, keepdims=True), gradients])
        for i, j in basix.topology(cells.type)[1]:
            edge = corners[:, i] - corners[:, j]
            dispersions += np.vecdot(gradients[:, i], gradients[:, j]) * np.vecdot(edge, edge) ** 2
        dispersions = (dispersions + np.vecdot(spacings, spacings)) / 12
    return np.column_stack([dispersions / cells.degree**2, np.log(spacings / cells.degree)])
