"""amplitudes.png: a bar for each actuator, or in time a curve."""

from collections.abc import Mapping, Sequence
from typing import Any

from fracopt.pictures.figures import new_figure

_MOST_NAMED = 20


def amplitudes_figure(columns: Mapping[str, Sequence[float]]) -> Any:
    figure = new_figure(7, 3.4)
    axes = figure.subplots()
    axes.axhline(0, color="grey", linewidth=0.7)
    axes.set_ylabel("amplitude")
    if "t" not in columns:
        axes.bar(columns["actuator"], columns["amplitude"])
        axes.set_xlabel("actuator")
        axes.locator_params(axis="x", integer=True)
        return figure
    used = [name for name, curve in columns.items() if name != "t" and any(curve)]
    for place, name in enumerate(used):
        style = {"linestyle": "-" if place % 20 < 10 else "--", "linewidth": 1.5}
        axes.stairs(columns[name], [0, *columns["t"]], baseline=None, label=name, **style)
    idle = len(columns) - 1 - len(used)
    axes.set(xlabel="t", title=f"{idle} of {len(columns) - 1} actuators stay at 0" * (idle > 0))
    axes.grid(alpha=0.3)
    if 0 < len(used) <= _MOST_NAMED:
        figure.legend(loc="outside right upper", ncols=1 + (len(used) > 10))
    return figure
