"""Recognises by their content the files of a run in a directory that has no manifest.

Releases up to 1a940d1 wrote none. A file counts only if the run's summary or checkpoint implies it,
and it has fracopt's signature or, for a table, equals the one that the stored numbers give.
"""

import json
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from fracopt.output.convergence import write_csv
from fracopt.output.csv_file import get_amplitude_columns, get_time_columns, write_columns
from fracopt.output.stored_file import read_record
from fracopt.readers.hdf5 import open_hdf5

# Matplotlib's text chunk, and the resolution of 110 dpi (4331 pixels per metre).
_PNG_SIGNATURES = b"Software\0Matplotlib", b"pHYs" + 2 * (4331).to_bytes(4)
_XDMF_SIGNATURE = b"FracoptFormatVersion="
# A study writes its probes.csv directly after its study.json.
_STUDY_WRITE_SECONDS = 10

Checks = dict[str, Callable[[Path], object]]


def recognize_files(directory: Path) -> dict[str, str]:
    """Return the command, "solve" or "study", that has written each recognised file."""
    commands = {}
    for command, get_checks in (("study", _get_study_checks), ("solve", _get_solve_checks)):
        for name, check in get_checks(directory).items():
            path = directory / name
            with suppress(Exception):  # an unrelated file causes every kind of exception
                if path.is_file() and not path.is_symlink() and check(path):
                    commands[name] = command
    return commands


def is_fracopt_hdf5(path: Path) -> bool:
    with suppress(OSError), open_hdf5(path) as file:
        return {"format_version", "cell_type", "coordinates"} <= set(file.attrs)
    return False


def _get_solve_checks(directory: Path) -> Checks:
    def read_columns(name: str) -> Any:
        return read_record(directory / "solution.h5", name)

    def has_running_series() -> bool:
        return bool(read_record(directory / "checkpoint.h5", "course"))

    checks: Checks = {"checkpoint.h5": is_fracopt_hdf5}
    if (summary := _read_json(directory / "summary.json")) is None:
        return checks | {
            "series.h5": lambda path: has_running_series() and is_fracopt_hdf5(path),
            "solution.xdmf": lambda path: has_running_series() and _is_fracopt_xdmf(path),
        }
    return checks | {
        "summary.json": lambda path: True,
        "solution.h5": is_fracopt_hdf5,
        "solution.xdmf": _is_fracopt_xdmf,
        "series.h5": lambda path: "time_history" in summary and is_fracopt_hdf5(path),
        "sensors.csv": lambda path: _is_table(path, read_columns("sensors")),
        "probes.csv": lambda path: _is_table(path, read_columns("probes")),
        "time.csv": lambda path: _is_table(path, get_time_columns(summary)),
        "amplitudes.csv": lambda path: _is_table(path, get_amplitude_columns(summary)),
        "solution.png": _is_fracopt_png,
        "sensors.png": lambda path: read_columns("sensors") and _is_fracopt_png(path),
        "residuals.png": lambda path: "cross_validation" in summary and _is_fracopt_png(path),
        "probes.png": lambda path: read_columns("probes") and _is_fracopt_png(path),
        "time.png": lambda path: "time_history" in summary and _is_fracopt_png(path),
        "amplitudes.png": lambda path: "amplitudes" in summary and _is_fracopt_png(path),
        "mu.png": lambda path: "mu_history" in summary and _is_fracopt_png(path),
        "adapt.png": lambda path: "adapt_history" in summary and _is_fracopt_png(path),
    }


def _get_study_checks(directory: Path) -> Checks:
    checks: Checks = {}
    for stem in ("study", "study-unfinished"):
        if record := _read_json(directory / f"{stem}.json"):
            checks[f"{stem}.json"] = lambda path: True
            checks[f"{stem}.csv"] = partial(_is_table, table=record.get("levels"), write=write_csv)
            checks[f"{stem}.png"] = _is_fracopt_png
    if "study.json" in checks:
        checks["probes.csv"] = _is_study_probe_table
    return checks


def _read_json(path: Path) -> dict[str, Any] | None:
    """Return the content of a JSON file that fracopt has written, or else None."""
    with suppress(OSError, ValueError, TypeError, KeyError):
        record = json.loads(path.read_bytes())
        if record["format_version"] and record["versions"]["fracopt"]:
            return dict(record)
    return None


def _is_table(path: Path, table: Any, write: Callable[[Path, Any], None] = write_columns) -> bool:
    if not table:
        return False
    with tempfile.TemporaryDirectory() as scratch_directory:
        write(expected := Path(scratch_directory, path.name), table)
        return path.read_bytes() == expected.read_bytes()


def _is_study_probe_table(path: Path) -> bool:
    """study.json does not hold the probes' values, so the time of writing is the evidence."""
    record_path = path.with_name("study.json")
    delay = path.stat().st_mtime - record_path.stat().st_mtime
    return (
        abs(delay) < _STUDY_WRITE_SECONDS
        and "probes" in json.loads(record_path.read_bytes())["case"]
        and b"model" in _read_header(path).partition(b"\r\n")[0]
    )


def _is_fracopt_xdmf(path: Path) -> bool:
    return _XDMF_SIGNATURE in _read_header(path)


def _is_fracopt_png(path: Path) -> bool:
    return all(signature in _read_header(path) for signature in _PNG_SIGNATURES)


def _read_header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)
