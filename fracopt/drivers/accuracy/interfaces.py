"""Fits a mesh of simplices to the jumps of the diffusion's formulas, and to formula regions.

Bisection alone would need cells far smaller than a thin barrier along all of its length.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula
from fracopt.base.parallel import total, unwarned
from fracopt.drivers.model import Model
from fracopt.fem.fields.field import Field
from fracopt.fem.fields.visit import entries
from fracopt.fem.quadrature.feature_rule import (
    find_rough_cells,
    get_formula,
    has_features,
)
from fracopt.fem.quadrature.features import Boxes, Level, get_features
from fracopt.fem.quadrature.fitted_cells import compute_variation
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.bisection import Bisection, Edges, divisible, edge_ends

_MAX_PASSES = 8
# The mesh may gain this many cells, or this multiple of its cells if that is more.
_MAX_NEW_CELLS, _MAX_GROWTH = 50_000, 2
# No cut is closer to a vertex than this fraction of the edge, or leaves a flatter cell than this.
_MIN_FRACTION, _MIN_RELATIVE_VOLUME = 1e-5, 1e-12
_SEARCH_ROUNDS, _SEARCH_POINTS = 10, 9
_ROOT_BISECTIONS = 50
# A vertex lies on an interface if it is within this fraction of the largest coordinate.
_ROUNDING = 1e-13

# Takes rows of edges and fractions along them, as (rows, points). Returns a level's values.
_EdgeFunction = Callable[[Indices, Floats], Floats]


def fit_to_interfaces(
    model: Model, domain: GroupedMesh, split_chords: bool = False
) -> list[Bisection]:
    """Return the refinements that cut the edges where they cross an interface. Collective.

    With `split_chords`, edges with both ends on a curved interface are halved first.
    """
    cells, steps = domain.cells, []
    formulas = [
        formula
        for formula in (_find_formulas(model, domain) if cells.simplices else ())
        if get_features(formula).jumps and has_features(cells, formula, model.s, 0.0)
    ]
    max_cells = cells.global_count + max(_MAX_NEW_CELLS, _MAX_GROWTH * cells.global_count)
    for number in range(_MAX_PASSES if formulas else 0):
        edges = _find_cuts(domain, formulas, model.s, split_chords and not number)
        cut_count = total(domain.comm, is_cut := edges.lengths > 0)
        if not 0 < cut_count <= max_cells - domain.cells.global_count:
            break
        steps.append(Bisection(domain, is_cut, edges))
        domain = steps[-1].fine
    return steps


def _find_formulas(model: Model, domain: GroupedMesh) -> Iterator[Formula]:
    for region in dict.fromkeys(_find_strings(model.cell_regions())):
        if region not in domain.groups.cells.names:
            with suppress(InputError):  # a group's name in another letter case, or "all"
                yield Formula(region, "region")
    yield from find_diffusion_formulas(model, domain)


def find_diffusion_formulas(model: Model, domain: GroupedMesh) -> Iterator[Formula]:
    for value, entry in entries(model.resolved_on(domain).coefficients):
        if entry.key == "diffusion" and entry.role.kind == "field":
            shape = getattr(value, "ufl_shape", ())
            components = [value[index] for index in np.ndindex(shape)] if shape else [value]
            with unwarned():
                fields = [Field(domain, component, entry.key, model.s) for component in components]
            yield from filter(None, map(get_formula, fields))


def _find_strings(region: Any) -> list[str]:
    if isinstance(region, list | tuple):
        return [text for part in region for text in _find_strings(part)]
    return [region] if isinstance(region, str) else []


def _find_cuts(domain: GroupedMesh, formulas: list[Formula], s: float, split_chords: bool) -> Edges:
    """Return the cuts, with priorities as lengths: an earlier level's edges are split first.

    An edge is judged by itself, so that all of its cells agree.
    """
    cells, ends = domain.cells, edge_ends(domain.cells)
    priorities = np.zeros((len(cells.owned), len(ends)))
    cuts = np.full(priorities.shape, 0.5)
    priority = sum(len(get_features(formula).jumps) for formula in formulas)
    rounding = _ROUNDING * np.abs(cells.box).max()
    for formula in formulas:
        features = get_features(formula)
        rough = cells.owned[find_rough_cells(cells, cells.owned, formula, (s, 0.0))]
        x = cells.points(rough, cells.corners)[:, :, ends].reshape(3, -1, 2)
        margin = np.ptp(x, axis=2).max(axis=0) * (0.25 if cells.curved else 1e-6)
        marks = features.on(Boxes(x.min(axis=2) - margin, x.max(axis=2) + margin, s, 0.0)).marks
        for number in sorted(features.jumps):
            indices = np.flatnonzero(marks.get(number, False) & (priorities[rough].ravel() == 0))
            rows, edges = rough[indices // len(ends)], indices % len(ends)
            level = features.levels[number]
            function = _restrict_to_edges(cells, level, s, rows, ends[edges])
            with np.errstate(invalid="ignore"):
                tolerances = compute_variation(level.formula, x[:, indices], rounding, (s, 0.0))
                fractions, is_extremum = _locate_cuts(
                    function, tolerances.max(axis=1), split_chords
                )
            is_cut = np.minimum(fractions, 1 - fractions) > _MIN_FRACTION
            cuts[rows[is_cut], edges[is_cut]] = fractions[is_cut]
            priorities[rows[is_cut], edges[is_cut]] = 2 * priority + is_extremum[is_cut]
            priority -= 1
    priorities *= ~_find_blocked_edges(
        domain, np.where(priorities > 0, np.minimum(cuts, 1 - cuts), 1)
    )
    x = cells.points(cells.owned, cells.corners)
    lengths = np.linalg.norm(x[..., ends[:, 0]] - x[..., ends[:, 1]], axis=0) / (2 * cells.h)
    return Edges(priorities + lengths * (priorities > 0), cuts)


def _restrict_to_edges(
    cells: Cells, level: Level, s: float, rows: Indices, ends: Indices
) -> _EdgeFunction:
    first, second = cells.corners[ends.T]
    start, end = (cells.map_at(rows, corners)[0, :, :, None] for corners in (first, second))

    def evaluate(subset: Indices, fractions: Floats) -> Floats:
        if cells.affine:
            return level.formula(start[:, subset] + fractions * (end - start)[:, subset], s)
        reference = first[subset, None] + fractions[..., None] * (second - first)[subset, None]
        point_cells = rows[subset].repeat(fractions.shape[1])
        x = cells.map_at(point_cells, reference.reshape(-1, cells.dimension))[0]
        return level.formula(x, s).reshape(fractions.shape)

    if not level.stairs:
        return evaluate
    heights = np.round(evaluate(np.arange(len(rows)), np.full((len(rows), 1), 0.5)))
    return lambda subset, fractions: evaluate(subset, fractions) - heights[subset]


def _locate_cuts(
    function: _EdgeFunction, tolerances: Floats, split_chords: bool
) -> tuple[Floats, Mask]:
    """Return the fraction at which to cut each edge, or 0, and whether it is an extremum.

    That is the cut for an edge that crosses the interface twice. The next pass finds its roots.
    Values within the edge's entry of `tolerances` count as 0.
    """
    count = len(tolerances)
    rows, fractions = np.arange(count), np.zeros(count)
    values = function(rows, np.tile([0.0, 1.0, 0.5], (count, 1)))
    signs = np.sign(values) * (np.abs(values) > tolerances[:, None])
    first, second, middle = signs.T
    if split_chords:
        fractions[(first == 0) & (second == 0) & (middle != 0)] = 0.5
    # An edge may leave the interface on the side that its other end is not on.
    inner = function(rows, np.tile([_MIN_FRACTION, 1 - _MIN_FRACTION], (count, 1)))
    slopes = np.sign(inner - values[:, :2])
    crossing = rows[
        (first * second < 0) | ((signs[:, :2] == 0) * slopes * signs[:, 1::-1] < 0).any(axis=1)
    ]
    is_extremum, same_side = np.zeros(count, bool), rows[first * second > 0]
    location, minimum = _minimize(
        lambda t: first[same_side, None] * function(same_side, t), len(same_side)
    )
    is_extremum[same_side] = minimum < -tolerances[same_side]
    fractions[same_side] = location * is_extremum[same_side]

    roots, start_signs = np.full(len(crossing), 0.5), np.sign(first - second)[crossing]
    for depth in range(2, _ROOT_BISECTIONS + 2):
        roots += start_signs * np.sign(function(crossing, roots[:, None])[:, 0]) * 0.5**depth
    fractions[crossing] = np.nan_to_num(roots)
    return fractions, is_extremum


def _minimize(function: Callable[[Floats], Floats], count: int) -> tuple[Floats, Floats]:
    """Return the location and the value of the minimum on [0, 1] of `count` functions."""
    rows, location, radius = np.arange(count), np.full(count, 0.5), 0.5
    for _ in range(_SEARCH_ROUNDS):
        points = np.clip(location[:, None] + radius * np.linspace(-1, 1, _SEARCH_POINTS), 0, 1)
        values = np.nan_to_num(function(points), nan=np.inf)
        location, radius = points[rows, values.argmin(axis=1)], 2 * radius / (_SEARCH_POINTS - 1)
    return location, values.min(axis=1)


def _find_blocked_edges(domain: GroupedMesh, fractions: Floats) -> Mask:
    """Return the edges of cells that cuts at these `fractions` would make degenerate."""
    cells, vertices = domain.cells, domain.vertices
    volumes = cells.volumes * np.sort(fractions, axis=1)[:, : cells.dimension - 1].prod(axis=1)
    is_flat = volumes < _MIN_RELATIVE_VOLUME * cells.diameters**cells.dimension
    at_vertices = vertices.on_cells(vertices.sum_at(vertices.of_cells[is_flat | ~divisible(cells)]))
    return (at_vertices[:, edge_ends(cells)] > 0).all(axis=2)
