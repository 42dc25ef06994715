"""Refines a mesh until its error is predicted to have fallen to a goal."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import anywhere, largest, total
from fracopt.drivers.accuracy.anisotropy import with_metric
from fracopt.drivers.accuracy.degree_choice import order_of
from fracopt.drivers.accuracy.reference_mesh import cross_points_of
from fracopt.drivers.model import Model
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.balance import balanced
from fracopt.mesh.refinement.bisection import Bisection, divisible
from fracopt.mesh.refinement.cross_points import closing_in
from fracopt.mesh.refinement.grading import DISTANCE, graded_edges, grading_power, without_bridges
from fracopt.mesh.refinement.metric import METRIC
from fracopt.mesh.refinement.ridges import at_ridges

_PREDICTED = "predicted_squares"
_ROUNDS_PER_DIMENSION = 4
_CUTS_AT_CROSS_POINTS = 2
# In a diffusion's metric, a marked cell loses each edge above this share of its longest.
_LONG = 0.55
# There a few flat cells can take most of the blame, so at least this share of the cells is marked.
_FEWEST = 0.05


def refined_towards(
    model: Model, domain: GroupedMesh, squares: Floats, goal: float, most_nodes: float
) -> GroupedMesh:
    """Bisect the cells with the largest squared errors, over and over, within `most_nodes`."""
    comm, dimension, degree = domain.comm, domain.cells.dimension, domain.cells.degree
    order = order_of(degree, model.control)
    power = grading_power(model.s, order - 1)
    # What is left in each half of a bisected cell, if the solution is smooth there.
    left = 2.0 ** -(1 + 2 * order / dimension)
    at_ridge = max(left, 2.0 ** -(1 + 4 * min(model.s, 0.5) / dimension))

    def meets_goal(largest_square: float) -> bool:
        left_over = np.maximum(squares / largest_square, 1) ** (
            -2 * order / (dimension + 2 * order)
        )
        return total(comm, squares * left_over) < goal**2

    # The errors are evenly spread at the goal if no cell has much more than this.
    even = _threshold(domain, squares, meets_goal)
    domain = with_metric(model, domain)
    domain.cargo[_PREDICTED] = squares[:, None]
    domain = _closed_in(model, domain, squares > 2 * even, most_nodes)
    if (
        (power > 1 or order > 2)
        and DISTANCE in domain.cargo
        and (cut := without_bridges(domain)).nodes.global_count <= most_nodes
    ):
        domain = cut
    for round_ in range(_ROUNDS_PER_DIMENSION * dimension):
        squares = domain.cargo[_PREDICTED][:, 0]
        excess = total(comm, squares) - goal**2
        if excess <= 0:
            break
        squares = squares * divisible(domain.cells)
        least = min(2 * even, largest(comm, squares)) if round_ == 0 else 2 * even
        enough = excess / (1 - 2 * left)
        if round_ == 0 and METRIC in domain.cargo:
            least = min(least, worst := _among_worst(domain, squares))
            enough = max(enough, total(comm, squares[squares >= worst]))
        bisection = _bisection(domain, squares, least, enough, power, most_nodes)
        if bisection is None:
            break
        shares = np.where(at_ridges(bisection.fine), at_ridge, left) if order > 2 else left
        bisection.fine.cargo[_PREDICTED] *= (shares**bisection.generations)[:, None]
        domain = balanced(bisection.fine)
    del domain.cargo[_PREDICTED]
    domain.cargo.pop(METRIC, None)
    return domain


def _closed_in(
    model: Model, domain: GroupedMesh, too_large: Mask, most_nodes: float
) -> GroupedMesh:
    """Bisection alone would take dozens of solves to reach the scale that a cross point needs."""
    nodes = domain.vertices
    corners = cross_points_of(model, domain)
    corners &= nodes.on_cells(nodes.sum_at(nodes.of_cells[too_large])) > 0
    if not anywhere(domain.comm, corners):
        return domain
    fine = closing_in(domain, corners, _CUTS_AT_CROSS_POINTS)[-1].fine
    return fine if fine.nodes.global_count <= most_nodes else domain


def _bisection(
    domain: GroupedMesh, squares: Floats, least: float, enough: float, power: float, most: float
) -> Bisection | None:
    """Bisect the worst cells above `least`, whose squares sum to `enough`, or as many as fit."""
    comm, room = domain.comm, most - domain.nodes.global_count
    edges = graded_edges(domain, power)
    for allowed in (room, room / 4, room / 16):

        def suffices(threshold: float, allowed: float = allowed) -> bool:
            above = squares >= threshold
            return total(comm, squares[above]) >= enough or total(comm, above) >= allowed

        marked = (squares >= max(least, _threshold(domain, squares, suffices))) & (squares > 0)
        if allowed < 1 or not anywhere(comm, marked):
            break
        if METRIC in domain.cargo:
            # One cut leaves a needle's other long edge, and so its error.
            is_long = edges.lengths > _LONG * edges.lengths.max(axis=1, keepdims=True)
            marked = marked[:, None] & is_long
        bisection = Bisection(domain, marked, edges)
        if bisection.fine.nodes.global_count <= most:
            return bisection
    return None


def _among_worst(domain: GroupedMesh, squares: Floats) -> float:
    count = _FEWEST * domain.cells.global_count
    return _threshold(domain, squares, lambda least: total(domain.comm, squares >= least) >= count)


def _threshold(domain: GroupedMesh, squares: Floats, holds: Callable[[float], bool]) -> float:
    """Return about the largest value for which something holds that does for all lower ones."""
    threshold = largest(domain.comm, squares) * 2.0**-64
    for halving in range(16):
        if threshold and holds(higher := threshold * 2 ** (32 / 2**halving)):
            threshold = higher
    return threshold
