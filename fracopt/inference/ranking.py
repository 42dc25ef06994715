"""Where to measure next: the probes at which readings would remove the most variance, in turn."""

from typing import Any, NamedTuple

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.parallel import Comm
from fracopt.base.progress import track
from fracopt.inference.posterior import COLUMNS, Posterior


class Pick(NamedTuple):
    """A probe's place, and the integrated variance that it removes after the picks before it."""

    place: int
    gain: float


def ranked(
    comm: Comm,
    posterior: Posterior,
    is_open: Mask,
    areas: Floats,
    noise: float,
    count: int,
) -> list[Pick]:
    """Pick among the probes that are open. `areas` are the nodes' weights in the integral.

    A reading whose covariance with the state is c removes ∫c²/(its variance + `noise`²). Each pick
    changes that by a matrix of rank one, so only the first needs the fields of all probes.
    """
    outputs, node_count = posterior.outputs, len(areas)
    areas = np.pad(areas, (0, len(is_open)))[:, None]

    def select_probes(indices: Any) -> Floats:
        return np.equal.outer(np.arange(len(areas)) - node_count, indices).astype(float)

    squares, variances = np.zeros((2, len(is_open)))
    candidates, is_open = np.flatnonzero(is_open), is_open.copy()
    for first in track(range(0, len(candidates), COLUMNS), "probes"):
        block = candidates[first : first + COLUMNS]
        fields = posterior.times(select_probes(block))
        squares[block] = comm.allreduce((areas * fields**2).sum(axis=0))
        variances[block] = fields[node_count + block].diagonal()

    removed, picks = np.zeros((len(areas), 0)), []

    def times(weights: Floats) -> Floats:
        return posterior.times(weights) - removed @ outputs.contract(removed, weights)

    for _ in range(min(count, len(candidates))):
        gains = np.where(is_open, squares / (np.maximum(variances, 0) + noise**2), -np.inf)
        # Of equal gains, as on a symmetric site, rounding must not choose.
        best = comm.bcast(int(np.argmax(gains >= gains.max() - 1e-7 * abs(gains.max()))))
        picks.append(Pick(best, max(float(gains[best]), 0.0)))
        field = times(select_probes([best])) / (max(variances[best], 0) + noise**2) ** 0.5
        at_probes, overlaps = np.hstack([field, times(areas * field)])[node_count:].T
        squares += at_probes * (at_probes * gains[best] - 2 * overlaps)
        variances -= at_probes**2
        removed, is_open[best] = np.hstack([removed, field]), False
    return picks
