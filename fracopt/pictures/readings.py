"""mu.png, the misfit against μ, and sensors.png, the model against the readings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.pictures.figures import new_figure

_MOST_CURVES, _MOST_DOTS = 30, 10_000
_DRAWN = (*"xyzt", "value", "sigma", "model", "residual")


def mu_figure(history: Sequence[Mapping[str, float]], mu: float, misfit: float) -> Any:
    figure = new_figure(6, 4)
    axes = figure.subplots()
    tried = np.array(sorted((entry["mu"], entry["sensor_misfit"]) for entry in history))
    axes.loglog(*tried.T, "o-", label="tried")
    axes.axhline(1, color="grey", linestyle=":", label="the noise")
    axes.plot(mu, misfit, "*", markersize=15, label=f"chosen: μ = {mu:.3g}")
    axes.set(xlabel="μ", ylabel="sensor misfit, in sigmas")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def _most_telling(residuals: Floats) -> Indices:
    """Of very many readings, choose the largest residuals and an even sample of the rest."""
    stride = -(-len(residuals) // _MOST_DOTS)
    largest = np.argsort(np.abs(residuals))[-_MOST_DOTS // 10 :]
    return np.union1d(largest, np.arange(0, len(residuals), stride))


def readings_figure(readings: Mapping[str, Sequence[Any]]) -> Any:
    """Draw each place's curve if there are times, and otherwise the residuals."""
    figure = new_figure(7, 4)
    axes = figure.subplots()
    columns = {name: np.array(each) for name, each in readings.items() if name in _DRAWN}
    if "t" in columns and np.ptp(columns["t"]) > 0:
        points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
        for place in np.unique(points, axis=0)[:_MOST_CURVES]:
            rows = np.flatnonzero((points == place).all(axis=1))
            rows = rows[columns["t"][rows].argsort()]
            (line,) = axes.plot(columns["t"][rows], columns["model"][rows])
            if "value" in columns:
                axes.plot(columns["t"][rows], columns["value"][rows], ".", color=line.get_color())
        label = "model (lines) and readings (dots)" if "value" in columns else "model"
        axes.set(xlabel="t", ylabel=label)
    else:
        style = {"fmt": "o", "markersize": 3, "linewidth": 0.7}
        shown = _most_telling(columns["residual"])
        bars = columns["sigma"][shown] if "sigma" in columns else None
        axes.errorbar(columns["value"][shown], columns["residual"][shown], bars, **style)
        axes.axhline(0, color="grey")
        axes.set(xlabel="reading", ylabel="model − reading")
    axes.grid(alpha=0.3)
    return figure
