"""Integrates over cells by dividing them until a rule suits each piece."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.fem.quadrature.pieces import Charts, Pieces
from fracopt.fem.quadrature.rays import Surface, swept
from fracopt.mesh.cells import Cells, chunks, simplex_rule

Values = Callable[[Indices, Floats], Floats]
# A round quarters a piece. These many for each dimension reach 1e-10 of a cell's width.
_ROUNDS_PER_DIMENSION = 17
# Points of a smaller piece, against its coordinates, would be rounded onto each other.
_SMALLEST = 1e-12
_PIECES_AT_A_TIME = 2**15
# Of the basis at a subrule's points, or of its cell matrices.
_MAX_TABLE_ENTRIES = 2**19


@dataclass
class Verdict:
    """What pieces need.

    Attributes:
        divide: Those that are too large.
        sides: Which corners lie above a curved surface that passes between them.
        surfaces: All such surfaces.
        planes: Linear functions to cut along first, by their values at the corners.
    """

    divide: Mask
    sides: Mask
    surfaces: list[Surface] = field(default_factory=list)
    planes: list[Floats] = field(default_factory=list)


class Inspector(Protocol):
    def __call__(self, pieces: Pieces, inherited: Floats) -> Verdict:
        """Judge pieces. A number for each, at first 0, may be changed and goes to its parts."""


@dataclass(frozen=True)
class Subrule:
    """Quadrature points in some `cells`, with a row for each. A cell may have many rows.

    `reference` has the shape (rows, points, dimension), and `x` has (3, rows, points).
    """

    mesh_cells: Cells
    cells: Indices
    reference: Floats
    x: Floats
    weights: Floats

    @classmethod
    def from_fixed_rule(
        cls, cells: Cells, selected: Indices, rule: tuple[Floats, Floats]
    ) -> Iterator[Subrule]:
        for chunk in filter(len, chunks(selected, _get_row_limit(cells, len(rule[1])))):
            reference = np.broadcast_to(rule[0], (len(chunk), *rule[0].shape))
            yield cls(
                cells, chunk, reference, cells.points(chunk, rule[0]), cells.weights(chunk, rule)
            )

    @cached_property
    def basis(self) -> Floats:
        """The state's basis, as (rows, points, nodes)."""
        cells, reference = self.mesh_cells, self.reference
        if cells.simplices and cells.degree == 1:
            return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)
        return cells.basis(reference.reshape(-1, cells.dimension)).reshape(*self.weights.shape, -1)

    def evaluate(self, values: Values) -> Floats:
        cells = self.cells.repeat(self.weights.shape[1])
        return values(cells, self.x.reshape(3, -1)).reshape(self.weights.shape)

    def interpolate(self, node_values: Floats) -> Floats:
        """Evaluate polynomials that have a row of `node_values` for each row."""
        return np.einsum("pqi,pi->pq", self.basis, node_values)

    def compute_moments(self, values: Floats) -> Floats:
        """Return ∫ values·φᵢ for each row."""
        return np.einsum("pq,pqi->pi", values * self.weights, self.basis)

    def compute_mass_matrices(self, values: Floats) -> Floats:
        """Return ∫ values·φᵢ·φⱼ for each row."""
        return (self.basis * (values * self.weights)[..., None]).swapaxes(1, 2) @ self.basis


def integrate_subrules(
    cells: Cells, selected: Indices, values: Values, subrules: Iterator[Subrule]
) -> Floats:
    """For each `selected` cell, return the moments of `values` and, last, the square's integral."""
    sums, order = np.zeros((len(selected), cells.element.size + 1)), np.argsort(selected)
    for subrule in subrules:
        rows = order[np.searchsorted(selected, subrule.cells, sorter=order)]
        np.add.at(sums, rows, compute_moments_and_square(subrule, subrule.evaluate(values)))
    return sums


def compute_moments_and_square(subrule: Subrule, values: Floats) -> Floats:
    squares = np.einsum("pq,pq->p", values * subrule.weights, values)
    return np.column_stack([subrule.compute_moments(values), squares])


def generate_subrules(
    cells: Cells,
    selected: Indices,
    inspect: Inspector,
    max_subcells: int,
    create_charts: Callable[[Cells, Indices], Charts] = Charts,
) -> Iterator[Subrule]:
    """Yield subrules that cover the `selected` cells once, or the facets that the charts select.

    A cell is divided no further once it has `max_subcells` that ask for it. What it gets does not
    depend on the other cells, and so not on the ranks.
    """
    step = max(_PIECES_AT_A_TIME // max_subcells // cells.degree**cells.dimension, 1)
    for chunk in filter(len, chunks(selected, step)):
        charts = create_charts(cells, chunk)
        for rule in _subdivide(charts, inspect, max_subcells):
            limit = _get_row_limit(cells, rule[2].shape[1])
            for start in range(0, len(rule[0]), limit):
                rows, reference, fractions = (array[start : start + limit] for array in rule)
                weights = fractions * charts.densities(rows, reference)
                yield Subrule(
                    cells, chunk[rows], reference, charts.points(rows, reference), weights
                )


def _get_row_limit(cells: Cells, point_count: int) -> int:
    size = cells.element.size
    return _MAX_TABLE_ENTRIES // (size * max(point_count, size)) + 1


def _subdivide(
    charts: Charts, inspect: Inspector, most_pieces: int
) -> Iterator[tuple[Indices, Floats, Floats]]:
    """Yield rows of `charts`, reference points, and weights as fractions of the reference cell."""
    pieces = Pieces.whole(charts)
    points, weights = simplex_rule(pieces.dimension, 7 + charts.further_degrees)
    inherited = np.zeros(len(pieces))
    for rounds_left in reversed(range(_ROUNDS_PER_DIMENSION * pieces.dimension)):
        verdict = inspect(pieces, inherited)
        cut = np.zeros(len(pieces), bool)
        for plane in verdict.planes if rounds_left else ():
            cut |= plane.any(axis=1)
        divide = verdict.divide & ~cut & bool(rounds_left)
        divide &= np.bincount(pieces.rows, divide | cut)[pieces.rows] <= most_pieces
        divide[divide] = _divisible(pieces[divide])
        curved = ~cut & ~divide & verdict.sides.any(axis=1)
        yield from swept(pieces, curved, verdict.sides, verdict.surfaces)
        if len(plain := pieces[~cut & ~divide & ~curved]):
            yield plain.rows, points @ plain.corners, np.outer(plain.shares, weights)
        if not (cut | divide).any():
            return
        slices = pieces[cut].cut([plane[cut] for plane in verdict.planes])
        pieces = pieces[divide].bisected().bisected() + slices
        inherited = np.r_[np.tile(inherited[divide], 4), np.zeros(len(slices))]


def _divisible(pieces: Pieces) -> Mask:
    reach = np.abs(pieces.points(np.eye(pieces.dimension + 1)[:1])).max(axis=(0, 2))
    return pieces.squared_edges().max(axis=1) > (_SMALLEST * reach) ** 2
