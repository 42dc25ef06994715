"""time.png: the norms and the mass over time."""

from collections.abc import Mapping, Sequence
from typing import Any

from fracopt.pictures.figures import new_figure


def time_history_figure(columns: Mapping[str, Sequence[float]]) -> Any:
    names = [name for name in columns if name != "t"]
    figure = new_figure(3.4 * len(names), 3)
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        axes.plot(columns["t"], columns[name])
        axes.axhline(0, color="grey", linewidth=0.7)
        axes.set(xlabel="t", title=name)
        axes.grid(alpha=0.3)
    return figure
