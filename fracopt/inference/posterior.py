"""The state given the readings: its mean, its variance, and draws from it."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.machine import interruption
from fracopt.base.parallel import anywhere
from fracopt.base.progress import track
from fracopt.equations.prior import Prior
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.noise import WhiteNoise, node_normals
from fracopt.inference.covariance import Covariance
from fracopt.inference.evidence import Evidence, Weighed
from fracopt.inference.kriging import Whitening
from fracopt.inference.outputs import Outputs

COLUMNS = 16  # of a block of fields
# A variance that is the difference of two larger ones is kept if it has this relative error.
_EXACT_ENOUGH = 0.01
_FOR_SAMPLES, _FOR_VARIANCES = 0, 1
_JITTER = 1e-12


class PriorDraws:
    """States of the noise alone. They do not depend on the number of ranks."""

    def __init__(self, equation: StationaryEquation, intensity: float) -> None:
        self._equation, self._size = equation, intensity**0.5

    def __call__(self, seed: int) -> Floats:
        equation, noise = self._equation, WhiteNoise(seed)
        discretization = equation.discretization
        if discretization.pencil.consistent is None:
            load = discretization.lumped**0.5 * node_normals(noise, equation.domain.nodes)
        else:
            load = equation.source_load(noise)
        return equation.apply(self._size * load)


class Posterior:
    """Of the replicates of one batch, which differ in their means alone. It is collective.

    Its arrays have a row for each of the `outputs`.

    Attributes:
        replicates: Their numbers.
        trend_errors: Fields that, times standard normal numbers, give what the trend's error adds.
    """

    def __init__(self, evidence: Evidence, weighed: Weighed, outputs: Outputs, number: int) -> None:
        self._comm, self._kriging, self.outputs = evidence.comm, weighed.kriging, outputs
        self._covariance: Covariance = weighed.covariance
        self._batch, self._whitening = evidence.batches[number], self._kriging.whitenings[number]
        first = self._batch.readings[:, 0]
        self._locations = evidence.places[first]
        self._sensors: sparse.csr_array = evidence.matrix[self._locations]
        self._subgrid: sparse.csr_array = outputs.sensor_covariance[:, self._locations]
        self._sigma, self.replicates = weighed.moments.sigma[first], self._batch.replicates
        explained = self._spread(self._kriging.trend_weights[first])
        self.trend_errors = outputs.trend @ self._kriging.spread - explained

    def loads(self) -> Floats:
        """Return for each replicate the load that the covariance turns into its mean."""
        return self._sensors.T @ self._kriging.weights[self._batch.readings]

    def means(self) -> Floats:
        """Return a column for each replicate, without the known part."""
        trend = self.outputs.trend @ self._kriging.coefficients
        return trend[:, None] + self._spread(self._kriging.weights[self._batch.readings])

    def times(self, weights: Floats) -> Floats:
        """Apply the posterior covariance, without the subgrid covariance between two nodes."""
        outputs = self.outputs
        fields = self._covariance.times(outputs.compute_loads(weights))
        prior = outputs.extend(fields) + outputs.apply_probe_covariance(weights)
        at_sensors = self._read(fields) + outputs.contract(self._subgrid, weights)
        by_trend = self.trend_errors @ outputs.contract(self.trend_errors, weights)
        return prior - self._explained(at_sensors) + by_trend

    def samples(self, draw: PriorDraws, prior: Prior) -> Floats:
        """Return deviations from the mean, at the nodes."""
        nodes = self.outputs.nodes
        samples = np.empty((nodes.count, prior.samples))
        for number in track(range(prior.samples), "samples"):
            random = np.random.default_rng([prior.seed, _FOR_SAMPLES, number])
            errors = self._errors(draw, random, 1)[:, 0]
            errors += self.trend_errors @ random.standard_normal(self.trend_errors.shape[1])
            normals = node_normals(WhiteNoise(int(random.integers(2**52))), nodes)
            remainder = self._subgrid_remainder[: nodes.count] ** 0.5 * normals
            samples[:, number] = errors[: nodes.count] + remainder
        return samples

    def variances(
        self, before: Floats | None, draw: PriorDraws, prior: Prior
    ) -> tuple[Floats, float]:
        """Return the variances, and the relative standard error of their square roots.

        They are exact where the finite element field's prior variances, `before`, are given, and
        the subtraction does not cancel. Elsewhere they are sampled.
        """
        variances, is_lost = np.zeros(len(self.trend_errors)), np.array(True)
        if before is not None:
            before = before + self.outputs.subgrid_variances
            variances = before - self._explained_variances()
            fractions = np.divide(variances, before, np.ones(len(before)), where=before != 0)
            is_lost = fractions < _least_share(self._covariance)
        sampling_error = 0.0
        if anywhere(self._comm, is_lost):
            variances = np.where(is_lost, self._sampled_variances(draw, prior), variances)
            sampling_error = (2 * prior.draws) ** -0.5
        return variances + _sum_squares(self.trend_errors), sampling_error

    def _explained_variances(self) -> Floats:
        rows, variances = self._whitening.matrix, np.zeros(len(self.trend_errors))
        for first in track(range(0, len(rows), COLUMNS), "variances"):
            interruption.check(self._comm)
            variances += _sum_squares(self._spread(rows[first : first + COLUMNS].T))
        return variances

    def _sampled_variances(self, draw: PriorDraws, prior: Prior) -> Floats:
        random = np.random.default_rng([prior.seed, _FOR_VARIANCES])
        squares = np.zeros(len(self.trend_errors))
        for first in track(range(0, prior.draws, COLUMNS), "draws"):
            squares += _sum_squares(self._errors(draw, random, min(COLUMNS, prior.draws - first)))
        return squares / prior.draws + self._subgrid_remainder

    def _errors(self, draw: PriorDraws, random: np.random.Generator, count: int) -> Floats:
        """Return what noisy readings of drawn states leave unknown of them (Matheron's rule).

        They lack the `_subgrid_remainder`, which is independent of the readings.
        """
        states = np.column_stack([draw(int(seed)) for seed in random.integers(2**52, size=count)])
        normals, whitening = random.standard_normal((len(self._sigma), count)), self._noise
        noise, subgrid = whitening.solve(normals), self._subgrid @ whitening.back(normals)
        return self.outputs.extend(states) + subgrid - self._explained(self._read(states) + noise)

    @cached_property
    def _noise(self) -> Whitening:
        """The whitening of the readings' noise plus their subgrid component."""
        matrix = self.outputs.between_sensors[self._locations][:, self._locations].toarray()
        # Without a floor, rounding would make the matrix of close and exact sensors indefinite.
        matrix.flat[:: len(matrix) + 1] += self._sigma**2 + _JITTER * matrix.diagonal()
        return Whitening(matrix)

    @cached_property
    def _subgrid_remainder(self) -> Floats:
        """The variances of the subgrid component, given that at the sensors plus their noise."""
        variances, rows = self.outputs.subgrid_variances.copy(), self._noise.matrix
        linked = np.flatnonzero(np.diff(self._subgrid.indptr))
        covariances = self._subgrid[linked]
        for first in range(0, len(rows), COLUMNS):
            variances[linked] -= _sum_squares(covariances @ rows[first : first + COLUMNS].T)
        return variances.clip(0)

    def _explained(self, readings: Floats) -> Floats:
        return self._spread(self._whitening.back(self._whitening(readings)))

    def _spread(self, weights: Floats) -> Floats:
        """Return the covariance of the outputs with these combinations of the readings."""
        fields = self._covariance.times(self._sensors.T @ weights)
        return self.outputs.extend(fields) + self._subgrid @ weights

    def _read(self, fields: Floats) -> Floats:
        return self._comm.allreduce(self._sensors @ fields)


def _sum_squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->i", columns, columns)


def _least_share(covariance: Covariance) -> float:
    """Return how small a share of a variance may be left, and still be right."""
    shares = (10.0**-digits for digits in range(10, 0, -1))
    return next((each for each in shares if covariance.error(each) <= _EXACT_ENOUGH), 1.0)
