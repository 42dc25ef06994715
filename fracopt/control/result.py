"""What a control problem returns."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import largest, smallest
from fracopt.control.time_series import Frame, Series
from fracopt.mesh.domain import Domain
from fracopt.mesh.nodes import Function
from fracopt.pictures.panels import FLAT, SHOWN, Panel, solution_figure
from fracopt.pictures.thinning import Visible, visible

FIELD_NAMES = (
    "state",
    "control",
    "control_postprocessed",
    "adjoint",
    "target",
    "active_set",
    "state_multiplier",
)
INDICATOR = "error_indicator"
UNDER_A_PRIOR = ("state_sd", "source")
# The attributes that are lists of Functions, and what the stored names of those begin with.
NUMBERED = {"samples": "sample_", "replicates": "replicate_"}
Figures = dict[str, float | None]
# The snapshots' times, as shares of the run. What spreads changes fastest at first, what a source
# drives needs a while to show, and a control acts throughout.
_SPREADING, _DRIVEN, _CONTROLLED = (0, 0.1, 0.4, 1), (0.1, 0.25, 0.5, 1), (0.25, 0.5, 0.75, 1)
# Around the sensors and probes, as a share of their extent.
_BORDER = 0.1
_IN_REPR = ("objective", "iterations", "state_max")


@dataclass(frozen=True, repr=False)
class ControlResult:
    """What a solve returns: the solution's Functions, and a summary of numbers about it.

    What does not apply is None, such as the control and the adjoint of a state equation alone.

    Attributes:
        state: The state u.
        summary: The numbers, under the keys of `summary.json`.
        control: The control z, constant on each cell. A variational control lives in no finite
            element space, so this holds its nodal values; the summary uses the exact function.
        control_postprocessed: The control that the optimality condition gives for the adjoint, at
            the nodes. It is usually more accurate than one that is constant on each cell.
            With a `region` it is a discontinuous Function that is 0 outside, and so is a
            variational control.
        adjoint: The adjoint state p.
        target: The target's nodal values. With a region to `observe` it is likewise discontinuous.
        active_set: By cell, −1 at the lower bound, 1 at the upper, and 0 between them. A cell
            that a variational control's kink cuts has the mean.
        error_indicator: By cell, where the error arises, once it has been estimated.
        domain: After adapting, the final mesh with its groups.
        sensors: The columns of sensors.csv, by their names.
        probes: The columns of probes.csv, likewise.
        series: In time, `series[i]` is a dict of the Functions at `series.times[i]`, by their
            names, and taking it is collective. The other attributes are those at the end. Without
            a control the series is read from the files, and is None if none were written.
        state_sd: With a prior, `state` is the posterior mean, trend included, and this is its
            standard deviation at the nodes.
        source: With a prior, the posterior mean of the source, its known part included.
        samples: The draws from the posterior that the prior has asked for.
        replicates: The posterior mean of each replicate, if there are several. The other
            Functions are those of the first.
        state_multiplier: With bounds on the state, the density of their Lagrange multiplier. It is
            positive where the upper bound holds the state, and negative where the lower does.
    """

    state: Function
    summary: dict[str, Any]
    control: Function | None = None
    control_postprocessed: Function | None = None
    adjoint: Function | None = None
    target: Function | None = None
    active_set: Function | None = None
    error_indicator: Function | None = None
    domain: Domain | None = None
    sensors: dict[str, list[Any]] | None = None
    series: Series | None = None
    probes: dict[str, list[Any]] | None = None
    _estimator: Callable[[], tuple[Figures, Function]] | None = field(default=None, compare=False)
    state_sd: Function | None = None
    source: Function | None = None
    samples: list[Function] | None = None
    replicates: list[Function] | None = None
    state_multiplier: Function | None = None

    @property
    def amplitudes(self) -> Floats | None:
        """Those of the actuators. In time they have a row for each step."""
        return np.array(self.summary["amplitudes"], float) if "amplitudes" in self.summary else None

    @property
    def objective(self) -> float | None:
        """The value of the objective, with all its terms."""
        return self.summary.get("objective")

    @property
    def converged(self) -> bool:
        """False only for the result that a `ConvergenceError` carries, or a stored copy of it."""
        return bool(self.summary["converged"])

    @property
    def iterations(self) -> int:
        """How many iterations the optimiser took, or 0 if there was none."""
        return int(self.summary.get("iterations", 0))

    @property
    def history(self) -> list[dict[str, Any]]:
        """`iteration`, `objective` and `optimality` of every iterate, the first included."""
        return list(self.summary.get("history", []))

    def estimate_error(self) -> Figures:
        """Return the relative L² distances from the continuous problem's solution. Collective.

        The keys are "state", and "control" for the post-processed or variational control. In time
        "readings" is the largest error of a sensor's model value, in its sigma if it has one. The
        first call solves on a finer mesh, and fills in `summary` and `error_indicator`.

        Raises:
            InputError: If the data has changed since the solve, or the result was stored without
                an estimate.
            ConvergenceError: If the finer solve fails, or would not fit in memory.
        """
        if self.summary.get("error_estimate") is None:
            if self._estimator is None:
                raise InputError(
                    "This result no longer knows its problem. Estimate its error before saving it."
                )
            self.summary["error_estimate"], indicator = self._estimator()
            self.summary.pop("not_estimated", None)
            object.__setattr__(self, INDICATOR, indicator)
        return dict(self.summary["error_estimate"])

    def plot(self) -> Any:
        """Return a Matplotlib figure like solution.png. Collective; every rank gets one."""
        seen = self.state.function_space.mesh.comm.bcast(seen_of(self))
        return solution_figure(seen, self.converged, self.sensors)

    def __repr__(self) -> str:
        nodes = self.state.function_space.dofmap.index_map.size_global
        figures = [f"converged={self.converged}", f"nodes={nodes}"]
        known = (key for key in _IN_REPR if self.summary.get(key) is not None)
        figures += [f"{key}={self.summary[key]:.6g}" for key in known]
        return f"ControlResult({', '.join(figures)})"


def seen_of(result: ControlResult) -> Visible | None:
    """Give rank 0 what solution.png shows, which under a prior is not the margin. Collective."""
    window = None
    if result.state_sd is not None and result.summary.get("case", {}).get("mesh", {}).get("margin"):
        tables = [each for each in (result.sensors, result.probes) if each]
        x = np.hstack([[table[name] for name in ("x", "y", "model")] for table in tables])
        x = x[:2, ~np.isnan(x[2])]  # probes outside the mesh have no value
        border = _BORDER * np.ptp(x, axis=1).max()
        window = np.array([x.min(axis=1) - border, x.max(axis=1) + border])
    return visible(shown_fields(result), window)


def shown_fields(result: ControlResult) -> dict[Panel, Function]:
    """Return the panels of solution.png. Collective."""
    if not (series := result.series):
        return {Panel(n): getattr(result, n) for n in SHOWN if getattr(result, n) is not None}
    places = _snapshots(series, result.control is not None)
    frames = ((series.times[place], series[place]) for place in places)
    return {Panel(name, t): frame[name] for t, frame in frames for name in SHOWN if name in frame}


def _snapshots(series: Series, is_controlled: bool) -> list[int]:
    """Choose up to four frames, after those at the start in which there is nothing to see."""
    last = len(series) - 1
    usual = sorted({round(each * last) for each in (_CONTROLLED if is_controlled else _SPREADING)})
    varying = next((place for place in usual if _varies(series[place])), None)
    if varying is None or varying == usual[0]:
        return usual
    first = bisect_left(series, True, usual[0] + 1, varying, key=_varies)
    places = [first - 1]
    for share in _CONTROLLED if is_controlled else _DRIVEN:
        places.append(max(places[-1] + 1, first - 1 + round(share * (last - first + 1))))
    return [place for place in places[1:] if place <= last]


def _varies(frame: Frame) -> bool:
    """Whether the state or the control differs from place to place. Collective."""
    for function in (frame[name] for name in ("state", "control") if name in frame):
        space = function.function_space
        comm, owned = space.mesh.comm, function.x.array[: space.dofmap.index_map.size_local]
        low, high = smallest(comm, owned), largest(comm, owned)
        if high - low > FLAT * max(-low, high):
            return True
    return False
