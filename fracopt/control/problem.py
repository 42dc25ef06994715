"""A problem on one mesh, as drivers see it, and what its solve returns."""

from dataclasses import dataclass, field, replace
from typing import Protocol

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.control.result import ControlResult
from fracopt.control.start import Observer, Start
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.clipped import Clipped
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors, misfit_of, readings_of


@dataclass
class Solution:
    """A result, with what only the package needs.

    Attributes:
        controls: The control and the post-processed one as they are, kinks included.
        failure: Why the solve has not converged, if it has not.
        in_time: A control in time, with a row of cell values for each step.
        grid: In time, the steps that were taken.
    """

    result: ControlResult
    controls: dict[str, Clipped] = field(default_factory=dict)
    failure: str | None = None
    in_time: Floats | None = None
    grid: TimeGrid | None = None

    def add_readings(
        self, sensors: Sensors, model: Floats, further: dict[str, Floats] | None = None
    ) -> None:
        self.result = replace(self.result, sensors=readings_of(sensors, model, further))
        if (misfit := misfit_of(sensors, model)) is not None:
            self.result.summary["sensor_misfit"] = misfit

    def add_probes(self, probes: Probes, read: Sensors, model: Floats) -> None:
        self.result = replace(self.result, probes=probes.table(read, model))

    def converged_result(self) -> ControlResult:
        if self.failure:
            raise ConvergenceError(self.failure, self.result)
        return self.result


class Problem(Protocol):
    """Assembled on one mesh, with every input checked."""

    @property
    def equation(self) -> StationaryEquation: ...

    def solve(self, start: Start, observer: Observer) -> Solution: ...
