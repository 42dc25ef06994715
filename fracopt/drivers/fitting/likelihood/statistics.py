"""How sharply the likelihood determines the fitted values, and the warnings where it does not."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.drivers.fitting.likelihood.scoring import Axes
from fracopt.drivers.fitting.statistics import INDISTINGUISHABLE, at_bound, fitted_figures

# A logarithm's standard error from which the 95% interval reaches a factor of 4 to each side.
_FLAT = 0.7
# Beyond so many of its units, a standard error is rounding's.
_UNDETERMINED = 1e4


class Statistics:
    """From the `information` about the coordinates `x`."""

    def __init__(self, axes: Axes, x: Floats, information: Floats) -> None:
        self._axes, self._values = axes, axes.values(x)
        scales = 1 / np.maximum(information.diagonal() ** 0.5, 0.1 / (_UNDETERMINED * axes.units))
        sizes, directions = np.linalg.eigh(information * np.outer(scales, scales))
        root = scales[:, None] * directions / np.maximum(sizes, 1e-12) ** 0.5
        self._spreads = np.linalg.norm(root, axis=1)
        self._correlations = root @ root.T / np.outer(self._spreads, self._spreads)
        self._is_open = self._spreads > _UNDETERMINED * axes.units
        self._at_bound = np.abs(axes.ends - x).min(axis=0) <= 1e-4 * axes.units
        # How much each value changes with its coordinate.
        self._rates = np.where(axes.is_log, [*self._values.values()], 1.0)

    def figures(self, shifts: Floats | None) -> dict[str, Any]:
        """`shifts` are how far the continuous problem would move the coordinates."""
        errors = np.where(self._is_open, np.nan, self._rates * self._spreads)
        moves = None if shifts is None else self._rates * np.abs(shifts)
        return fitted_figures(self._values, errors, moves, self._at_bound, self._correlations)

    def warnings(self, shifts: Floats | None) -> Iterator[str]:
        names, axes = self._axes.names, self._axes
        is_flat = self._spreads > np.where(axes.is_log, _FLAT, 2 * axes.units)
        for i, (name, value) in enumerate(self._values.items()):
            if self._at_bound[i]:
                yield at_bound(name, value)
            elif is_flat[i]:
                yield (
                    f"The likelihood is flat in {name}: values far from {value:.3g} explain the "
                    "readings about as well, so its standard error is only a rough guide."
                )
            elif shifts is not None and abs(shifts[i]) > self._spreads[i]:
                shift, error = self._rates[i] * np.array([abs(shifts[i]), self._spreads[i]])
                yield (
                    f"The mesh moves the fitted {name} by about {shift:.2g} (its standard error is "
                    f"{error:.2g}). Use a finer mesh."
                )
        for i, j in combinations(range(len(names)), 2):
            if abs(correlation := self._correlations[i, j]) > INDISTINGUISHABLE:
                yield (
                    f"The readings cannot tell {names[i]} and {names[j]} apart: their correlation "
                    f"is {correlation:.4f}. Fix one of them."
                )
