"""The geometry of a rank's own cells, evaluated for many cells at a time."""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cache, cached_property, reduce

import basix
import numpy as np
from dolfinx.mesh import Mesh

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, largest, shared_errors, smallest
from fracopt.mesh.construction import create_mapping_element
from fracopt.mesh.polynomials import lagrange, without_noise

CELL_TYPES = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")
# Cells at a time: it bounds the memory of values at quadrature points.
_CHUNK = 2**14
_PULLING_STEPS = 10


class Cells:
    """Reference cell, maps and quadrature of a mesh. Points `x` have the shape (3, cells, points).

    Attributes:
        owned: The indices of this rank's cells.
        simplices, curved: Whether the cells are such.
        affine: Whether they are straight simplices.
        element, linear: The state's element, and that of degree 1.
        corners: The reference cell's vertices.
        probes: Its centre, and points just inside its vertices, which tell if data jumps within it.
        rule: Reference points and weights that are exact to twice the element's degree plus 4, or
            plus 3 in 3D.
    """

    def __init__(self, mesh: Mesh, degree: int = 1) -> None:
        self.mesh = mesh
        self.comm: Comm = mesh.comm
        self.name: str = mesh.topology.cell_name()
        if self.name not in CELL_TYPES:
            raise InputError(
                f"The mesh has {self.name} cells. Use one of: {', '.join(CELL_TYPES)}."
            )
        if mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh has single-precision coordinates. Create it with float64.")
        self.type = basix.CellType[self.name]
        self.dimension: int = mesh.topology.dim
        index_map = mesh.topology.index_map(self.dimension)
        self.owned = np.arange(index_map.size_local, dtype=np.int32)
        self.global_count: int = index_map.size_global
        self.corners: Floats = basix.geometry(self.type)
        self.centre: Floats = self.corners.mean(axis=0, keepdims=True)
        self.probes = np.vstack([self.centre, self.corners + 1e-3 * (self.centre - self.corners)])
        self.facets: Indices = np.array(basix.topology(self.type)[self.dimension - 1])
        self._take_degree(degree)

        self.simplices = len(self.corners) == self.dimension + 1
        self.curved: bool = mesh.geometry.cmaps[0].degree > 1
        self.affine = self.simplices and not self.curved
        self._mapping = create_mapping_element(mesh)
        self.linear = lagrange(self.name, 1)
        self._nodes = mesh.geometry.dofmaps[0]
        self._x = mesh.geometry.x.T.copy()

    def of_degree(self, degree: int) -> Cells:
        other = copy(self)
        Cells._take_degree(other, degree)
        return other

    def _take_degree(self, degree: int) -> None:
        self.degree, self.element = degree, lagrange(self.name, degree)
        self.rule_degree = 2 * degree + (3 if self.dimension == 3 else 4)
        self.rule: tuple[Floats, Floats] = self.quadrature(self.rule_degree)

    @property
    def product_degree(self) -> int:
        """That of a rule for the product of two functions of the state's space."""
        return 2 * self.degree + 3 * (not self.affine)

    def has_moved(self) -> bool:
        return not np.array_equal(self._x, self.mesh.geometry.x.T)

    def quadrature(self, degree: int) -> tuple[Floats, Floats]:
        return interior_rule(self.name, degree)

    def basis(self, reference: Floats) -> Floats:
        """Return the state's basis at reference points, as (points, nodes)."""
        return self.element.basis(reference)

    def points(self, cells: Indices, reference: Floats) -> Floats:
        shapes = without_noise(self._mapping.tabulate(0, reference)[0, :, :, 0])
        return self._combine(cells, shapes)

    def tangents(self, cells: Indices, reference: Floats) -> Floats:
        """Return the map's derivatives, as (dimension, 3, cells, points or 1)."""
        slopes = self._mapping.tabulate(1, reference[:1] if self.affine else reference)
        return np.array([self._combine(cells, without_noise(s[:, :, 0])) for s in slopes[1:]])

    def map_at(self, cells: Indices, reference: Floats, order: int = 0) -> Floats:
        """For one reference point in each cell, return x and with order 1 the tangents.

        They come as (1 or 1 + dimension, 3, points).
        """
        found = []
        for part in chunks(np.arange(len(cells))):
            nodes = self._x[:, self._nodes[cells[part]]]
            table = self._mapping.tabulate(order, reference[part])[..., 0]
            # Relative to a corner, so that a coordinate that is constant stays so.
            found.append(np.einsum("xpi,api->axp", nodes - nodes[:, :, :1], table))
            found[-1][0] += nodes[:, :, 0]
        return np.concatenate(found, axis=2)

    def densities(self, cells: Indices, reference: Floats) -> Floats:
        """For one reference point in each cell, return the volume per reference volume."""
        if self.affine:
            return self.volumes[cells] / self.rule[1].sum()
        return measure(self.map_at(cells, reference, 1)[1:])

    def pulled_back(self, cells: Indices, x: Floats, reference: Floats) -> Floats:
        """Improve the reference points of x, one in each cell, by Levenberg and Marquardt's method.

        Across a thin, curved cell an undamped step would be thousands of times its width.
        """
        for _ in range(_PULLING_STEPS if len(cells) else 0):
            found = self.map_at(cells, reference, 1)
            gaps, (left, sizes, right) = (found[0] - x).T, np.linalg.svd(found[1:].T, False)
            gains = sizes / (sizes**2 + (gaps**2).sum(axis=1, keepdims=True) / 4)
            step = np.einsum("px,pxk,pk,pka->pa", gaps, left, gains, right)
            reference = np.clip(reference - step, -1, 2)
        return reference

    def weights(self, cells: Indices, rule: tuple[Floats, Floats]) -> Floats:
        """Return a reference rule's weights on the given cells, as (cells, points)."""
        if self.affine:
            return np.outer(self.volumes[cells], rule[1] / rule[1].sum())
        return measure(self.tangents(cells, rule[0])) * rule[1]

    @cached_property
    def volumes(self) -> Floats:
        points, weights = self.rule
        if self.affine:
            sides = [(0, corner + 1) for corner in range(self.dimension)]
            spanned = [measure(np.array(self._edges(c, sides))) for c in chunks(self.owned)]
            return np.concatenate(spanned) * weights.sum()
        parts = [measure(self.tangents(chunk, points)) for chunk in chunks(self.owned)]
        return np.concatenate([part @ weights for part in parts])

    @cached_property
    def diameters(self) -> Floats:
        """Each cell's longest edge."""
        parts = (self._edges(chunk, basix.topology(self.type)[1]) for chunk in chunks(self.owned))
        squares = [reduce(np.maximum, (np.einsum("xc,xc->c", e, e) for e in p)) for p in parts]
        return np.sqrt(np.concatenate(squares))

    @property
    def slenderness(self) -> Floats:
        """About each cell's length over its height, if it is flat."""
        return self.diameters**self.dimension * self.rule[1].sum() / self.volumes

    @cached_property
    def h(self) -> float:
        return largest(self.comm, self.diameters)

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        """The ends of the bounding box."""
        low = np.array([smallest(self.comm, axis) for axis in self._x])
        return low, np.array([largest(self.comm, axis) for axis in self._x])

    @property
    def extent(self) -> float:
        """The longest side of the bounding box."""
        return float((self.box[1] - self.box[0]).max())

    @property
    def resolution(self) -> float:
        """The relative size of the cells of degree 1 that would have about the same error."""
        return (self.h / self.extent) ** ((self.degree + 1) / 2)

    def refuse_degenerate(self) -> None:
        with shared_errors(self.comm):
            bad = ~(self.volumes > 1e-13 * self.diameters**self.dimension)
            if not self.affine:
                bad |= np.concatenate([self._folded(chunk) for chunk in chunks(self.owned)])
            if bad.any():
                x = self.points(self.owned[bad][:1], self.centre)[:, 0, 0]
                raise InputError(
                    f"The mesh has a degenerate cell, flat or folded, at {describe(x)}. "
                    "Repair it or mesh again."
                )

    def _folded(self, cells: Indices) -> Mask:
        orientation = oriented_measure(self.tangents(cells, self.rule[0]))
        return ((orientation * orientation[:, :, :1]).sum(axis=0) <= 0).any(axis=1)

    def _edges(self, cells: Indices, ends: Sequence[Sequence[int]]) -> list[Floats]:
        """Return the vectors between pairs of corners, each as (3, cells)."""
        vertices = self._nodes.take(cells, 0).T[: len(self.corners)]
        corners = [self._x.take(nodes, 1) for nodes in vertices]
        return [corners[second] - corners[first] for first, second in ends]

    def _combine(self, cells: Indices, shapes: Floats) -> Floats:
        nodes = self._x.take(self._nodes.take(cells, 0), 1).reshape(-1, shapes.shape[1])
        return (nodes @ shapes.T).reshape(3, len(cells), len(shapes))


def corner_count(cell_type: str) -> int:
    return len(basix.geometry(basix.CellType[cell_type]))


def interior_rule(cell_type: str, degree: int) -> tuple[Floats, Floats]:
    """Return a rule with no point on a facet, where data may jump. Basix's default has some."""
    is_listed = degree <= {"triangle": 30, "tetrahedron": 15}.get(cell_type, -1)
    kind = basix.QuadratureType.xiao_gimbutas if is_listed else basix.QuadratureType.gauss_jacobi
    return basix.make_quadrature(basix.CellType[cell_type], degree, kind)


@cache
def simplex_rule(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return barycentric points, and weights that sum to 1."""
    if dimension == 0:
        return np.ones((1, 1)), np.ones(1)
    points, weights = interior_rule(CELL_TYPES[dimension - 1], degree)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def chunks(cells: Indices, size: int = _CHUNK) -> Iterator[Indices]:
    """Split the cells into pieces. There is always one, so that results keep their shape."""
    return (cells[start : start + size] for start in range(0, max(len(cells), 1), size))


def oriented_measure(tangents: Floats) -> Floats:
    """Return the tangent, the normal or the signed volume that one, two or three tangents span."""
    if len(tangents) == 1:
        return tangents[0]
    normal = np.cross(tangents[0], tangents[1], axis=0)
    return normal if len(tangents) == 2 else (normal * tangents[2]).sum(axis=0, keepdims=True)


def measure(tangents: Floats) -> Floats:
    return np.linalg.norm(oriented_measure(tangents), axis=0)


def describe(x: Floats | Sequence[float]) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in x) + ")"
