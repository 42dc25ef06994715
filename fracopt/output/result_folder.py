"""Results on disk: solution.xdmf, solution.h5, solution.png and summary.json."""

import json
import math
import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.heap import trim_heap
from fracopt.base.machine.stack import versions
from fracopt.base.parallel import Comm, on_root
from fracopt.control.result import (
    FIELD_NAMES,
    INDICATOR,
    NUMBERED,
    UNDER_A_PRIOR,
    ControlResult,
)
from fracopt.mesh.nodes import Function
from fracopt.output.backup import back_up_result
from fracopt.output.csv_file import get_amplitude_columns, get_time_columns, write_columns
from fracopt.output.drawing import draw_pictures
from fracopt.output.field_file import write_fields
from fracopt.output.manifest import Manifest
from fracopt.output.rows import rows_as_read
from fracopt.output.series_file import SERIES, SeriesReader, SeriesWriter, write_series
from fracopt.output.staging import settled, staged
from fracopt.output.stored_file import StoredFile, damage_refused, require_known_version
from fracopt.output.xdmf import FORMAT_VERSION
from fracopt.readers.text import read_text

# Not every result has these, and one of an earlier result must not stay behind.
OPTIONAL_FILES = (
    "solution.png",
    "adapt.png",
    "mu.png",
    "sensors.png",
    "sensors.csv",
    "residuals.png",
    "probes.png",
    "probes.csv",
    "time.png",
    "time.csv",
    "amplitudes.png",
    "amplitudes.csv",
)
FILES = ("summary.json", "solution.h5", "solution.xdmf", SERIES, *OPTIONAL_FILES)
_FIELDS = (*FIELD_NAMES, INDICATOR, *UNDER_A_PRIOR)
_READINGS = ("sensors", "probes")


def save_result(result: ControlResult | Function, folder: str | os.PathLike[str]) -> None:
    """Write a result, or a state alone, with its picture and summary. Collective.

    The files appear together or not at all. A result that did not converge moves a converged one
    that it finds there to the subfolder `previous`.

    Args:
        result: What a solve has returned.
        folder: Where the files go.

    Raises:
        InputError: If the folder cannot be written, or a file that no run has written there
            would be replaced.
        OSError: If writing fails, as on a full disk. Earlier files stay as they were.
    """
    if isinstance(result, dolfinx.fem.Function):
        result = ControlResult(result, {"converged": True})
    if not isinstance(result, ControlResult):
        raise InputError(f"Expected a ControlResult or a Function, not {type(result).__name__}.")
    write_result(result, Path(folder), keep_on_collision=False)


@dataclass(frozen=True)
class Written:
    """What a run in time has written as it went, and what it leaves for going on from its end."""

    series: SeriesWriter
    fields: Mapping[str, Function]
    texts: Mapping[str, str]


def write_result(
    result: ControlResult,
    folder: Path,
    timed: bool = False,
    written: Written | None = None,
    keep_on_collision: bool = True,
) -> None:
    """If `timed`, the time that writing takes is added to the summary's `seconds`."""
    began, comm = time.perf_counter(), result.state.function_space.mesh.comm
    fields = {name: getattr(result, name) for name in _FIELDS if getattr(result, name) is not None}
    for attribute, stem in NUMBERED.items():
        fields |= {f"{stem}{n}": each for n, each in enumerate(getattr(result, attribute) or (), 1)}
    tables = {name: getattr(result, name) for name in _READINGS if getattr(result, name)}
    texts = {name: json.dumps(columns, separators=(",", ":")) for name, columns in tables.items()}
    trim_heap(row_count := len((result.sensors or {}).get("x", ())))
    if written:
        fields, texts = fields | dict(written.fields), texts | dict(written.texts)
    # Another run may have taken the folder over in the meantime.
    series = written.series if written and written.series.is_at(folder / SERIES) else None

    def back_up(manifest: Manifest) -> None:
        if not result.converged:
            back_up_result(manifest, FILES)

    with staged(
        comm,
        folder,
        back_up,
        stale=FILES,
        completed=[SERIES] if series else [],
        keep_on_collision=keep_on_collision,
    ) as staging:
        write_fields(staging / "solution.h5", fields, not result.series, texts, oriented=True)
        del texts  # those of a long table are large
        if result.series:
            series = series or write_series(staging / SERIES, result.series)
            series.flush()
            series.describe(staging / "solution.xdmf")
        tables["time"] = get_time_columns(result.summary)
        tables["amplitudes"] = get_amplitude_columns(result.summary)
        for name, columns in tables.items():
            if columns:
                on_root(comm, partial(write_columns, staging / f"{name}.csv", columns))
        trim_heap(row_count)
        draw_pictures(staging, result)
        if timed:
            seconds = result.summary["seconds"]
            seconds["output"] = comm.bcast(time.perf_counter() - began)
            seconds["total"] += seconds["output"]
        summary = {"format_version": FORMAT_VERSION, "versions": versions()} | result.summary
        on_root(comm, lambda: write_json(staging / "summary.json", summary))


def load_result(folder: str | os.PathLike[str], comm: Comm = MPI.COMM_WORLD) -> ControlResult:
    """Read a result back, on a new mesh that is distributed over `comm`. Collective.

    Args:
        folder: What `save_result` or a command has written.
        comm: The communicator. Its size may differ from that of the run.

    Raises:
        InputError: If the folder holds no result, or one of a later format.
    """
    folder, stems = Path(folder), tuple(NUMBERED.values())
    with settled(comm, folder):
        summary, frames = on_root(comm, partial(read_summary, folder)), None
        stored = StoredFile(comm, folder / "solution.h5")
        if on_root(comm, (folder / SERIES).exists) and "time_history" in summary:
            frames = SeriesReader.of(comm, folder / SERIES)
    if "state" not in stored.centres:
        raise InputError(f"Cannot read {stored.path}: it has no state.")
    rows = rows_as_read(nodes := stored.domain().nodes, stored)

    def own(centre: str) -> dict[str, Any]:
        names = (n for n in stored.centres if n in _FIELDS or n.startswith(stems))
        return {n: stored.values(n, rows[centre]) for n in names if stored.centres[n] == centre}

    functions: dict[str, Any] = nodes.functions(own("Node"), own("Cell"))
    functions |= nodes.functions(stored.read_polynomials(rows["Cell"]), {})
    for attribute, stem in NUMBERED.items():
        count = sum(name.startswith(stem) for name in functions)
        functions[attribute] = [functions.pop(f"{stem}{n + 1}") for n in range(count)] or None
    readings = {name: stored.record(name) for name in _READINGS}
    series = frames.series(nodes, rows) if frames else None
    return ControlResult(summary=summary, series=series, **readings, **functions)


def write_json(path: Path, content: Any) -> None:
    path.write_text(json.dumps(_plain(content), indent=2, allow_nan=False) + "\n")


def _plain(value: Any) -> Any:
    """JSON has no infinity or NaN, and a case from Python may hold any object."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / "summary.json"
    text = read_text(path)
    with damage_refused(f"Cannot read {path}: it is damaged"):
        summary = dict(json.loads(text))
    require_known_version(path, summary.get("format_version"))
    return summary
