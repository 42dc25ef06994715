"""Regions: physical groups by name or number, formulas, callables, indices, or lists of them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import ufl

from fracopt.base.arrays import Floats, Indices, Mask, digest
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula
from fracopt.base.parallel import anywhere, shared_errors, warn_once
from fracopt.mesh.cells import Cells, describe
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import Groups, unpack

Region = str | int | Callable[[Floats], Any] | Indices | Sequence["Region"]


@dataclass(frozen=True)
class Part:
    """Where a condition holds: flags for each facet, and each node, of each own cell."""

    facets: Mask
    nodes: Mask


def select_cells(domain: GroupedMesh, region: Region, name: str, s: float) -> Mask:
    """Return which own cells are in a region. A formula is tested at the cell's midpoint."""
    cells, groups = domain.cells, domain.groups.cells
    selected = np.zeros(len(cells.owned), bool)
    for part in _parts(domain, region, [groups], "cells", name, s):
        if isinstance(part, tuple):
            selected |= groups.members[part[1]].astype(bool)
        elif isinstance(part, np.ndarray):
            selected |= _listed(domain, part, cells.dimension, name)[:, 0]
        else:
            selected |= _holds(domain, part, _midpoints(cells), name)[:, 0]
    if not anywhere(cells.comm, selected):
        raise InputError(f"{name} contains no cell's midpoint. Check it against the mesh's units.")
    return selected


def _midpoints(cells: Cells) -> Floats:
    if cells.curved:
        return cells.points(cells.owned, cells.centre)
    return _mean(cells.points(cells.owned, cells.corners))


def _mean(vertices: Floats) -> Floats:
    """A midpoint may lie on a region's edge, so its rounding must not follow the numbering."""
    return np.sort(vertices, axis=2).mean(axis=2, keepdims=True)


def cells_across(domain: GroupedMesh, region: Region, s: float) -> Mask:
    """Return the cells that lie partly inside a formula, and partly outside."""
    cells, across = domain.cells, np.zeros(len(domain.cells.owned), bool)
    for part in _parts(domain, region, [domain.groups.cells], "cells", "region", s):
        if callable(part):
            probes = cells.points(cells.owned, cells.probes)
            inside = _holds(domain, part, probes, "region", strict=False)
            across |= inside.any(axis=1) & ~inside.all(axis=1)
    return across


def select_part(domain: GroupedMesh, region: Region, name: str, s: float) -> Part:
    """Groups and indices may lie within the mesh. Formulas select only the boundary."""
    cells, exterior, groups = domain.cells, domain.exterior, domain.groups
    shapes = cells.element.on_pieces
    facets, nodes = np.zeros_like(exterior), np.zeros((len(exterior), cells.element.size), bool)
    for part in _parts(domain, region, [groups.facets, groups.points], "facets or points", name, s):
        if isinstance(part, tuple) and part[0] is groups.facets:
            facets |= unpack(groups.facets.members[part[1]], exterior.shape[1])
        elif isinstance(part, tuple):
            flags = unpack(groups.points.members[part[1]], len(shapes))
            facets |= flags[:, -exterior.shape[1] :]
            nodes |= flags @ shapes
        elif isinstance(part, np.ndarray):
            facets |= _listed(domain, part, cells.dimension - 1, name)
        else:
            facets[exterior] |= _facets_where(domain, part, name) & domain.boundary[exterior]
    is_empty = not anywhere(domain.comm, facets.any() or nodes.any())
    if is_empty and anywhere(domain.comm, domain.boundary):
        raise InputError(
            f"{name} contains no part of the boundary. In a formula, allow for rounding: "
            "write x < 1e-9, not x == 0." + " A periodic seam is no boundary." * bool(domain.seams)
        )
    return Part(facets, nodes)


def facets_wholly_in(domain: GroupedMesh, region: Region, name: str, s: float) -> Mask:
    """Return the boundary's facets that a formula selects, and holds at every vertex of."""
    groups, facets = domain.groups, np.zeros_like(domain.exterior)
    for part in _parts(domain, region, [groups.facets, groups.points], "facets or points", name, s):
        if callable(part):
            at_corners = _holds(domain, part, domain.boundary_vertices()[1], name, strict=False)
            facets[domain.exterior] |= _facets_where(domain, part, name) & at_corners.all(axis=1)
    return facets & domain.boundary


def find_cells_with_split_facets(domain: GroupedMesh, region: Region, s: float) -> Mask:
    """Return the cells with a boundary facet that lies only partly in a region's formula."""
    groups, vertices = domain.groups, domain.boundary_vertices()[1]
    probes = vertices + 1e-3 * (_mean(vertices) - vertices)
    is_split, is_listed = np.zeros((2, *domain.exterior.shape), bool)
    for part in _parts(domain, region, [groups.facets, groups.points], "facets", "where", s):
        if callable(part):
            inside = _holds(domain, part, probes, "where", strict=False)
            is_split[domain.exterior] |= inside.any(axis=1) & ~inside.all(axis=1)
        elif isinstance(part, tuple) and part[0] is groups.facets:
            is_listed |= unpack(groups.facets.members[part[1]], is_listed.shape[1])
    return (is_split & ~is_listed & domain.boundary).any(axis=1)


def _listed(domain: GroupedMesh, indices: Indices, dimension: int, name: str) -> Mask:
    """Turn a rank's indices of cells or facets, as DOLFINx's searches give them, into flags."""
    domain.mesh.topology.create_entities(dimension)
    known = domain.mesh.topology.index_map(dimension)
    count = known.size_local + known.num_ghosts
    if indices.dtype == bool:
        fits, indices = len(indices) in (known.size_local, count), np.flatnonzero(indices)
    else:
        fits = bool(((indices >= 0) & (indices < count)).all())
    if anywhere(domain.comm, not fits):
        raise InputError(
            f"{name} must hold this rank's indices of entities of dimension {dimension}, or a flag "
            "for each of them. For physical groups, give a list."
        )
    return domain.counts(dimension, indices) > 0


def _facets_where(domain: GroupedMesh, test: Callable[[Floats], Any], name: str) -> Mask:
    """Test facets at their midpoints, but allow for chords that cut inside a curved boundary."""
    corners, vertices = domain.boundary_vertices()
    middle = _mean(vertices)
    at_middle = _holds(domain, test, middle, name)[:, 0]
    at_vertices = _holds(domain, test, vertices, name, strict=False).all(axis=1)
    if not anywhere(domain.comm, at_middle):
        return at_vertices
    # The vertices alone would also pick a flat facet that bridges a corner between two walls.
    outside = 1.5 * middle - 0.5 * corners.mean(axis=2, keepdims=True)
    return at_middle | (at_vertices & _holds(domain, test, outside, name, strict=False)[:, 0])


def _holds(
    domain: GroupedMesh, test: Callable[[Floats], Any], x: Floats, name: str, strict: bool = True
) -> Mask:
    values, flat = np.zeros(x.shape[1:]), x.reshape(3, -1)
    with shared_errors(domain.comm):
        if values.size:
            values = pointwise(test, flat, name).reshape(values.shape)
        if strict and np.isnan(values).any():
            where = describe(flat[:, np.isnan(values).argmax()])
            raise InputError(f"{name} is not defined at {where}.")
    return np.nan_to_num(values) != 0


def pointwise(function: Callable[[Floats], Any], x: Floats, name: str) -> Floats:
    """Call a user's function on points of shape (3, n), and check what it returns."""
    values = np.asarray(function(x))
    if values.dtype.kind not in "biuf" or values.shape not in ((), x.shape[1:], (1, x.shape[1])):
        raise InputError(
            f"{name} must return one real number for each of its points, an array of shape "
            f"{x.shape[1:]}, but returned {values.dtype} of shape {values.shape}."
        )
    return np.broadcast_to(values.astype(float, copy=False), (1, x.shape[1]))[0]


def _parts(
    domain: GroupedMesh, region: Any, kinds: list[Groups], noun: str, name: str, s: float
) -> list[Any]:
    """Resolve a region into groups with their numbers, arrays of indices, and tests of points."""
    if isinstance(region, np.ndarray) and region.dtype.kind in "iub":
        _validate_unambiguous(domain, region, kinds, name)
        return [region.ravel()]
    if isinstance(region, list | tuple | np.ndarray):
        return [part for each in region for part in _parts(domain, each, kinds, noun, name, s)]
    if isinstance(region, ufl.BaseForm):
        raise InputError(f"{name} must be a group, a formula or a callable, not a UFL form.")
    if callable(region):
        return [region]
    if isinstance(region, str):
        text = region.strip()
        if found := _named(domain, region, kinds, name):
            return found
        if text.lower() == "all":
            return [lambda x: True]
        if not re.fullmatch(r"[\w .-]*", text):
            formula = Formula(text, name)
            return [lambda x: formula(x, s)]
        region = int(text) if re.fullmatch(r"-?[0-9]{1,18}", text) else region
    elif isinstance(region, bool) or not isinstance(region, Integral):
        raise InputError(
            f"{name} must be a group's name or number, a formula, or a list of them, "
            f"not {region!r}."
        )
    for groups in kinds:
        if region in groups.doubts:
            raise InputError(f"{name}: the group {region} is ambiguous. {groups.doubts[region]}")
        if region in groups.members:
            return [(groups, int(region))]
    known = ", ".join(groups.describe() for groups in kinds if groups.members)
    usual_advice = f"It has {known or 'none'}. A formula such as 'x < 0.5' works too."
    advice = kinds[0].doubts.get(None) or usual_advice
    raise InputError(f"{name}: the mesh has no group of {noun} called {region!r}. {advice}")


def _named(domain: GroupedMesh, region: str, kinds: list[Groups], name: str) -> list[Any]:
    """Return the groups of that name, or else of the only one that differs in letter case."""
    doubts = {key: text for k in kinds for key, text in k.doubts.items() if isinstance(key, str)}
    every = {known for groups in kinds for known in groups.names} | doubts.keys()
    alike = [known for known in every if known.casefold() == region.strip().casefold()]
    if region not in every and len(alike) != 1:
        return []
    label = region if region in every else alike[0]
    found = [(groups, groups.names[label]) for groups in kinds if label in groups.names]
    if region == "all" and label in doubts | kinds[0].warnings:
        return []  # it is also the default, which no file may make ambiguous
    if label in doubts:
        raise InputError(f"{name}: {doubts[label]}")
    if label in kinds[0].warnings:
        warn_once(domain.comm, f"{name}: {kinds[0].warnings[label]}")
    return found


def _validate_unambiguous(
    domain: GroupedMesh, array: Indices, kinds: list[Groups], name: str
) -> None:
    """Refuse indices that are the same on every rank, and are all numbers of groups."""
    numbers = [number for groups in kinds for number in groups.members]
    lists_groups = array.dtype != bool and array.size > 0 and bool(np.isin(array, numbers).all())
    if len(set(domain.comm.allgather(lists_groups and digest(array)))) == 1 and lists_groups:
        raise InputError(
            f"{name}: the array {array.tolist()} is ambiguous, since its indices are also numbers "
            "of groups. For groups, give a list; for indices, a boolean array."
        )
