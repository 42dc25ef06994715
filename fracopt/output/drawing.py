"""Which pictures a result gets."""

import warnings
from pathlib import Path

from fracopt.base.errors import FracoptWarning
from fracopt.base.parallel import on_root
from fracopt.control.result import ControlResult, seen_of
from fracopt.output.csv_file import get_amplitude_columns, get_time_columns
from fracopt.pictures.adaptation import adaptation_figure
from fracopt.pictures.amplitudes import amplitudes_figure
from fracopt.pictures.panels import solution_figure
from fracopt.pictures.readings import mu_figure, readings_figure
from fracopt.pictures.residuals import residuals_figure
from fracopt.pictures.thinning import Visible, largest_cells
from fracopt.pictures.time_history import time_history_figure


def draw_pictures(staging: Path, result: ControlResult) -> None:
    """Collective."""
    seen, mesh = seen_of(result), result.state.function_space.mesh
    adapted = largest_cells(mesh) if result.summary.get("adapt_history") else None
    on_root(mesh.comm, lambda: _draw(staging, result, seen, adapted))


def _draw(
    staging: Path, result: ControlResult, seen: Visible | None, adapted: Visible | None
) -> None:
    name, summary = "solution.png", result.summary
    try:
        assert seen is not None
        solution_figure(seen, result.converged, result.sensors).savefig(staging / name)
        if result.sensors and {"value", "t"} & result.sensors.keys():
            name = "sensors.png"
            if "value" in result.sensors or len(set(result.sensors["t"])) > 1:
                readings_figure(result.sensors).savefig(staging / name)
        if result.sensors and "standardized" in result.sensors:
            name = "residuals.png"
            residuals_figure(result.sensors).savefig(staging / name)
        if result.probes and len(set(result.probes.get("t", ()))) > 1:
            name = "probes.png"
            readings_figure(result.probes).savefig(staging / name)
        if columns := get_time_columns(summary):
            name = "time.png"
            time_history_figure(columns).savefig(staging / name)
        if columns := get_amplitude_columns(summary):
            name = "amplitudes.png"
            amplitudes_figure(columns).savefig(staging / name)
        if history := summary.get("mu_history"):
            name = "mu.png"
            mu_figure(history, summary["mu"], summary["sensor_misfit"]).savefig(staging / name)
        if adapted:
            name, tolerance = "adapt.png", summary.get("case", {}).get("adapt", {}).get("tolerance")
            history, nodes = summary["adapt_history"], summary["nodes"]
            adaptation_figure(adapted, nodes, history, tolerance).savefig(staging / name)
    except Exception as error:  # a picture is not worth the result
        (staging / name).unlink(missing_ok=True)
        warnings.warn(f"{name} could not be drawn: {error}", FracoptWarning, stacklevel=1)
