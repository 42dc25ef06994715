"""Dense Gaussian conditioning, by the textbook's formulas. It uses nothing of fracopt's."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gamma
from scipy.stats import multivariate_normal


def matern(dense, s, range_, sd, dimension):
    """Return the covariance at the nodes, and the state's response to a load."""
    nu = 2 * s - dimension / 2
    kappa = (8 * nu) ** 0.5 / range_
    mu = gamma(nu) / (sd**2 * gamma(2 * s) * (4 * np.pi) ** (dimension / 2) * kappa ** (2 * nu))
    gains = (dense.eigenvalues + kappa**2) ** -s
    return dense.modes * gains**2 @ dense.modes.T / mu, dense.modes * gains @ dense.modes.T


def nearest_reader(dense, points):
    """Return the matrix that reads points on a surface of triangles, in which they must lie."""
    matrix = np.zeros((len(points), len(dense.points)))
    shares = np.einsum(
        "cix,px->pci", np.linalg.inv(dense.points[dense.cells].swapaxes(1, 2)), points
    )
    cell, rows = shares.min(axis=2).argmax(axis=1), np.arange(len(points))
    matrix[rows[:, None], dense.cells[cell]] = shares[rows, cell]
    return matrix


class Conditioned:
    """Universal kriging through its bordered system. `readers` has a matrix for each replicate."""

    def __init__(self, covariance, readers, values, sigma, trend, known=0.0):
        self._prior, self._readers, self._trend = covariance, readers, trend
        self._known = known + np.zeros(len(covariance))
        self.rest = values - np.vstack(readers) @ self._known
        self.matrix = block_diag(*(each @ covariance @ each.T for each in readers))
        self.matrix += np.diag(np.broadcast_to(sigma, len(values)) ** 2.0)
        self.design, count = np.vstack(readers) @ trend, trend.shape[1]
        self._bordered = np.block(
            [[self.matrix, self.design], [self.design.T, np.zeros((count,) * 2)]]
        )
        weighted = np.linalg.solve(self.matrix, self.design)
        self.trend_covariance = np.linalg.inv(self.design.T @ weighted)
        self.coefficients = self.trend_covariance @ weighted.T @ self.rest
        mean = self.design @ self.coefficients
        self.weights = np.linalg.solve(self.matrix, self.rest - mean)
        self.log_likelihood = multivariate_normal(mean, self.matrix).logpdf(self.rest)

    def posterior(self, replicate=0):
        """Return the mean and the covariance at the nodes."""
        links = [(r == replicate) * each @ self._prior for r, each in enumerate(self._readers)]
        right = np.vstack([*links, self._trend.T])
        weights = np.linalg.solve(self._bordered, right)
        mean = self._known + weights[: len(self.rest)].T @ self.rest
        return mean, self._prior - right.T @ weights

    def left_out(self):
        """Return each reading's error and its sd, from a new solve without it."""
        errors, variances = np.empty((2, len(self.rest)))
        for row in range(len(self.rest)):
            others = np.delete(np.arange(len(self._bordered)), row)
            right = self._bordered[others, row]
            weights = np.linalg.solve(self._bordered[np.ix_(others, others)], right)
            errors[row] = self.rest[row] - weights[: len(self.rest) - 1] @ np.delete(self.rest, row)
            variances[row] = self._bordered[row, row] - weights @ right
        return errors, variances**0.5
