"""What a command prints when it has finished."""

from pathlib import Path
from typing import Any

from fracopt.cli.console import say
from fracopt.output.manifest import Manifest
from fracopt.output.result_folder import OPTIONAL_FILES

_FIGURES = (
    "objective",
    "control_l2",
    "active_fraction",
    "control_error_bound",
    "state_violation",
    "sensor_misfit",
    "state_l2",
    "state_max",
    "state_sd_l2",
    "log_likelihood",
    "newton_iterations",
)
_LARGE_ERROR = 0.01


def _print_estimate(summary: dict[str, Any]) -> None:
    if summary["error_estimate"] is None:
        say(f"The mesh's error was not estimated: {summary.get('not_estimated', 'see below.')}")
        return
    errors = {name: value for name, value in summary["error_estimate"].items() if value is not None}
    for name, value in errors.items():
        say(f"  {'error_estimate ' + name:<23} {value:.2e}")
    advice = "Use a finer mesh, more steps, or a smaller time.tolerance."
    # Readings are in sigmas, as the misfit is. Probes have the state's units.
    peak = max((abs(entry["state_max"]) for entry in summary.get("time_history", ())), default=0)
    if errors.pop("readings", 0) > summary.get("sensor_misfit", _LARGE_ERROR * peak):
        say(f"The mesh and the steps leave a large error in the model's readings. {advice}")
    worst = max(errors.values())
    if worst > _LARGE_ERROR and not {"adapt_history", "fit"} & summary.keys():
        if "time_history" not in summary:
            advice = "[adapt] refines the mesh until that is small: try --set adapt.tolerance=1e-3."
        say(f"This answer is about {100 * worst:.1f}% from the continuous problem's. {advice}")


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    choices = [summary[key] for key in ("method", "preconditioner", "optimizer") if summary[key]]
    say(
        f"{'Solved' if summary['converged'] else 'Not converged'} on {summary['nodes']:,} nodes "
        f"and {summary['ranks']} rank(s) in {summary['seconds']['total']:.1f} s "
        f"({', '.join(choices)})."
    )
    figures = {key: summary[key] for key in _FIGURES if summary.get(key) is not None}
    validation = summary.get("cross_validation", {}).items()
    figures |= {f"leave-one-out {name}": value for name, value in validation if value is not None}
    if "mu_history" in summary:
        figures["mu"] = summary["mu"]
    figures |= {f"error {name}": value for name, value in summary.get("errors", {}).items()}
    figures |= {f"fitted {name}": value for name, value in summary.get("fitted", {}).items()}
    if "time_history" not in summary and len(amplitudes := summary.get("amplitudes", ())) <= 12:
        figures |= {f"amplitude {number}": each for number, each in enumerate(amplitudes, 1)}
    for name, value in figures.items():
        say(f"  {name:<23} {value:.8g}")
    for name, each in summary.get("trend", {}).items():
        say(f"  {'trend ' + name:<23} {each['value']:.8g} ± {each['standard_error']:.3g}")
    if len(names := summary.get("replicates", ())) > 1:
        say(f"The state is that of {names[0]}, the first of {len(names)} replicates.")
    if error := summary.get("state_sd_error"):
        say(f"state_sd is sampled, with a standard error of {error:.1%}. See prior.draws.")
    if summary["converged"] and summary.get("optimum") == "local":
        say("The equation is nonlinear, so this optimum is local. Another start may find a better.")
    _print_estimate(summary)
    written_names = Manifest(folder).list_names("solve")
    pictures = ", ".join(name for name in OPTIONAL_FILES if name in written_names)
    say(f"Results are in {folder}: {pictures}, solution.xdmf (for ParaView) and summary.json.")
