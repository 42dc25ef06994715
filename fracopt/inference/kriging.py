"""The readings as a Gaussian vector: their likelihood, the trend, and leaving each one out.

All of it is dense, and whole on every rank.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from fracopt.base.arrays import Floats, Indices, digest

# A reading that has lost all but this share of its precision to the trend determines a coefficient.
_USED_UP = 1e-9


@dataclass(frozen=True)
class Batch:
    """Replicates that were read at the same places with the same noise, and so share a matrix.

    Attributes:
        replicates: Their numbers.
        readings: A column of the readings' numbers for each.
    """

    replicates: list[int]
    readings: Indices


def batches_of(replicates: Indices, places: Indices, properties: Floats) -> list[Batch]:
    """The arguments have a row for each reading. Replicate 0 is the first of the first.

    `properties` are the noise and the covariates, which must be equal within a batch.
    """
    alike: dict[bytes, list[int]] = {}
    members = [np.flatnonzero(replicates == each) for each in range(replicates.max() + 1)]
    for replicate, own in enumerate(members):
        alike.setdefault(digest(places[own]) + digest(properties[own]), []).append(replicate)
    return [Batch(each, np.column_stack([members[r] for r in each])) for each in alike.values()]


@dataclass(frozen=True)
class Moments:
    """What the model says of the readings.

    Attributes:
        covariance: The state's, between the distinct places.
        places: Each reading's place.
        sigma, known: Each reading's noise, and its value for the known part of the source.
        trend: A row for each reading, and a column for each of the trend's fields.
    """

    covariance: Floats
    places: Indices
    sigma: Floats
    known: Floats
    trend: Floats

    def matrix(self, batch: Batch) -> Floats:
        """Return the covariance V of one replicate's readings, noise included."""
        own = batch.readings[:, 0]
        places = self.places[own]
        is_whole = np.array_equal(places, np.arange(len(self.covariance)))
        matrix = self.covariance.copy() if is_whole else self.covariance[np.ix_(places, places)]
        matrix.flat[:: len(own) + 1] += self.sigma[own] ** 2
        return matrix


class Whitening:
    """The inverse of V's Cholesky factor, which makes a replicate's readings independent.

    Raises:
        LinAlgError: If V is not positive definite, to rounding.
    """

    def __init__(self, matrix: Floats) -> None:
        """It takes over the matrix's memory."""
        factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(factor.diagonal()).all():
            raise np.linalg.LinAlgError("The readings' covariance is not positive definite.")
        self.log_determinant = 2 * float(np.log(factor.diagonal()).sum())
        self.matrix: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]

    def __call__(self, columns: Floats) -> Floats:
        return blas.dtrmm(1.0, self.matrix, columns, lower=True)

    def back(self, columns: Floats) -> Floats:
        """Apply the transpose. After the whitening itself, that gives V⁻¹."""
        return blas.dtrmm(1.0, self.matrix, columns, lower=True, trans_a=True)

    def solve(self, columns: Floats) -> Floats:
        """Apply the inverse, which gives standard normal `columns` the covariance V."""
        return blas.dtrsm(1.0, self.matrix, columns, lower=True)

    @cached_property
    def precisions(self) -> Floats:
        """The diagonal of V⁻¹."""
        return np.einsum("ij,ij->j", self.matrix, self.matrix)

    def inverse(self) -> Floats:
        lower = lapack.dlauum(self.matrix, lower=True)[0]
        return lower + np.tril(lower, -1).T


class Kriging:
    """Generalised least squares for the trend, whose coefficients all replicates share.

    Attributes:
        coefficients: The best ones.
        spread: Times standard normal numbers, it gives their errors.
        weights: V⁻¹ times the residuals. They are the point loads of the posterior mean.
        trend_weights: Likewise, V⁻¹ times the trend's fields, times `spread`.
        least_share: The least variance of a reading given the others, over the largest at all.
    """

    def __init__(self, moments: Moments, values: Floats, batches: Sequence[Batch]) -> None:
        self.batches = batches
        self.whitenings = [Whitening(moments.matrix(each)) for each in batches]
        largest = moments.covariance.diagonal().max() + moments.sigma.max() ** 2
        self.least_share = 1 / (largest * max(each.precisions.max() for each in self.whitenings))

        self.basis, triangle = np.linalg.qr(self.whitened(moments.trend))
        self.spread = (
            solve_triangular(triangle, np.eye(len(triangle))) if triangle.size else triangle
        )
        self.coefficients = np.zeros(len(triangle))
        for _ in range(2):  # again, since values may have an offset far above their spread
            rest = values - moments.known - moments.trend @ self.coefficients
            white = self.whitened(rest[:, None])[:, 0]
            self.coefficients = self.coefficients + self.spread @ (self.basis.T @ white)
        white = self.beside_trend(white)
        self.weights = self.unwhitened(white[:, None])[:, 0]
        self.trend_weights = self.unwhitened(self.basis)
        pairs = zip(batches, self.whitenings, strict=True)
        volume = sum(len(batch.replicates) * each.log_determinant for batch, each in pairs)
        self.log_likelihood = -0.5 * float(
            len(values) * math.log(2 * math.pi) + volume + white @ white
        )

    @property
    def standard_errors(self) -> Floats:
        return np.linalg.norm(self.spread, axis=1)

    def whitened(self, columns: Floats) -> Floats:
        """`columns` have a row for each reading."""
        return self._by_batch(columns, back=False)

    def unwhitened(self, columns: Floats) -> Floats:
        return self._by_batch(columns, back=True)

    def beside_trend(self, white: Floats) -> Floats:
        return white - self.basis @ (self.basis.T @ white)

    def left_out(self) -> tuple[Floats, Floats]:
        """Return how far each reading is from its prediction by the others, and the sd of that.

        The trend is estimated anew (Dubrule, 1983). A reading that it cannot do without gets NaN.
        """
        precisions = np.empty(len(self.weights))
        for batch, whitening in zip(self.batches, self.whitenings, strict=True):
            precisions[batch.readings] = whitening.precisions[:, None]
        rest = precisions - (self.trend_weights**2).sum(axis=1)
        rest[rest < _USED_UP * precisions] = np.nan
        return self.weights / rest, rest**-0.5

    def _by_batch(self, columns: Floats, back: bool) -> Floats:
        found = np.empty(columns.shape)
        for batch, whitening in zip(self.batches, self.whitenings, strict=True):
            if (own := columns[batch.readings]).size:
                change = whitening.back if back else whitening
                found[batch.readings] = change(own.reshape(len(own), -1)).reshape(own.shape)
        return found
