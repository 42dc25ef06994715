"""Tells whether a problem's data is what it was, on any number of ranks.

Numbers and formulas are kept as they are. Of all else, such as files, callables and regions, a few
weighted sums over the mesh are kept.
"""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.formula import Formula, names_in
from fracopt.base.parallel import unwarned
from fracopt.drivers.model import Model
from fracopt.fem.fields.field import Field
from fracopt.fem.fields.visit import Place, entries
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition, nodes_and_values
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import Part, select_cells, select_part

Identity = dict[str, list[Any]]
_WAVES = np.array([[0, 0, 0], [2.1, 1.3, 0.7], [37.3, 61.7, 23.9]])
_EVEN_SAMPLES, _MOST_BREAKS = 12, 200
_ROUNDING = 1e-11


def sample_times(end: float, breaks: Floats) -> list[float]:
    """Return times all over the run, and on both sides of each break."""
    some = breaks[:: len(breaks) // _MOST_BREAKS + 1]
    even = end * (np.arange(_EVEN_SAMPLES) + 0.618) / _EVEN_SAMPLES
    return np.union1d(even, np.outer(some, [1 - 1e-9, 1 + 1e-9])).tolist()


def identity_of(model: Model, domain: GroupedMesh, times: Sequence[float]) -> Identity:
    """Return a list for each setting, by the name that a user knows it by. Collective."""
    identity: Identity = {}
    if domain.seams:
        cells = domain.cells
        middles = cells.corners[cells.facets].mean(axis=1)
        identity["mesh.periodic"] = [_sums(cells, middles, domain.exterior & ~domain.boundary)]
    with unwarned():
        for value, place in entries(model):
            identity.setdefault(_name(place), []).append(_of(value, place, domain, model.s, times))
    return identity


def changed(old: Identity, new: Identity) -> list[str]:
    return [name for name in old | new if not _is_same(old.get(name), new.get(name))]


def _name(place: Place) -> str:
    path = [part for part in place.path if part != "coefficients"]
    return ".".join([f"boundary[{path[1]}]", *path[2:]] if path[0] == "boundary" else path)


def _of(value: Any, place: Place, domain: GroupedMesh, s: float, times: Sequence[float]) -> Any:
    cells = domain.cells
    if is_dolfinx_condition(value):
        part, values = nodes_and_values(domain, value, place.key)
        return [
            _of_part(cells, part),
            _sums(cells, cells.element.points, values.x.array[domain.nodes.of_cells]),
        ]
    if place.role.kind == "formula":
        return ast.unparse(Formula(value, place.key, names_in(value)).tree)
    if place.role.kind == "cells":
        return _sums(cells, cells.centre, select_cells(domain, value, place.key, s)[:, None])
    if place.role.kind == "facets":
        return _of_part(cells, select_part(domain, value, place.key, s))
    field = Field(domain, value, place.key, s, timed=place.role.timed)
    if field.constant is not None or field.formula:
        return ast.unparse(field.formula.tree) if field.formula else repr(field.constant)
    # These points do not depend on the order of a cell's corners.
    inner = np.vstack(
        [cells.centre + share * (cells.corners - cells.centre) for share in (0.37, 0.89)]
    )
    try:
        moments = times if field.uses_t else [0.0]
        return [_sums(cells, inner, field.at(t).values(cells.owned, inner)) for t in moments]
    except InputError, ArithmeticError, ValueError:  # it is defined only where it is used
        return None


def _of_part(cells: Cells, part: Part) -> list[dict[str, Any]]:
    middles = cells.corners[cells.facets].mean(axis=1)
    return [_sums(cells, middles, part.facets), _sums(cells, cells.element.points, part.nodes)]


def _sums(cells: Cells, reference: Floats, values: Floats) -> dict[str, Any]:
    x = (cells.points(cells.owned, reference) - cells.box[0][:, None, None]) / cells.extent
    own = [(np.cos(np.tensordot(wave, x, 1)) * values).sum() for wave in _WAVES]
    *sums, size = cells.comm.allreduce(np.array([*own, np.abs(1.0 * values).sum()])).tolist()
    return {"sums": sums, "size": size}


def _is_same(old: Any, new: Any) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_same, old, new, strict=True))
    if isinstance(old, dict) and isinstance(new, dict):
        return bool(np.allclose(old["sums"], new["sums"], 0, _ROUNDING * old["size"]))
    return bool(old == new)
