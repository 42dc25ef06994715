"""Gaussian white noise, projected onto the polynomials of each cell."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fracopt.base import checks
from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import Cells
from fracopt.mesh.nodes import Nodes

# Coordinates are told apart to this share of the mesh, far above their rounding.
_RESOLUTION = 2.0**-30


@dataclass(frozen=True)
class WhiteNoise:
    """Gaussian white noise of unit intensity, as a source.

    With a reaction, its state is a Whittle-Matérn field.

    Args:
        seed: 0 or more. On one mesh it gives the same field, whatever the number of ranks.
    """

    seed: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", checks.whole("The seed of white noise", self.seed, 0))


def noise_on_cells(
    noise: WhiteNoise, cells: Cells, chosen: Indices, box: tuple[Floats, Floats]
) -> Floats:
    """Return values whose loads have each cell's mass matrix for their covariance."""
    normal = _cell_normals(noise, cells, chosen, box)

    # The symmetric root does not depend on the order of the nodes.
    basis, volumes = cells.basis(cells.rule[0]), cells.volumes[chosen, None]
    shares = cells.rule[1][None] / cells.rule[1].sum()
    if not cells.affine:
        shares = cells.weights(chosen, cells.rule) / volumes
    values, vectors = np.linalg.eigh(basis.T * shares[:, None] @ basis)
    roots = vectors * values[:, None] ** -0.5 @ vectors.swapaxes(1, 2)
    return (roots @ normal[:, :, None])[:, :, 0] / np.sqrt(volumes)


def node_normals(noise: WhiteNoise, nodes: Nodes) -> Floats:
    """Return an independent standard normal number for each own node. Collective."""
    normals = _cell_normals(noise, nodes.cells, nodes.cells.owned, nodes.cells.box)
    return (
        nodes.sum_at(nodes.of_cells, normals) / np.maximum(nodes.sum_at(nodes.of_cells), 1) ** 0.5
    )


def _cell_normals(
    noise: WhiteNoise, cells: Cells, chosen: Indices, box: tuple[Floats, Floats]
) -> Floats:
    """They are hashes of where the cell and its node are, which no partition changes."""
    x = cells.points(chosen, cells.element.points)
    places = (x - box[0][:, None, None]) / np.max(box[1] - box[0])
    keys = np.full(places.shape[1:], noise.seed % 2**64, np.uint64)
    for axis in np.floor(places / _RESOLUTION + 0.2718).astype(np.int64).astype(np.uint64):
        keys = _mixed(_mixed(keys) ^ axis)
    keys = _mixed(keys ^ _mixed(keys.sum(axis=1, keepdims=True, dtype=np.uint64)))
    return ndtri(((keys >> np.uint64(12)) + 0.5) / 2**52)


def _mixed(keys: Indices) -> Indices:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys ^ keys >> np.uint64(31)
