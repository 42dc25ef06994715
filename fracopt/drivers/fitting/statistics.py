"""How well the readings determine the fitted values, and the warnings where they do not."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtrit

from fracopt.base.arrays import Floats, Mask
from fracopt.drivers.fitting.differences import Linearization
from fracopt.drivers.fitting.mesh_error import MeshError
from fracopt.drivers.fitting.search import Squares

INDISTINGUISHABLE = 0.999
# The mesh's error gets a warning beyond so many standard errors, and this share of a value's scale.
_CLEARLY, _MATTERS = 2, 5e-3
# Against the fit's own sum of squares, the continuous problem's is below the first if the residuals
# are largely the mesh's error, and above the second if the readings were computed on this mesh.
_BETTER, _FAR_WORSE = 0.7, 100


def fitted_figures(
    values: Mapping[str, float],
    errors: Floats,
    shifts: Floats | None,
    are_at_bound: Mask,
    correlations: Floats,
) -> dict[str, Any]:
    """Return the summary's `fit`. A value that is not determined has NaN for its error."""
    return {
        name: {
            "value": value,
            "standard_error": None if np.isnan(errors[i]) else float(errors[i]),
            "discretization_error": None
            if np.isnan(errors[i]) or shifts is None
            else float(shifts[i]),
            "at_bound": bool(are_at_bound[i]),
            "correlations": {
                other: float(correlations[i, j]) for j, other in enumerate(values) if j != i
            },
        }
        for i, (name, value) in enumerate(values.items())
    }


def at_bound(name: str, value: float) -> str:
    return (
        f"{name} ends at its bound, {value:.10g}. The best fit may lie beyond it, and the standard "
        "errors do not hold."
    )


class Statistics:
    """Of the least squares at `linear`. Without sigmas, the residuals give the noise."""

    def __init__(
        self,
        names: Sequence[str],
        linear: Linearization,
        squares: Squares,
        ends: Floats,
        has_sigmas: bool,
    ) -> None:
        self._names, self._linear, self._has_sigmas = names, linear, has_sigmas
        point, self._count = linear.point, len(linear.point.readings)
        self._sum, self._spare = squares.at(point.readings), self._count - len(names)
        self._variance = 1.0 if has_sigmas else self._sum / self._spare

        # Below the noise of the differences, the data says nothing.
        changes = linear.changes * ~linear.is_blind / point.noise
        _, strengths, axes = np.linalg.svd(changes, full_matrices=False)
        self._is_open = (np.abs(axes[strengths <= 1]) > 0.1).any(axis=0)
        weighted = squares.weights[:, None] / squares.weights.min() * changes
        _, strengths, axes = np.linalg.svd(weighted, full_matrices=False)
        covariance = axes.T / np.maximum(strengths, 1e-3) ** 2 @ axes
        spreads = np.sqrt(covariance.diagonal())
        self._correlations = covariance / np.outer(spreads, spreads)
        sigma = self._variance**0.5 / squares.weights.min()
        self._errors = sigma / point.noise * spreads * linear.steps

        # At a bound, as far as the solver can tell.
        near = np.minimum(linear.distances(3 * point.noise), 1e-4 * (ends[1] - ends[0]))
        self._at_bound = np.abs(ends - point.values).min(axis=0) <= near * ~linear.is_blind

    def figures(self, mesh: MeshError | None) -> dict[str, Any]:
        """Return the summary's `fit`."""
        values = dict(zip(self._names, self._linear.point.values.tolist(), strict=True))
        errors = np.where(self._is_open, np.nan, self._errors)
        shifts = mesh.shifts if mesh else None
        return fitted_figures(values, errors, shifts, self._at_bound, self._correlations)

    def warnings(self, missed_gain: float) -> Iterator[str]:
        names, is_blind = self._names, self._linear.is_blind
        if self._has_sigmas and self._spare and self._sum > 4 * self._spare + 20:
            yield (
                f"The fitted model misses the readings by {(self._sum / self._count) ** 0.5:.3g} "
                "sigmas, so the standard errors are too small. The model, the mesh or sigma is off."
            )
        if missed_gain > max(self._variance, self._sum / self._count):
            yield (
                "The fit has stopped where the readings do not change smoothly with the values, so "
                "it may not be the best one, and the standard errors do not hold. Try other starts."
            )
        for i, name in enumerate(names):
            if is_blind[i]:
                yield f"The readings do not depend on {name}, so its value means nothing."
            elif self._at_bound[i]:
                yield at_bound(name, self._linear.point.values[i])
        for i, j in combinations(np.flatnonzero(~is_blind).tolist(), 2):
            correlation = self._correlations[i, j]
            if abs(correlation) > INDISTINGUISHABLE:
                cause = f"their correlation is {correlation:.4f}"
            elif self._is_open[i] and self._is_open[j]:
                cause = "changed along with other values, they leave the readings as they are"
            else:
                continue
            yield (
                f"The readings cannot tell {names[i]} and {names[j]} apart: {cause}. "
                "Fix one of them, or add sensors elsewhere."
            )

    def mesh_warnings(self, mesh: MeshError, in_time: bool) -> Iterator[str]:
        if self._spare and mesh.squares > _FAR_WORSE * self._sum:
            return
        point = self._linear.point
        # A value with an offset, such as a coordinate, is measured by its effect.
        scales = np.minimum(np.abs(point.values), self._linear.distances(point.size))
        # A noise that comes from few residuals is itself uncertain, as Student's t says.
        clearly = _CLEARLY if self._has_sigmas else stdtrit(self._spare, ndtr(_CLEARLY))
        # Without sigmas, the mesh's error may pass for noise, and so hide in the standard errors.
        is_better = (self._sum - mesh.squares) * self._spare > clearly**2 * mesh.squares
        hides = not self._has_sigmas and is_better and mesh.squares < _BETTER * self._sum
        by_noise = self._errors * (0 if hides else clearly)
        harmless = np.max([by_noise, _MATTERS * scales, self._linear.steps], axis=0)
        moved = [
            f"{self._names[i]} by about {mesh.shifts[i]:.2g} (its standard error is "
            f"{self._errors[i]:.2g})"
            for i in np.flatnonzero((mesh.shifts > harmless) & ~self._is_open).tolist()
        ]
        if moved:
            cause = "The mesh and the time steps move" if in_time else "The mesh moves"
            advice = "a finer mesh, or more steps" if in_time else "a finer mesh"
            remark = " Much of the residuals is that error, and not noise." * bool(hides)
            yield f"{cause} the fitted {', and '.join(moved)}.{remark} Use {advice}."
