"""Warnings where the boundary or the coefficients make the prior differ from its range and sd."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere
from fracopt.equations.prior import Prior
from fracopt.equations.stationary import StationaryEquation
from fracopt.inference.evidence import Evidence

# Within this share of the range, a wall changes the variance by more than about an eighth.
_NEAR_A_WALL = 0.5
_OTHER_SD = 1.25


def prior_warnings(
    equation: StationaryEquation, prior: Prior, evidence: Evidence, variances: Floats
) -> Iterator[str]:
    """`variances` are the prior's, at the sensors' places. Collective."""
    actual = float(np.median(variances)) ** 0.5
    if warning := _near_walls(equation, prior, evidence):
        yield warning
    elif prior.sd and not 1 / _OTHER_SD < actual / prior.sd < _OTHER_SD:
        yield (
            f"At the sensors the prior's standard deviation is about {actual:.3g}, and not sd = "
            f"{prior.sd:.3g}. The range and sd hold where the diffusion is 1, on a flat mesh of "
            "small cells, and away from walls."
        )


def _near_walls(equation: StationaryEquation, prior: Prior, evidence: Evidence) -> str | None:
    domain, comm = equation.domain, equation.comm
    if prior.range is None or not anywhere(comm, domain.boundary):
        return None
    nodes, cells = domain.nodes, domain.cells
    places = cells.points(cells.owned, cells.element.points)
    x = np.column_stack([nodes.mean_at(nodes.of_cells, axis) for axis in places])
    on_wall = nodes.sum_at(nodes.of_facets(domain.boundary)) > 0
    sensors = evidence.read(x)
    gaps = KDTree(np.vstack(comm.allgather(x[on_wall]))).query(sensors)[0]
    if not (is_near := gaps < _NEAR_A_WALL * prior.range).any():
        return None
    return (
        f"{is_near.sum():,} of the {len(gaps):,} readings lie within half the range "
        f"({prior.range:.3g}) of a wall, which distorts the range and the variance there. Unless "
        "the wall is real, let the mesh go on for one range beyond them, as mesh.margin does."
    )
