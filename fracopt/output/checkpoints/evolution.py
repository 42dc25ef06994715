"""A run in time without a control, stored so that it can go on exactly, on any number of ranks."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.heap import trim_heap
from fracopt.base.parallel import Comm, anywhere, on_root
from fracopt.control.forward.progress import Progress, Readings
from fracopt.control.time_series import Series
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.stepper import Moment
from fracopt.mesh.nodes import Function, Nodes
from fracopt.output.checkpoints.schedule import CHECKPOINT, first_of, first_stored
from fracopt.output.rows import rows_by_place
from fracopt.output.series_file import SERIES, SeriesReader
from fracopt.output.staging import settled
from fracopt.output.stored_file import StoredFile, damage_refused, read_record
from fracopt.rules.kernel import Kernel
from fracopt.rules.stepping import METHODS

_RECORD = "course"
_CHUNK_ROWS = 10_000


@dataclass
class StoredRun:
    """`about` says which problem it has solved, and `series` has its frames so far."""

    progress: Progress
    about: dict[str, Any]
    series: Series
    is_intact: bool


def stored_progress(
    nodes: Nodes, progress: Progress, about: dict[str, Any]
) -> tuple[dict[str, Function], dict[str, str]]:
    """Return the fields and the texts of a file."""
    moment, grid = progress.moment, progress.grid
    readings = progress.readings.get("sensors", Readings.none())
    vectors = moment.state, moment.initial, *moment.memory
    arrays = dict(zip(_names(len(moment.memory)), vectors, strict=True))
    record = {
        "about": about,
        "sums": _sums(nodes.comm, vectors),
        "history": progress.history,
        "kernel": asdict(moment.kernel),
        "grid": vars(grid) | {"method": grid.method.order},
        "readings": readings.values,
        "reading_times": readings.times,
        "reading_points": readings.points,
    }
    if probes := progress.readings.get("probes"):
        record["probes"] = vars(probes)
    text = _encode_json(record)
    trim_heap(len(readings.values))
    return nodes.functions(arrays, {}), {_RECORD: text}


def _encode_json(value: Any) -> str:
    """Encode arrays in chunks, since a million readings take 200 MiB as Python lists."""
    if isinstance(value, dict):
        return (
            "{"
            + ", ".join(f"{json.dumps(str(k))}: {_encode_json(v)}" for k, v in value.items())
            + "}"
        )
    if isinstance(value, np.ndarray) and value.size > _CHUNK_ROWS:
        chunks = (value[i : i + _CHUNK_ROWS].tolist() for i in range(0, len(value), _CHUNK_ROWS))
        return f"[{', '.join(json.dumps(chunk)[1:-1] for chunk in chunks)}]"
    return json.dumps(value, default=np.ndarray.tolist)


def read_run(nodes: Nodes, folder: Path) -> StoredRun:
    """Return a folder's checkpoint, or else the end of its run."""
    comm = nodes.comm
    with settled(comm, folder):
        stored = first_stored(comm, folder, CHECKPOINT, "solution.h5")
        about, progress = _parsed(stored)
        frames = SeriesReader.of(comm, folder / SERIES)
    if (rows := rows_by_place(nodes, stored)) is None:
        raise InputError(
            f"Cannot restart from {folder}: its run has another mesh or degree. A mesh that is "
            "made from an outline changes with the sensors' places too."
        )
    moment = progress.moment
    names = _names(len(moment.kernel.rule.shifts))
    with damage_refused(f"Cannot restart from {stored.path}: it is damaged"):
        vectors = [stored.values(name, rows["Node"]) for name in names]
        if anywhere(comm, ~np.isfinite(vectors)):
            raise ValueError("its values are not finite")
        sums = _sums(comm, vectors)
        is_intact = np.allclose(sums, (stored.record(_RECORD) or {}).get("sums", sums), 1e-10, 0)
    moment.state, moment.initial, moment.memory = vectors[0], vectors[1], np.array(vectors[2:])
    return StoredRun(progress, about, frames.series(nodes, rows), is_intact)


def read_about(comm: Comm, folder: Path) -> dict[str, Any]:
    """Return what a folder's run in time says of its problem, if it has one that does."""

    def read() -> dict[str, Any]:
        record = read_record(first_of(folder, CHECKPOINT, "solution.h5"), _RECORD)
        return record.get("about", {}) if isinstance(record, dict) else {}

    with settled(comm, folder):
        return on_root(comm, read)


def _sums(comm: Comm, vectors: Sequence[Floats]) -> Floats:
    """They are the same on any number of ranks, but for rounding."""
    return comm.allreduce(np.array([np.abs(vector).sum() for vector in vectors]))


def _names(terms: int) -> list[str]:
    return ["state", "initial", *(f"memory {row}" for row in range(terms))]


def _parsed(stored: StoredFile) -> tuple[dict[str, Any], Progress]:
    """The moment's vectors are left empty."""
    path, record = stored.path, stored.record(_RECORD)
    if record is None:
        raise InputError(
            f"Cannot restart from {path}: it is not of a run in time without a control."
        )
    with damage_refused(f"Cannot restart from {path}: it is damaged"):
        record = record if "about" in record else _upgraded(record)
        given: dict[str, Any] = {
            k: np.array(v) if isinstance(v, list) else v for k, v in record["grid"].items()
        }
        grid, kernel = (
            TimeGrid(method=METHODS[given.pop("method")], **given),
            Kernel(**record["kernel"]),
        )
        history, points, empty = record["history"], record["reading_points"], np.zeros(0)
        moment = Moment(float(grid.times[len(history) - 1]), empty, empty, empty, kernel)
        times, values = np.array(record["reading_times"]), np.array(record["readings"])
        readings = {
            "sensors": Readings(None if points is None else np.array(points), times, values)
        }
        if probes := record.get("probes"):
            readings["probes"] = Readings(**{key: np.array(each) for key, each in probes.items()})
        return dict(record["about"]), Progress(grid, moment, history, readings)


def _upgraded(record: dict[str, Any]) -> dict[str, Any]:
    """The first records had equal steps, and a digest of the case's tables for their data."""
    (digest, s, order, save_every), step = record["problem"], record["step"]
    times, horizon = [entry["t"] for entry in record["history"]], record["horizon"] or 1
    about = {"digest": digest, "s": s, "order": order, "save_every": save_every, "tolerance": None}
    grid = {
        "times": times,
        "lengths": [step] * (len(times) - 1),
        "saved": [0],
        "unit": step,
        "method": 2,
    }
    kernel = {"order": order, "unit": step, "anchor": horizon, "horizon": horizon}
    return record | {"about": about, "grid": grid, "kernel": kernel, "reading_points": None}
