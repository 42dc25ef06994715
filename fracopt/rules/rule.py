"""A rational function in partial fractions, the form that all approximations of λ^(−s) take."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask


@dataclass(frozen=True)
class Rule:
    """The approximation λ^(−s) ≈ constant + Σ weights / (λ + shifts).

    Attributes:
        shifts: Non-negative and ascending.
        multiplicities: How many terms of the rule each shift stands for. Shifts that double
            precision cannot tell apart beside the spectrum are merged.
        terms_in_constant: How many terms have a shift so large that they are constant.
        error: The largest relative error over the spectrum, where it is known.
    """

    constant: float
    shifts: Floats
    weights: Floats
    multiplicities: Indices
    terms_in_constant: int = 0
    error: float | None = None

    @property
    def terms(self) -> int:
        return int(self.multiplicities.sum()) + self.terms_in_constant

    def __call__(self, eigenvalues: Floats) -> Floats:
        return self.constant + (1 / np.add.outer(eigenvalues, self.shifts)) @ self.weights

    def only(self, kept: Mask) -> Rule:
        """Return some of the shifted terms, without the constant."""
        return Rule(0.0, self.shifts[kept], self.weights[kept], self.multiplicities[kept])

    def condensed(self, lowest: float) -> Rule:
        """Put a Gauss rule of three terms for all those whose shifts are far below the spectrum."""
        small = self.shifts < 0.01 * lowest
        if small.sum() <= 3:
            return self
        shifts, weights = self.shifts[small], self.weights[small]
        powers = np.vander(shifts / shifts.max(), 3, increasing=True)
        basis = np.linalg.qr(np.sqrt(weights)[:, None] * powers)[0]
        nodes, vectors = np.linalg.eigh(basis.T @ (shifts[:, None] * basis))
        rest = self.only(~small)
        return Rule(
            self.constant,
            np.concatenate([np.maximum(nodes, 0), rest.shifts]),
            np.concatenate([weights.sum() * vectors[0] ** 2, rest.weights]),
            np.concatenate([[self.multiplicities[small].sum(), 0, 0], rest.multiplicities]),
        )


# 1/λ, exactly: one ordinary solve.
RECIPROCAL = Rule(0.0, np.zeros(1), np.ones(1), np.ones(1, int), error=0.0)
