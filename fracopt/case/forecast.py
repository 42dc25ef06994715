"""A restart from a fit goes on with the fitted values."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from fracopt.base.checks import is_number
from fracopt.base.parallel import Comm, on_root
from fracopt.case.tables.parameters import statistical_in, values_to_fit
from fracopt.case.tables.values import Tables
from fracopt.output.checkpoints.evolution import read_about
from fracopt.output.result_folder import read_summary

# A value that was copied from the screen has six digits.
_AS_PRINTED = 1e-5


def fitted_in(comm: Comm, folder: Path | None, tables: Tables) -> dict[str, Sequence[float]]:
    """Return the start and the result of each fitted value that the case has not changed."""
    if folder is None or tables.keys() & {"control", "adapt"}:
        return {}
    about = read_about(comm, folder) if "time" in tables else None
    fitted = (about.get("fitted") or {}) if about else on_root(comm, lambda: _in_summary(folder))
    given = _fittable(tables)
    return {
        name: (start, value)
        for name, (start, value) in fitted.items()
        if name in given and (given[name] == start or _is_copy(given[name], value))
    }


def _is_copy(given: Any, value: float) -> bool:
    return is_number(given) and math.isclose(given, value, rel_tol=_AS_PRINTED)


def _fittable(tables: Tables) -> dict[str, Any]:
    stated = tables.get("prior", {}) | {"sigma": tables.get("sensors", {}).get("sigma")}
    return values_to_fit(tables) | {name: stated[name] for name in statistical_in(tables)}


def _in_summary(folder: Path) -> Mapping[str, Sequence[float]]:
    """The first checkpoints did not say that their values were fitted."""
    summary = read_summary(folder) if (folder / "summary.json").is_file() else {}
    starts = _fittable(summary["case"]) if {"fit", "case"} <= summary.keys() else {}
    return {
        name: (starts[name], summary["fit"][name]["value"])
        for name in starts
        if name in summary["fit"]
    }
