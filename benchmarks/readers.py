"""Measure the readers: time relative to pandas.read_csv, and the peak memory of a solve.

Run `python benchmarks/readers.py`. The ratios must be at most 5, and the peaks below 1024 MiB.
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import pandas as pd
import rasterio
from dolfinx.mesh import create_unit_square

import fracopt

CASE = '[mesh]\nshape = "square"\nn = {}\n[equation]\ns = 0.5\n{}\n'
CALENDAR = {"start": "2024-01-01", "unit": "day"}


def create_table(row_count: int, logger_count: int | None = None) -> pd.DataFrame:
    """Return measurements at distinct points, or those of loggers at intervals of a minute."""
    random, rows = np.random.default_rng(0), np.arange(row_count)
    points = random.uniform(0, 1, (logger_count or row_count, 2)).round(7)[
        rows % (logger_count or row_count)
    ]
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        conc=random.normal(5, 1, row_count).round(5)
    )
    if logger_count:
        table.insert(0, "well", [f"MW-{row % logger_count}" for row in rows])
        table["date"] = pd.Timestamp(CALENDAR["start"]) + pd.to_timedelta(
            rows // logger_count, "min"
        )
    return table


def measure_seconds(function: Callable[[], Any]) -> float:
    samples = []
    for _ in range(5):
        start = time.process_time()
        function()
        samples.append(time.process_time() - start)
    return min(samples)


def measure_table_speed(directory: Path) -> dict[str, float]:
    """Return the CPU time of read_sensors on 200,000 rows, divided by that of pandas.read_csv."""
    mesh, path, ratios = create_unit_square(MPI.COMM_SELF, 4, 4), directory / "table.csv", {}
    layouts = {
        "plain": (None, None),
        "200 loggers, ISO dates": (200, "%Y-%m-%d %H:%M:%S"),
        "1 logger, ISO dates": (1, "%Y-%m-%dT%H:%M:%S"),
        "1 logger, day-first dates": (1, "%d.%m.%Y %H:%M"),
    }
    for label, (logger_count, date_format) in layouts.items():
        create_table(200_000, logger_count).to_csv(path, index=False, date_format=date_format)
        dates = {"parse_dates": ["date"], "date_format": date_format} if date_format else {}
        seconds = measure_seconds(partial(fracopt.read_sensors, path, mesh, **CALENDAR))
        ratios[label] = seconds / measure_seconds(partial(pd.read_csv, path, **dates))
    return ratios


def measure_peak_memory(directory: Path, case: str) -> float:
    """Return the peak resident MiB of `fracopt solve` on `case`."""
    (directory / "case.toml").write_text(case)
    # VmHWM, unlike ru_maxrss, does not inherit the peak of the parent process.
    program = (
        "from fracopt.cli import main; assert not main(['solve', 'case.toml', '-o', 'out']); "
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    output = subprocess.check_output([sys.executable, "-c", program], cwd=directory)
    return int(output.split()[-1]) / 2**10


def measure_table_memory(directory: Path) -> dict[str, float]:
    """Return the peak MiB of a solve on 1,089 nodes with a table of a million rows."""
    sensors = 'source = 1\n[sensors]\nfile = "table.csv"\n'
    in_time = '[time]\nstart = 2024-01-01T00:00:00\nunit = "day"\nend = 4\nsteps = 20'
    cases = {
        "field from scattered points": (None, 'source.file = "table.csv"'),
        "sensors at distinct points": (None, sensors),
        "200 loggers with dates": (200, sensors + in_time),
    }
    peaks = {}
    for label, (logger_count, keys) in cases.items():
        create_table(10**6, logger_count).to_csv(directory / "table.csv", index=False)
        peaks[label] = measure_peak_memory(directory, CASE.format(32, keys))
    return peaks


def measure_raster_memory(directory: Path) -> dict[str, float]:
    """Return the peak MiB of a solve on 81 nodes with a source of 10,000² cells (800 MB)."""
    size, path, peaks = 10_000, directory / "source.tif", {}
    for label, covered_cells in {"raster, 300² cells used": 300, "raster, all used": size}.items():
        step = 1 / covered_cells
        x, transform = step * np.arange(size), rasterio.Affine(step, 0, 0, 0, -step, 1)
        with rasterio.open(path, "w", "GTiff", size, size, 1, None, transform, "float64") as file:
            for row in range(0, size, 100):
                file.write(x + x[row : row + 100, None], 1, window=((row, row + 100), (0, size)))
        peaks[label] = measure_peak_memory(directory, CASE.format(8, 'source.file = "source.tif"'))
    return peaks


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        for label, ratio in measure_table_speed(Path(name)).items():
            print(f"{label}: {ratio:.1f} times pandas.read_csv", flush=True)
        for measure in (measure_table_memory, measure_raster_memory):
            for label, peak in measure(Path(name)).items():
                print(f"{label}: {peak:.0f} MiB", flush=True)


if __name__ == "__main__":
    main()
