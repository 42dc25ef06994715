"""The convergence rates that theory predicts, and the check of its assumptions.

The check is a sufficient one: what cannot be shown to hold counts as failed.
"""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fracopt.base.checks import is_number
from fracopt.base.formula import Formula, find_variables, names_in
from fracopt.base.parallel import anywhere, largest, unwarned
from fracopt.drivers.model import Model
from fracopt.fem.fields.field import Field
from fracopt.fem.fields.visit import entries
from fracopt.fem.walls.boundary import Boundary
from fracopt.mesh.corners import has_reentrant_corner
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.polynomials import lagrange

# Sobolev orders of data. Data that does not vanish on a Dirichlet boundary counts as a jump there.
_SMOOTH, _KINK, _JUMP, _UNKNOWN = math.inf, 1.5, 0.5, -math.inf
_FUNCTION_ORDERS = {
    **dict.fromkeys(("sin", "cos", "sinh", "cosh", "tanh", "exp", "erf", "atan"), _SMOOTH),
    **dict.fromkeys(("abs", "min", "max", "clip", "hypot"), _KINK),
    **dict.fromkeys(("where", "sign", "floor", "ceil", "atan2"), _JUMP),
}
# The sign of the values that a bound must not have where the control is to vanish.
_BOUND_SIGNS = {"lower": 1, "upper": -1}


def predict_rates(model: Model, degree: int) -> dict[str, float]:
    """Return each error's rate: the paper's for degree 1, and else that of a smooth solution."""
    s, control = model.s, model.control
    is_p0 = control is not None and control.has_cell_values
    l2 = min(2.0, _KINK + 2 * s)
    if degree > 1:
        l2 = min(2.0, 1 + 2 * s) if is_p0 else 2.0 if model.time else degree + 1.0
    rates = {"state_l2": l2, "state_h1": l2 - 1}
    if s <= 1:
        rates["state_hs"] = l2 - s
    if control:
        rates["control_l2"] = 1.0 if is_p0 or model.time else l2
    if control and not control.actuators and not model.time:
        rates["postprocessed_l2"] = l2
    return rates


def find_failed_assumptions(
    model: Model, domain: GroupedMesh, exact: Mapping[str, Any]
) -> list[str]:
    """Return why `predict_rates` does not apply, or an empty list. Collective."""
    with unwarned():  # the study's first solve gives the same warnings
        boundary = model.equation_on(domain).discretization.boundary
    control, causes = model.control, []
    if domain.cells.degree > 1 and _get_order(exact.get("state")) < _SMOOTH:
        causes.append("above degree 1, exact.state must show that the solution is smooth")
    if model.sensors and (control or model.prior):
        causes.append("the sensors act as point sources")
    if control and control.bounds_state:
        causes.append("bounds on the state make the adjoint singular")
    if model.time and model.time.order < 1:
        causes.append("with time.order < 1 the solution is not smooth at t = 0")
    if _has_vanishing_diffusion(model, domain):
        causes.append("diffusion vanishes at a vertex")
    causes += _check_boundary(model, domain, boundary)
    causes += _check_data(model, domain, boundary)
    return list(dict.fromkeys(causes))


def _has_vanishing_diffusion(model: Model, domain: GroupedMesh) -> bool:
    diffusion = model.coefficients.diffusion
    if not isinstance(diffusion, str) or _get_order(diffusion) < _KINK:  # it may have a pole
        return False
    cells = domain.cells
    values = Field(domain, diffusion, "diffusion", model.s).values(cells.owned, cells.corners)
    return anywhere(domain.comm, values <= 1e-12 * largest(domain.comm, values))


def _check_boundary(model: Model, domain: GroupedMesh, boundary: Boundary) -> Iterator[str]:
    if boundary.inflows and model.s != 1:
        yield "inflow is a source on the boundary"
    if any(field.uses_t for field in boundary.fields):
        yield "the boundary data depends on t"
    if domain.cells.dimension == 1:
        return
    comm, nodes, dirichlet_facets = domain.comm, domain.nodes, boundary.walls
    if has_reentrant_corner(domain):
        yield "the domain has a re-entrant corner"
    is_on_dirichlet_boundary = nodes.sum_at(nodes.of_facets(dirichlet_facets & domain.boundary)) > 0
    if anywhere(
        comm,
        (dirichlet_facets & ~domain.boundary).any()
        or (boundary.fixed & ~is_on_dirichlet_boundary).any(),
    ):
        yield "a Dirichlet condition holds at a point or within the domain"
    elif anywhere(comm, dirichlet_facets) and anywhere(comm, domain.boundary & ~dirichlet_facets):
        yield "the boundary conditions are mixed"
    elif any(
        value.constant != 0 and anywhere(comm, dirichlet_facets & ~part.facets)
        for part, value, _ in boundary.held
    ):
        yield "the Dirichlet value may jump between parts of the boundary"


def _check_data(model: Model, domain: GroupedMesh, boundary: Boundary) -> Iterator[str]:
    # The state is smoother than its source by 2s, and the rate of degree 1 is at most 2.
    min_source_order = min(_KINK, 2 - 2 * model.s)
    is_jump_allowed = min_source_order <= _JUMP
    for value, entry in entries(model):
        key, kind = entry.key, entry.role.kind
        is_coefficient = entry.path[0] == "coefficients"
        if key in ("where", "guess") or (
            kind == "cells" and isinstance(value, str) and value == "all"
        ):
            continue
        order = _JUMP if kind == "cells" else _get_order(value)
        uses_t = isinstance(value, str) and "t" in names_in(value)
        name = "nonlinear" if "nonlinear" in entry.path else key
        if order < (_JUMP if is_jump_allowed and not (is_coefficient or uses_t) else _KINK):
            yield f"{name} " + ("may jump" if order == _JUMP else "is not known to be smooth")
        elif is_jump_allowed or (is_coefficient and name != "nonlinear"):
            continue
        elif domain.seams and isinstance(value, str) and names_in(value) & {"x", "y", "z"}:
            yield f"{name} may jump across the periodic boundary"
        elif is_coefficient:
            if anywhere(domain.comm, boundary.walls):
                yield "nonlinear may not vanish on the Dirichlet boundary"
        elif not _is_zero_on_boundary(model, domain, boundary, value, key):
            yield f"{name} causes a layer at the Dirichlet boundary"
    has_values = anywhere(domain.comm, boundary.values)
    if has_values and (model.control or model.time) and not is_jump_allowed:
        yield "the Dirichlet value may cause a layer at the boundary"


def _is_zero_on_boundary(
    model: Model, domain: GroupedMesh, boundary: Boundary, value: Any, key: str
) -> bool:
    """Whether a field is 0 on the Dirichlet boundary, or a bound admits 0 there."""
    if is_number(value) and math.isinf(value):
        return True
    cells, element = domain.cells, lagrange(domain.cells.name, 3)
    field = Field(domain, value, key, model.s, timed=bool(model.time))
    cell_indices, facet_indices = np.nonzero(boundary.walls)
    for t in np.array([0.31, 0.73, 1]) * model.time.end if model.time and field.uses_t else [0]:
        values = field.at(t).values(cells.owned, element.points)
        boundary_values = values[cell_indices[:, None], element.facets[facet_indices]]
        excess = (
            _BOUND_SIGNS[key] * boundary_values if key in _BOUND_SIGNS else np.abs(boundary_values)
        )
        if largest(domain.comm, excess) > 1e-9 * largest(domain.comm, np.abs(values)):
            return False
    return True


def _get_order(value: Any) -> float:
    """Return a lower bound of a field's Sobolev order. Only numbers and formulas have one."""
    if isinstance(value, str):
        return _get_tree_order(Formula(value, "", names_in(value)).tree)
    return _SMOOTH if is_number(value) else _UNKNOWN


def _get_tree_order(node: ast.AST) -> float:
    if _is_constant(node):
        return _SMOOTH
    match node:
        case ast.Call(func=ast.Name(id=name)):
            order = _FUNCTION_ORDERS.get(name, _UNKNOWN)
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            order = _JUMP
        case ast.BinOp(op=ast.Div(), right=divisor):
            order = _SMOOTH if _is_constant(divisor) else _UNKNOWN
        case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
            is_integer = re.fullmatch(r"\d+(\.0)?", ast.unparse(exponent))
            order = _SMOOTH if is_integer or _is_constant(base) else _UNKNOWN
        case _:
            order = _SMOOTH
    return min(order, *map(_get_tree_order, ast.iter_child_nodes(node)))


def _is_constant(node: ast.AST) -> bool:
    return not find_variables(node)
