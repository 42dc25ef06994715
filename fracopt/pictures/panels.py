"""solution.png: a quick look at the target, the control and the state."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.polynomials import SIMPLICES
from fracopt.mesh.serial import MeshWithFields, SerialMesh
from fracopt.pictures.figures import new_figure, part_long_labels
from fracopt.pictures.thinning import PIXELS, Plane, Visible

SHOWN = ("target", "control", "state", "state_sd")
# A field that varies by less than this share of its size counts as constant: the rest is noise.
FLAT = 1e-6
# A snapshot that spans less than this share of its row's scale has its shape drawn over it.
_FAINT = 0.1
_ROUNDING = 1e-12
_MOST_SENSORS = 20_000


class Panel(NamedTuple):
    """A field's name, and its time if it is a snapshot."""

    name: str
    t: float | None = None


@dataclass
class View:
    """Triangles in the picture's plane. Each corner lies between two nodes of one cell.

    `frame` projects a point onto that plane: three rows of a matrix, and an offset. On a curved
    surface, triangles at the front overlap those behind.
    """

    cells: Indices
    ends: Indices
    share: Floats
    xy: Floats
    labels: tuple[str, str]
    frame: Floats
    remark: str = ""
    overlaps: bool = False

    @property
    def sides(self) -> list[float]:
        return [np.ptp(self.xy[..., axis]) for axis in range(2)]

    def values(self, stored: MeshWithFields, name: Any) -> Floats:
        if name in stored.cell_fields:
            return np.repeat(stored.cell_fields[name][self.cells, None], 3, axis=1)
        first, second = stored.node_fields[name][self.ends]
        return first + self.share * (second - first)

    def outlines(self) -> Floats:
        """Return a closed polygon around what is seen of each cell."""
        order = np.argsort(self.cells, kind="stable")
        _, starts, counts = np.unique(self.cells[order], return_index=True, return_counts=True)
        slots = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
        points = self.xy[order[starts[:, None] + slots]].reshape(len(starts), -1, 2)
        around = points - points.mean(axis=1, keepdims=True)
        turn = np.arctan2(around[..., 1], around[..., 0]).argsort(axis=1)
        return np.take_along_axis(points, np.hstack([turn, turn[:, :1]])[..., None], axis=1)


def solution_figure(
    seen: Visible, converged: bool, readings: Mapping[str, Any] | None = None
) -> Any:
    stored = seen.stored
    known: dict[Any, Floats] = stored.node_fields | stored.cell_fields
    panels: list[Panel] = sorted(known, key=lambda panel: (SHOWN.index(panel.name), panel.t))
    rows = 1 if panels[0].t is None else len({panel.name for panel in panels})
    shape = rows, len(panels) // rows
    view = None if stored.mesh.cell_type == "interval" else view_of(stored.mesh, seen.plane)
    sides = (
        (view.sides if view else [1, 0.8]) if seen.window is None else np.ptp(seen.window, axis=0)
    )
    aspect = sides[1] / sides[0]
    width, margin = (4.2, 0.7) if panels[0].t is None else (3.7, 0.9)
    height = margin + 3.0 * float(np.clip(aspect, 0.4, 1.4))
    figure = new_figure(width * shape[1] + 4.2 - width, height * shape[0])
    places = dict(zip(panels, figure.subplots(*shape, squeeze=False).flat, strict=True))
    remark = (view.remark if view else "") + " (not converged)" * (not converged)
    for name in dict.fromkeys(panel.name for panel in panels):
        alike = {panel: axes for panel, axes in places.items() if panel.name == name}
        _draw_on_one_scale(alike, stored, view, remark)
    for panel, axes in places.items():
        is_map = view and panel.name.startswith("state")
        if readings and (is_map or panel == Panel("state")):
            _draw_sensors(axes, view, readings)
        if seen.window is not None:
            axes.set(xlim=seen.window[:, 0], ylim=seen.window[:, 1])
        part_long_labels(axes)
    return figure


def _draw_on_one_scale(
    places: Mapping[Panel, Any], stored: MeshWithFields, view: View | None, remark: str
) -> None:
    """Draw a field, or all its snapshots. A snapshot's title gives its own range."""
    known: dict[Any, Floats] = stored.node_fields | stored.cell_fields
    fields = {panel: view.values(stored, panel) if view else known[panel] for panel in places}
    low, high = min(map(np.min, fields.values())), max(map(np.max, fields.values()))
    row = list(places.values())
    for panel, axes in places.items():
        values = fields[panel]
        is_faint = FLAT * max(-low, high) < np.ptp(values) < _FAINT * (high - low)
        note = ""
        if view is None:
            axes.sharey(row[0])
            _draw_curve(axes, stored, panel, values)
            if is_faint:
                magnified = np.interp(values, (values.min(), values.max()), (low, high))
                _draw_curve(axes, stored, panel, magnified, color="0.6", linestyle="--")
                note = " (dashed: magnified)"
        else:
            painted = _draw_field(axes, view, values, low, high)
            if is_faint and panel in stored.node_fields and not view.overlaps:
                _draw_contours(axes, view, values)
                note = " (contours)"
        if panel.t is None:
            axes.set_title(panel.name + remark)
        else:
            title = f"{panel.name}, t = {panel.t:.4g}{remark}\n{_range_of(values)}{note}"
            axes.set_title(title, fontsize="medium")
    if view:
        row[0].figure.colorbar(painted, ax=row, shrink=0.85, pad=0.05 / len(row))


def _range_of(values: Floats) -> str:
    """With enough digits to tell the ends apart, whatever their offset."""
    size = np.abs(values).max()
    low, high = (0 if abs(end) <= _ROUNDING * size else end for end in (values.min(), values.max()))
    if not high - low > _ROUNDING * size:
        return f"{high:.6g} everywhere"
    digits = 3 + int(np.log10(max(size / (high - low), 1)))
    return f"{low:.{digits}g} to {high:.{digits}g}"


def _draw_curve(axes: Any, stored: MeshWithFields, name: Any, values: Floats, **style: Any) -> None:
    mesh = stored.mesh
    axis = np.ptp(mesh.points, axis=0).argmax()
    along = mesh.points[:, axis]
    # Each cell is a segment of its own, so that a jump is vertical.
    x = along[mesh.cells]
    y = values[mesh.cells] if name in stored.node_fields else values[:, None].repeat(2, axis=1)
    order = np.lexsort((x.mean(axis=1).repeat(2), x.ravel()))
    axes.plot(x.ravel()[order], y.ravel()[order], **style)
    axes.set_xlabel("xyz"[axis])


def _draw_contours(axes: Any, view: View, values: Floats) -> None:
    corners, levels = view.xy.reshape(-1, 2), np.linspace(values.min(), values.max(), 7)[1:-1]
    triangles = np.arange(len(corners)).reshape(-1, 3)
    style = {"colors": "0.65", "linewidths": 0.8, "linestyles": "solid"}
    axes.tricontour(*corners.T, triangles, values.ravel(), levels=levels, **style)


def _draw_sensors(axes: Any, view: View | None, readings: Mapping[str, Any]) -> None:
    """In a solid, or on a surface, they are seen through it."""
    count = len(readings["model"])
    x = np.column_stack([readings.get(axis, np.zeros(count)) for axis in "xyz"])
    if view is None:
        places = x[:, "xyz".index(axes.get_xlabel())], readings.get("value", readings["model"])
    else:
        places = tuple((x @ view.frame[:3] + view.frame[3]).T)
    size = float(np.clip(1000 / count, 1, 22))
    shown = (each[:: -(-count // _MOST_SENSORS)] for each in places)
    axes.scatter(*shown, s=size, c="white", edgecolors="black", linewidths=size / 30, zorder=3)


def _draw_field(axes: Any, view: View, values: Floats, low: float, high: float) -> Any:
    """Return what a colour bar needs."""
    if min(-low, high) >= 0.02 * (high - low):
        reach = max(-low, high) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    else:
        # Left to itself, Matplotlib widens an empty range only in the panel that has the bar.
        margin = 0.1 * abs(high) if high - low <= _ROUNDING * abs(high) else 0.0
        style = {"cmap": "viridis", "vmin": low - margin, "vmax": high + margin}

    # Of the triangles that are smaller than a pixel, one dot a pixel is enough.
    pixel, corners = max(view.sides) / PIXELS, view.xy.swapaxes(0, 1)
    small = np.maximum(*(reduce(np.maximum, corners) - reduce(np.minimum, corners)).T) < pixel
    if small.any():
        centres = view.xy[small].mean(axis=1)[::-1]
        keys = np.floor((centres - centres.min(axis=0)) / pixel) @ [1, 2 * PIXELS]
        shown = np.unique(keys, return_index=True)[1]
        colours = values[small].mean(axis=1)[::-1][shown]
        painted = axes.scatter(*centres[shown].T, c=colours, s=3, marker="s", linewidths=0, **style)
    if not small.all():
        corners = view.xy[~small].reshape(-1, 2)
        triangles = np.arange(len(corners)).reshape(-1, 3)
        colours = values[~small].ravel()
        painted = axes.tripcolor(*corners.T, triangles, colours, shading="gouraud", **style)
    axes.set(aspect="equal", xlabel=view.labels[0], ylabel=view.labels[1])
    axes.margins(0)
    return painted


def view_of(mesh: SerialMesh, plane: Plane | None = None) -> View:
    points = np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))
    if mesh.cell_type in ("tetrahedron", "hexahedron"):
        return _section(mesh, points, plane or Plane.through(MPI.COMM_SELF, points, mesh.cells))
    cells, triangles = _simplices(mesh, np.arange(len(mesh.cells)))
    extents = np.ptp(points, axis=0)
    if is_plane := extents.min() <= 1e-9 * extents.max():
        shown = np.delete(np.arange(3), extents.argmin())
        flat, labels = points[:, shown], ("xyz"[shown[0]], "xyz"[shown[1]])
        frame = np.eye(4)[:, shown]
    else:
        # A surface is seen along its thinnest direction, and painted from back to front.
        centred = points - points.mean(axis=0)
        axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
        turned, frame = centred @ axes, np.vstack([axes, -points.mean(axis=0) @ axes])[:, :2]
        order = turned[triangles, 2].sum(axis=1).argsort()
        cells, triangles, flat, labels = cells[order], triangles[order], turned[:, :2], ("", "")
    ends = np.broadcast_to(triangles, (2, *triangles.shape))
    return View(cells, ends, np.zeros(1), flat[triangles], labels, frame, overlaps=not is_plane)


def _simplices(mesh: SerialMesh, cells: Indices) -> tuple[Indices, Indices]:
    split = np.array(SIMPLICES.get(mesh.cell_type, [range(mesh.cells.shape[1])]))
    return np.repeat(cells, len(split)), mesh.cells[cells][:, split].reshape(-1, split.shape[1])


def _section(mesh: SerialMesh, points: Floats, plane: Plane) -> View:
    normal, level = plane.normal, plane.level
    shown, heights = np.delete(np.arange(3), normal), points[:, normal]
    above, crossed = heights > level, plane.crosses(points, mesh.cells)
    cells, tetrahedra = _simplices(mesh, np.flatnonzero(crossed))

    # The section is covered by the triangles on any three crossed edges.
    edges = tetrahedra[:, list(combinations(range(4), 2))]
    triples = edges[:, list(combinations(range(6), 3))]
    cell, triple = np.nonzero((above[triples[..., 0]] != above[triples[..., 1]]).all(axis=2))
    ends = np.moveaxis(triples[cell, triple], 2, 0)
    share = (level - heights[ends[0]]) / (heights[ends[1]] - heights[ends[0]])
    first, second = points[:, shown][ends]
    xy = first + share[..., None] * (second - first)
    labels, remark = ("xyz"[shown[0]], "xyz"[shown[1]]), f" at {'xyz'[normal]} = {level:.3g}"
    return View(cells[cell], ends, share, xy, labels, np.eye(4)[:, shown], remark)
