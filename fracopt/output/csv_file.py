"""CSV files of columns."""

import csv
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def get_time_columns(summary: Mapping[str, Any]) -> dict[str, list[float]]:
    history = summary.get("time_history")
    return {name: [entry[name] for entry in history] for name in history[0]} if history else {}


def get_amplitude_columns(summary: Mapping[str, Any]) -> dict[str, list[float]]:
    """In time, a row holds on the step that ends at its t."""
    if "amplitudes" not in summary:
        return {}
    amplitudes = np.array(summary["amplitudes"], float)
    if amplitudes.ndim == 1:
        return {"actuator": [*range(1, len(amplitudes) + 1)], "amplitude": amplitudes.tolist()}
    curves = {f"a{number}": curve for number, curve in enumerate(amplitudes.T.tolist(), 1)}
    return {"t": get_time_columns(summary)["t"][1:], **curves}


def write_columns(path: Path, columns: Mapping[str, Sequence[Any]]) -> None:
    """Text is quoted. The byte order mark, where one is needed, tells Excel the encoding."""
    texts = [[*columns], *(each for each in columns.values() if isinstance(each[0], str))]
    is_ascii = all(str(cell).isascii() for each in texts for cell in each)
    with path.open("w", newline="", encoding="utf-8" if is_ascii else "utf-8-sig") as file:
        is_plain = all(re.fullmatch(r"\w+", name) for name in columns)
        quoting: Any = csv.QUOTE_MINIMAL if is_plain else csv.QUOTE_ALL
        csv.writer(file, quoting=quoting).writerow(map(_inert, columns))
        rows = zip(*(map(_inert, each) for each in columns.values()), strict=True)
        csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, even in quotes."""
    if not isinstance(cell, str) or re.fullmatch(r"-\d+(\.\d+)?", cell):
        return cell
    return "'" + cell if re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell
