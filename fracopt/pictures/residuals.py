"""residuals.png: whether the readings that are left out fall where the posterior expects them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from fracopt.pictures.figures import new_figure

_LABEL = "(prediction − reading) / sd"
_REACH = 3


def residuals_figure(readings: Mapping[str, Sequence[Any]]) -> Any:
    """Draw the standardised residuals where they lie, and against the normal distribution."""
    figure = new_figure(9, 4)
    places, quantiles = figure.subplots(1, 2)
    residuals = np.array(readings["standardized"], float)
    known = np.isfinite(residuals)
    residuals, size = residuals[known], float(np.clip(4000 / len(residuals), 2, 30))
    axes = {axis: np.array(readings[axis])[known] for axis in "xyz" if axis in readings}
    spans = {axis: np.ptp(x) for axis, x in axes.items() if x.size and np.ptp(x)}
    shown = sorted(sorted(spans, key=spans.__getitem__)[-2:]) or ["x"]
    if len(shown) == 2:
        style = {"cmap": "RdBu_r", "vmin": -_REACH, "vmax": _REACH, "edgecolors": "0.4"}
        x = (axes[axis] for axis in shown)
        dots = places.scatter(*x, c=residuals, s=size, linewidths=size / 80, **style)
        figure.colorbar(dots, ax=places, label=_LABEL, extend="both")
        places.set(aspect="equal", ylabel=shown[1])
    else:
        places.scatter(axes[shown[0]], residuals, s=size)
        places.set(ylabel=_LABEL)
    places.set(xlabel=shown[0], title="each reading left out")
    places.locator_params(axis="x", nbins=4)

    expected = ndtri((np.arange(len(residuals)) + 0.5) / max(len(residuals), 1))
    quantiles.axline((0, 0), slope=1, color="grey")
    quantiles.scatter(expected, np.sort(residuals), s=size / 2, zorder=3)
    quantiles.set(xlabel="normal quantile", ylabel=_LABEL, title="on the line if the model holds")
    quantiles.grid(alpha=0.3)
    return figure
