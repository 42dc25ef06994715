"""adapt.png: the final mesh, and the error estimate against the number of nodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracopt.pictures.figures import new_figure
from fracopt.pictures.panels import view_of
from fracopt.pictures.thinning import Visible


def adaptation_figure(
    seen: Visible, nodes: int, history: Sequence[Mapping[str, Any]], tolerance: float | None
) -> Any:
    figure = new_figure(10, 4.6)
    left, right = figure.subplots(1, 2)
    _draw_mesh(left, seen, f"{nodes:,} nodes")
    for name in ("state", "control"):
        points = [(e["nodes"], e["error_estimate"][name]) for e in history]
        if shown := [point for point in points if point[1]]:
            right.loglog(*zip(*shown, strict=True), "o-", label=name)
    if tolerance:
        right.axhline(tolerance, color="grey", linestyle=":", label="tolerance")
    right.set(xlabel="nodes", ylabel="estimated relative L² error")
    right.grid(alpha=0.3)
    if right.lines:
        right.legend()
    return figure


def _draw_mesh(axes: Any, seen: Visible, title: str) -> None:
    mesh = seen.stored.mesh
    if mesh.cell_type == "interval":
        ends = mesh.points[mesh.cells]
        axis = np.ptp(mesh.points, axis=0).argmax()
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        axes.semilogy(ends[:, :, axis].mean(axis=1), lengths, ".")
        axes.set(title=title, xlabel="xyz"[axis], ylabel="length of the cell")
        return
    view = view_of(mesh, seen.plane)
    outlines = view.outlines()
    gaps = np.full_like(outlines[:, :1], np.nan)
    width = float(np.clip(30 / len(outlines) ** 0.5, 0.1, 0.8))
    for part in np.array_split(np.hstack([outlines, gaps]), len(outlines) // 5000 + 1):
        axes.plot(*part.reshape(-1, 2).T, color="black", linewidth=width)
    axes.set(title=title + view.remark, aspect="equal", xlabel=view.labels[0])
    axes.set_ylabel(view.labels[1])
    axes.margins(0.01)
