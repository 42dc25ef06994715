"""Data for the draws: each piece as a case states it, and as a function for the oracle."""

import csv
from dataclasses import dataclass

import numpy as np
import pandas as pd
from support import grid, on_rank_0


@dataclass
class Profile:
    """A piecewise linear function of time: a sum of jumps and ramps, as (time, jump, slope)."""

    pieces: list

    def __call__(self, t):
        return sum((t >= at) * (jump + slope * (t - at)) for at, jump, slope in self.pieces)

    @property
    def breaks(self):
        return [at for at, _, _ in self.pieces]


START = "2024-02-28T06:00:00"
STEADY = Profile([(0, 1, 0)])


@dataclass
class Datum:
    """A linear function of space times a profile. `given` is the case's value."""

    given: object
    coefficients: np.ndarray
    profile: Profile

    def shape(self, x):
        return self.coefficients[0] + self.coefficients[1:] @ x

    def __call__(self, x, t=0):
        return self.shape(x) * self.profile(t)


def draw_datum(random, path, dimension, end, kinds):
    """`kinds` are some of formula, table, raster, ramp, slug and series."""
    kind, c = random.choice(kinds), random.uniform(-1, 1, dimension + 1).round(2)
    c[0] += 3
    terms = (f"{factor}*{axis}" for factor, axis in zip(c, "1xy", strict=False))
    formula, (points, cells) = f"({' + '.join(terms)})", grid(1, dimension)
    values = c[0] + points @ c[1:]
    if kind == "table":
        path, header = path.with_suffix(".csv"), ",".join([*"xy"[:dimension], "value"])
        on_rank_0(lambda: write_table(path, header, np.c_[points, values]))
        return Datum({"file": path}, c, STEADY)
    if kind == "raster" and dimension == 2:
        path, (x, y) = path.with_suffix(".asc"), np.meshgrid([-0.5, 0.5, 1.5], [1.5, 0.5, -0.5])
        header = "ncols 3\nnrows 3\nxllcorner -1\nyllcorner -1\ncellsize 1"
        on_rank_0(lambda: np.savetxt(path, c[0] + c[1] * x + c[2] * y, header=header, comments=""))
        return Datum({"file": path}, c, STEADY)
    if kind == "ramp":
        return Datum(f"{formula}*(1 + t/{end})", c, Profile([(0, 1, 1 / end)]))
    if kind == "slug":
        begin, width = random.uniform(0, 0.9 * end), end * 10 ** random.uniform(-4, -1)
        height, stop = 0.1 * end / width, begin + width
        profile = Profile([(begin, height, 0), (stop, -height, 0)])
        return Datum(f"{formula}*{height}*({begin} <= t < {stop})", c, profile)
    if kind == "series":
        times, levels = end * np.array([0, random.uniform(0.1, 0.9), 1]), random.uniform(0.2, 2, 3)
        slopes, path = np.diff(levels) / np.diff(times), path.with_suffix(".xdmf")
        on_rank_0(lambda: write_series(path, points, cells, times, np.outer(levels, values)))
        profile = Profile([(0, levels[0], slopes[0]), (times[1], 0, slopes[1] - slopes[0])])
        return Datum({"file": path}, c, profile)
    return Datum(formula, c, STEADY)


def write_table(path, header, rows):
    np.savetxt(path, rows, delimiter=",", header=header, comments="")


def write_laboratory(keys, header, rows):
    """Write readings as a workbook with a second substance and dates, and their places apart."""
    table = pd.DataFrame(rows, [f"#{i}" for i in range(len(rows))], header).rename_axis("well")
    axes = [axis for axis in "xy" if axis in header]
    table[axes].to_csv(keys["locations"], quoting=csv.QUOTE_NONNUMERIC)
    if "t" in header:
        seconds = pd.to_timedelta(table.pop("t") * 365.25 * 86400, "s")
        table["sampled"] = (pd.Timestamp(START) + seconds).dt.strftime("%d.%m.%Y %H:%M:%S.%f")
    table = table.drop(columns=axes)
    both = pd.concat([table.assign(analyte="Br"), table.assign(analyte="Cl", value="<1")])
    both.to_excel(keys["file"])


def write_series(path, points, cells, times, frames):
    def item(array, kind="Float"):
        numbers = " ".join(map(repr, array.ravel().tolist()))
        attributes = f'Dimensions="{" ".join(map(str, array.shape))}" NumberType="{kind}"'
        return f'<DataItem {attributes} Precision="8">{numbers}</DataItem>'

    is_line = points.shape[1] == 1
    cells = cells if is_line else cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3)
    points = np.pad(points, ((0, 0), (0, int(is_line))))
    kind = '"Polyline" NodesPerElement="2"' if is_line else '"Triangle"'
    mesh = f"<Topology TopologyType={kind}>{item(cells, 'Int')}</Topology>"
    mesh += f'<Geometry GeometryType="XY">{item(points)}</Geometry>'
    grids = "".join(
        f'<Grid Name="mesh">{mesh}<Time Value="{t}"/>'
        f'<Attribute Name="f" Center="Node">{item(values)}</Attribute></Grid>'
        for t, values in zip(times, frames, strict=True)
    )
    collection = f'<Grid GridType="Collection" CollectionType="Temporal">{grids}</Grid>'
    path.write_text(f'<Xdmf Version="3.0"><Domain>{collection}</Domain></Xdmf>')
