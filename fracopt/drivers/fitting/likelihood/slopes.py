"""The likelihood's gradient and curvature, from differences of the readings' mean and covariance.

Those are smooth and well scaled, which the likelihood itself is not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.inference.kriging import Kriging, Moments


@dataclass(frozen=True)
class Slope:
    """The derivative, in one unknown, of each batch's covariance and of each reading's mean."""

    covariances: list[Floats]
    mean: Floats

    @classmethod
    def between(cls, here: Moments, there: Moments, kriging: Kriging, step: float) -> Slope:
        matrices = [there.matrix(each) for each in kriging.batches]
        for batch, matrix in zip(kriging.batches, matrices, strict=True):
            matrix -= here.matrix(batch)
            matrix /= step
        change = there.known - here.known + (there.trend - here.trend) @ kriging.coefficients
        return cls(matrices, change / step)

    def times_weights(self, kriging: Kriging) -> Floats:
        found = np.empty(len(self.mean))
        for batch, matrix in zip(kriging.batches, self.covariances, strict=True):
            found[batch.readings] = matrix @ kriging.weights[batch.readings]
        return found

    def effect(self, kriging: Kriging) -> Floats:
        """Return a vector whose products with others of its kind are the average information.

        That is the mean of the observed and the expected one (Gilmour, Thompson and Cullis, 1995).
        """
        columns = np.column_stack([self.times_weights(kriging) / 2**0.5, self.mean])
        return kriging.beside_trend(kriging.whitened(columns)).ravel()


def gradient(kriging: Kriging, slopes: Sequence[Slope]) -> Floats:
    found = np.array([(s.times_weights(kriging) / 2 + s.mean) @ kriging.weights for s in slopes])
    for number, (batch, whitening) in enumerate(
        zip(kriging.batches, kriging.whitenings, strict=True)
    ):
        inverse = whitening.inverse()
        traces = [np.einsum("ij,ij", inverse, each.covariances[number]) for each in slopes]
        found -= len(batch.replicates) / 2 * np.array(traces)
    return found


def expected_information(kriging: Kriging, slopes: Sequence[Slope]) -> Floats:
    """Return Fisher's, with the trend's coefficients left free."""
    means = np.column_stack([each.mean for each in slopes])
    white = kriging.beside_trend(kriging.whitened(means))
    found = white.T @ white
    for number, (batch, whitening) in enumerate(
        zip(kriging.batches, kriging.whitenings, strict=True)
    ):
        rows = np.array([whitening(whitening(s.covariances[number]).T).ravel("K") for s in slopes])
        found += len(batch.replicates) / 2 * rows @ rows.T
    return found
