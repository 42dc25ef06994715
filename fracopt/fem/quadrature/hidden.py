"""Measures what linear functions miss of a field's edges and peaks, on simplices."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.base.parallel import total
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import create_cell_rule
from fracopt.fem.quadrature.integrals import Integrator
from fracopt.fem.quadrature.subdivision import compute_moments_and_square
from fracopt.mesh.cells import Cells
from fracopt.mesh.nodes import Nodes

# They miss about 0.3 of the variance in a cell on a long edge, and nearly all around a speck.
_SPECK = 0.7
# An edge that runs through fewer cells than this, by dimension, is that of a small feature.
_FEW_CELLS = {1: 0, 2: 12, 3: 60}


@dataclass
class Hidden:
    """Squared L² norms in each own cell, and whether they are mostly of small features."""

    squares: Floats
    is_small: bool


def measure_source(nodes: Nodes, field: Field) -> Hidden:
    """For any kind of field. Collective."""
    if field.constant is not None:
        return Hidden(np.zeros(len(nodes.cells.owned)), False)
    integrals = Integrator(nodes)(field)
    rough = integrals.rough
    return _measure(nodes.cells, rough, integrals.moments[rough], integrals.squares)


def measure_formula(field: Field, selected: Indices) -> Hidden:
    """Only the features of a formula in the `selected` cells count. Collective."""
    rule = create_cell_rule([field], selected, snap=True)
    sums = rule.integrate(compute_moments_and_square, (field.cells.element.size + 1,))
    return _measure(field.cells, rule.cells, sums[:, :-1], sums[:, -1])


def _measure(cells: Cells, rough: Indices, moments: Floats, field_squares: Floats) -> Hidden:
    comm, size, volumes = cells.comm, cells.dimension + 1, cells.volumes[rough]
    squares = np.zeros(len(cells.owned))
    of_mean = moments.sum(axis=1) ** 2 / volumes
    # The squared norm of the projection, by the inverse of a simplex's mass matrix.
    of_linear = size * ((size + 1) * (moments**2).sum(axis=1) / volumes - of_mean)
    missed = field_squares - of_linear
    missed[missed < 1e-6 * field_squares] = 0
    squares[rough] = missed
    shares = missed / (total(comm, missed) or 1)
    in_specks = total(comm, shares[missed > _SPECK * (field_squares - of_mean)])
    is_local = total(comm, shares**2) * _FEW_CELLS[cells.dimension] > 1
    return Hidden(squares, in_specks > 0.5 or is_local)
