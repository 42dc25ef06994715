"""Restates a model so that it means the same on every refinement of its mesh."""

from typing import Any

import numpy as np
import ufl

from fracopt.base.arrays import Mask
from fracopt.drivers.model import Model
from fracopt.fem.fields.carried import CarriedField
from fracopt.fem.fields.expressions import function_of
from fracopt.fem.fields.visit import Place, mapped
from fracopt.fem.walls.conditions import Dirichlet
from fracopt.fem.walls.dolfinx_conditions import nodes_and_values
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.members import ADDED, pack
from fracopt.mesh.groups.regions import facets_wholly_in, select_cells, select_part


def portable(model: Model, domain: GroupedMesh) -> tuple[Model, GroupedMesh]:
    """Turn indices into groups, and Functions and arrays into cargo, of a copy of the domain."""
    model.refuse_conflicts("other meshes")
    domain, as_group = domain.borrowed(), {"cells": _cells, "facets": _facets, "parts": _condition}

    def grouped(given: Any, place: Place) -> Any:
        change = as_group.get(place.role.kind)
        return change(domain, given, model.s) if change else given

    def carried(given: Any, place: Place) -> Any:
        if isinstance(given, np.ndarray) and given.ndim == 1:
            given = function_of(domain.nodes, given, place.key)
        is_ufl = isinstance(given, ufl.core.expr.Expr)
        return CarriedField(domain, given, place.key, place.role.non_negative) if is_ufl else given

    return mapped(mapped(model, grouped), carried), domain


def _new_group(domain: GroupedMesh, kind: str, flags: Mask) -> int:
    number = ADDED - sum(len(each.members) for each in vars(domain.groups).values())
    getattr(domain.groups, kind).members[number] = pack(flags)
    return number


def _cells(domain: GroupedMesh, region: Any, s: float) -> Any:
    if isinstance(region, np.ndarray) and region.dtype.kind in "iub":
        return _new_group(domain, "cells", select_cells(domain, region, "region", s)[:, None])
    is_list = isinstance(region, list | tuple)
    return [_cells(domain, each, s) for each in region] if is_list else region


def _condition(domain: GroupedMesh, condition: Any, s: float) -> Any:
    """Restate DOLFINx's DirichletBC."""
    part, values = nodes_and_values(domain, condition, "boundary")
    nodes, shapes = domain.nodes, domain.cells.element.on_pieces
    spanned = ~(~part.nodes @ shapes.T)
    if domain.cells.degree == 1:
        # Between nodes of a wall, what fixed nodes span may cut across a corner.
        spanned &= (nodes.on_cells(nodes.sum_at(nodes.of_facets(part.facets))) == 0) @ shapes.T
    spanned[:, -part.facets.shape[1] :] |= part.facets
    return Dirichlet(_new_group(domain, "points", spanned), values)


def _facets(domain: GroupedMesh, region: Any, s: float) -> Any:
    if isinstance(region, np.ndarray) and region.dtype.kind in "iub":
        return _new_group(domain, "facets", select_part(domain, region, "where", s).facets)
    if isinstance(region, list | tuple):
        return [_facets(domain, each, s) for each in region]
    # A formula for a curved wall need not hold on the chords, where new nodes will lie.
    return [region, _new_group(domain, "facets", facets_wholly_in(domain, region, "where", s))]
