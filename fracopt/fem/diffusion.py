"""The diffusion coefficient, as a DOLFINx function at the stiffness matrix's quadrature points."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import isqrt
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, smallest
from fracopt.fem.fields.field import Field, by_region
from fracopt.fem.quadrature.feature_rule import create_cell_rule
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.mesh.grouped import GroupedMesh

# A barrier is this many times below the means of the cells within so many rings around it.
_BARRIER_CONTRAST, _NEIGHBOUR_RINGS = 10, 2


@dataclass(frozen=True)
class Harmonic:
    """A diffusion that is to have its harmonic mean on each cell.

    A jump within a cell makes the usual mean too stiff, often just as much on a finer mesh. This
    one errs the other way, so a comparison of the two shows the error.
    """

    given: Any


class Diffusion:
    """A positive scalar or a symmetric positive definite matrix, perhaps one for each region.

    Attributes:
        degree: That of the quadrature rule to assemble with.
        constant: The value, if it is one scalar everywhere.
        function: The coefficient otherwise.
        terms: Its fields, each with its cells and its place in a matrix, if it has one.
        jumps: Whether it doubles within each own cell. That is looked for only if it is `Harmonic`.
    """

    def __init__(self, domain: GroupedMesh, given: Any, name: str, s: float) -> None:
        self._domain, self._cells, self._s = domain, domain.cells, s
        self.fields: list[Field] = []
        self.terms: list[tuple[Indices, Field, tuple[int, int] | None]] = []
        self._entries: list[tuple[Indices, list[Field]]] = []
        self._harmonic = isinstance(given, Harmonic)
        given = given.given if self._harmonic else given
        self.jumps = np.zeros(len(self._cells.owned), bool)
        self._softening = np.ones(len(self._cells.owned))
        # Linear functions on a straight simplex have constant gradients, so its mean is exact.
        self._by_means = self._cells.affine and self._cells.degree == 1
        self.degree = 1 if self._by_means else self._cells.product_degree
        self.constant = self.function = None
        if isinstance(given, Mapping):
            parts = by_region(domain, given, name, s)
        else:
            parts = [(np.ones(len(self._cells.owned), bool), given, name)]
        if not isinstance(given, Mapping) and not _is_matrix(given):
            self.constant = (whole := Field(domain, given, name, s)).constant
        if self.constant is not None:
            self._require_positive(np.array(self.constant), name)
            self.degree -= 2 * (self._cells.affine and not self._by_means)
            self.terms.append((self._cells.owned, whole, None))
            return

        size = domain.mesh.geometry.dim
        shape = (size, size) if any(_is_matrix(value) for _, value, _ in parts) else ()
        element = self._quadrature_element(shape)
        self._points, self._weights = element.custom_quadrature()
        self.function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, element))
        storage = self.function.x.array.reshape(-1, *shape)
        for inside, value, label in parts:
            cells = self._cells.owned[inside]
            if _is_matrix(value):
                values = self._matrix(cells, value, label, size)
            else:
                values = self._scalar(cells, value, label)
                values = np.multiply.outer(values, np.eye(size)) if shape else values
            storage[self.function.function_space.dofmap.list[cells]] = values
        if self._harmonic:
            self._average_features(storage, size)
            rows = self.function.function_space.dofmap.list[self._cells.owned]
            if self._cells.degree > 1:  # a mean of a smooth diffusion would spoil the order
                rows, self._softening = rows[self.jumps], self._softening[self.jumps]
                storage[rows] = np.average(storage[rows], 1, self._weights, keepdims=True)
            storage[rows] *= self._softening.reshape(-1, *[1] * storage.ndim)

    @property
    def rule(self) -> tuple[Floats, Floats]:
        """The points at which the `terms` enter the stiffness matrix, with their weights."""
        if self._by_means or self.function is None:
            return self._cells.rule
        return self._points, self._weights

    @cached_property
    def corrections(self) -> list[tuple[Indices, Floats]]:
        """The cell matrices that the `rule` misses of the formulas' features. Collective."""
        terms = [] if self._harmonic else self.terms
        return [
            self.compute_correction(field, cells, entry, positive=entry is None)
            for cells, field, entry in terms
        ]

    def compute_correction(
        self, field: Field, cells: Indices, entry: tuple[int, int] | None, positive: bool = False
    ) -> tuple[Indices, Floats]:
        """Return the cells with a feature of `field`, and what `rule` misses of their matrices."""
        mesh_cells, size = self._cells, self._cells.element.size

        def integrand(subrule: Subrule, values: Floats) -> Floats:
            if positive and (values < 0).any():
                raise InputError(
                    f"{field.name} must be greater than 0, but reaches {values.min():g}."
                )
            weights, reference = values * subrule.weights, subrule.reference
            if self._by_means:
                weights, reference = weights.sum(axis=1, keepdims=True), reference[:, :1]
            points = reference.reshape(-1, mesh_cells.dimension)
            tangents = mesh_cells.map_at(subrule.cells.repeat(weights.shape[1]), points, 1)[1:]
            metrics = compute_metrics(tangents, entry) * weights.ravel()
            gradients = mesh_cells.element.gradients(points).swapaxes(0, 1)
            fluxes = (metrics.transpose(2, 0, 1) @ gradients).reshape(len(weights), -1, size)
            return gradients.reshape(fluxes.shape).swapaxes(1, 2) @ fluxes

        rule = create_cell_rule([field], cells, snap=True)
        return rule.cells, rule.integrate(integrand, (size, size), self.rule)

    @cached_property
    def has_unresolved_barrier(self) -> bool:
        """Whether it falls, within a cell, far below the mean of every cell nearby. Collective.

        The basis cannot follow the state across such a barrier, however the cell is integrated.
        An inclusion that fills a cell nearby is none.
        """
        vertices, is_found = self._domain.vertices, False
        for cells, field, entry in self.terms:
            if entry is not None and entry[0] != entry[1]:
                continue
            if (rule := create_cell_rule([field], cells, snap=True)).is_empty:
                continue
            statistics, lowest_means = rule.compute_statistics(), np.full(len(self.jumps), np.inf)
            lowest_means[cells] = field.means(cells)
            lowest_means[rule.cells] = statistics.mean
            for _ in range(_NEIGHBOUR_RINGS):
                at_corners = np.broadcast_to(lowest_means[:, None], vertices.of_cells.shape)
                minima = vertices.least_at(vertices.of_cells, at_corners)
                lowest_means = vertices.on_cells(minima).min(axis=1)
            is_found |= bool(
                (_BARRIER_CONTRAST * statistics.minimum < lowest_means[rule.cells]).any()
            )
        return anywhere(self._cells.comm, is_found)

    def largest_on_cells(self) -> Floats:
        """Return the largest entry on each own cell, if it is not constant."""
        assert self.function is not None
        space = self.function.function_space
        entries = self.function.x.array.reshape(-1, space.dofmap.index_map_bs).max(axis=1)
        return entries[space.dofmap.list[self._cells.owned]].max(axis=1)

    def matrices(self) -> Floats | None:
        """Return the matrix at each own cell's centre. A scalar counts as 1; only scalars as None.

        The cell's mean would not do: where the matrix turns, that is far more isotropic.
        """
        if not self._entries:
            return None
        size = self._domain.mesh.geometry.dim
        matrices = np.tile(np.eye(size), (len(self._cells.owned), 1, 1))
        for cells, fields in self._entries:
            matrices[cells] = _matrices_at(fields, cells, self._cells.centre)[:, 0]
        # Only the means are known to be definite.
        matrices[np.linalg.eigvalsh(matrices)[:, -1] <= 0] = np.eye(size)
        return matrices

    def _scalar(
        self, cells: Indices, given: Any, name: str, entry: tuple[int, int] | None = None
    ) -> Floats:
        positive, diagonal = entry is None, entry is None or entry[0] == entry[1]
        field = Field(self._domain, given, name, self._s, non_negative=positive)
        self.fields.append(field.require_finite(cells))
        self.terms.append((cells, field, entry))
        if positive:
            least = field.map(cells, self._cells.rule[0], lambda _, values: values.min(axis=1))
            self._require_positive(least, name)
        if self._harmonic and diagonal:
            ratios = field.map(cells, self._cells.rule[0], self._harmonic_share)
            self._softening[cells] = np.minimum(self._softening[cells], ratios)
            probed = field.values(cells, self._cells.probes)
            self.jumps[cells] |= probed.max(axis=1) > 2 * probed.min(axis=1)
        return field.means(cells)[:, None] if self._by_means else field.values(cells, self._points)

    def _average_features(self, storage: Floats, size: int) -> None:
        """Replace the sampled means, softening and jumps by integrated ones, on rough cells."""
        assert self.function is not None
        rules = [create_cell_rule([field], cells, snap=True) for cells, field, _ in self.terms]
        results = [(rule.cells, rule.compute_statistics()) for rule in rules]
        for (cells, statistics), (_, _, entry) in zip(results, self.terms, strict=True):
            if entry is None or entry[0] == entry[1]:
                ratios = statistics.harmonic_mean / statistics.mean
                others = 1 if entry is None else self._softening[cells]
                self._softening[cells] = np.minimum(ratios, others)
                self.jumps[cells] &= entry is not None
                self.jumps[cells] |= statistics.maximum > 2 * statistics.minimum
        for (cells, statistics), (_, _, entry) in zip(results, self.terms, strict=True):
            is_averaged = self.jumps[cells] | (self._cells.degree == 1)
            rows = self.function.function_space.dofmap.list[cells[is_averaged]]
            means = statistics.mean[is_averaged, None]
            if storage.ndim == 1:
                storage[rows] = means
            else:
                for i, j in [entry] if entry else [(axis, axis) for axis in range(size)]:
                    storage[rows, i, j] = means

    def _quadrature_element(self, shape: tuple[int, ...]) -> Any:
        cells = self._cells
        if cells.degree == 1:
            return basix.ufl.quadrature_element(cells.name, shape, degree=self.degree)
        points, weights = cells.quadrature(self.degree)
        return basix.ufl.quadrature_element(cells.name, shape, points=points, weights=weights)

    def _harmonic_share(self, chunk: Indices, values: Floats) -> Floats:
        weights = self._cells.rule[1] / self._cells.rule[1].sum()
        values = np.where(values.min(axis=1, keepdims=True) > 0, values, 1)
        return 1 / ((values @ weights) * (1 / values @ weights))

    def _matrix(self, cells: Indices, given: Any, name: str, size: int) -> Floats:
        if isinstance(given, ufl.core.expr.Expr):
            height, width = given.ufl_shape
            given = [[given[i, j] for j in range(width)] for i in range(height)]
        rows = [len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in given]
        if rows != [size] * size:
            raise InputError(
                f"{name} must be a scalar or a {size} × {size} matrix, as the mesh has {size} "
                "coordinates."
            )
        entries = [
            [self._scalar(cells, entry, name, (i, j)) for j, entry in enumerate(row)]
            for i, row in enumerate(given)
        ]
        self._entries.append((cells, fields := self.fields[-size * size :]))
        if self._harmonic:
            turning = cells[_only_turns(_matrices_at(fields, cells, self._cells.probes))]
            self._softening[turning], self.jumps[turning] = 1, False
        values: Floats = np.moveaxis(np.array(entries), (0, 1), (2, 3))
        skew = np.abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
        if anywhere(self._cells.comm, skew > 1e-10 * np.abs(values).max(axis=(2, 3))):
            raise InputError(f"{name} must be a symmetric matrix.")
        if (lowest := smallest(self._cells.comm, np.linalg.eigvalsh(values))) <= 0:
            raise InputError(
                f"{name} must be positive definite, but has the eigenvalue {lowest:g}."
            )
        return (values + values.swapaxes(2, 3)) / 2

    def _require_positive(self, values: Floats, name: str) -> None:
        if (lowest := smallest(self._cells.comm, values)) <= 0:
            raise InputError(f"{name} must be greater than 0, but reaches {lowest:g}.")


def compute_metrics(tangents: Floats, entry: tuple[int, int] | None) -> Floats:
    """Return what stands between two reference gradients, for a scalar or a matrix's `entry`."""
    duals = _compute_dual_basis(tangents)
    if entry is None:
        return (duals[:, None] * duals).sum(axis=2)
    half = duals[:, None, entry[0]] * duals[:, entry[1]]
    return (half + half.swapaxes(0, 1)) / 2


def _compute_dual_basis(tangents: Floats) -> Floats:
    """Return the gradients of the reference coordinates, in the shape of a cell's tangents."""
    if len(tangents) == 1:
        return tangents / (tangents**2).sum(axis=1)
    frame = [*tangents, *[np.cross(tangents[0], tangents[1], axis=0)] * (len(tangents) == 2)]
    normals = np.array([np.cross(frame[a - 2], frame[a - 1], axis=0) for a in range(len(tangents))])
    return normals / (normals[0] * frame[0]).sum(axis=0)


def _matrices_at(entries: list[Field], cells: Indices, reference: Floats) -> Floats:
    values, size = [entry.values(cells, reference) for entry in entries], isqrt(len(entries))
    return np.stack(values, axis=2).reshape(len(cells), len(reference), size, size)


def _only_turns(matrices: Floats) -> Mask:
    """Tell a gentle turn within each cell from a jump: a small diagonal entry doubles in both."""
    changes = np.ptp(matrices, axis=1)
    turns = np.triu(changes, 1).any(axis=(1, 2))
    values = np.linalg.eigvalsh(matrices[turns])
    is_gentle = changes[turns].max(axis=(1, 2)) < values[..., -1].min(axis=1) / 2
    turns[turns] = is_gentle & (values.max(axis=1) < 2 * values.min(axis=1)).all(axis=1)
    return turns


def _is_matrix(given: Any) -> bool:
    if isinstance(given, ufl.core.expr.Expr):
        return len(given.ufl_shape) == 2
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 1)
