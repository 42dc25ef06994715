"""A solution in the form that carries over to finer meshes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.problem import Solution
from fracopt.control.start import Start
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.clipped import Clipped
from fracopt.mesh.cells import Cells
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.nodes import Nodes


@dataclass
class Level:
    """A state and its controls, at the nodes of the cells of their mesh or of a finer one.

    Attributes:
        in_time: A control in time, with a row of cell values for each step of `grid`.
        readings: In time, the sensors' model values, in their sigmas.
        amplitudes: Those of actuators, with a row for each step.
    """

    state: Floats
    controls: dict[str, Clipped]
    in_time: Floats | None = None
    grid: TimeGrid | None = None
    readings: Floats | None = None
    amplitudes: Floats | None = None

    @classmethod
    def of(cls, solution: Solution, nodes: Nodes) -> Level:
        state, table = solution.result.state.x.array[nodes.of_cells], solution.result.sensors
        readings = (
            np.divide(table["model"], table.get("sigma", 1)) if table and solution.grid else None
        )
        amplitudes = solution.result.amplitudes
        amplitudes = None if amplitudes is None else np.atleast_2d(amplitudes)
        return cls(state, solution.controls, solution.in_time, solution.grid, readings, amplitudes)

    def transferred(self, transfer: Callable[[Floats], Floats]) -> Level:
        controls = {name: c.transformed(transfer) for name, c in self.controls.items()}
        finer = replace(self, state=transfer(self.state), controls=controls)
        if self.in_time is not None:
            numbers = np.arange(len(self.state))[:, None] + 0 * self.state
            finer.in_time = self.in_time[:, np.rint(transfer(numbers)[:, 0]).astype(int)]
        return finer

    def squares_in_time(self, finer: Level, cells: Cells) -> Floats:
        """Return each cell's integral of the squared distance from a finer level's control."""
        assert self.in_time is not None and finer.in_time is not None and self.grid and finer.grid
        gaps = finer.in_time - self.in_time[finer.grid.steps_within(self.grid.times[1:])]
        return finer.grid.lengths @ gaps**2 * cells.volumes[cells.owned]

    def distance_of_amplitudes(self, finer: Level) -> float:
        """Return it relative to the finer level's size."""
        assert self.amplitudes is not None and finer.amplitudes is not None
        lengths, own = np.ones(1), self.amplitudes
        if self.grid and finer.grid:
            lengths, own = finer.grid.lengths, own[finer.grid.steps_within(self.grid.times[1:])]
        square, size = (
            (lengths @ each**2).sum() for each in (finer.amplitudes - own, finer.amplitudes)
        )
        return float(square / (size or square or 1)) ** 0.5

    def as_start(self, nodes: Nodes) -> Start:
        if self.in_time is not None and self.grid:
            return Start(self.in_time, times=self.grid.times[1:])
        control = self.controls["control"].at_nodes().mean(axis=1) if self.controls else None
        return Start(control, nodes.mean_at(nodes.of_cells, self.state))


def with_start_in_cargo(domain: GroupedMesh, start: Start) -> GroupedMesh:
    domain = domain.borrowed()
    if start.control is not None:
        domain.cargo["start_control"] = start.control[:, None]
    if start.state is not None:
        domain.cargo["start_state"] = domain.nodes.on_cells(start.state)
    return domain


def start_in_cargo(domain: GroupedMesh) -> Start:
    """Take it out of the cargo."""
    control, state = (domain.cargo.pop(name, None) for name in ("start_control", "start_state"))
    return Start(
        None if control is None else control[:, 0],
        None if state is None else domain.nodes.mean_at(domain.nodes.of_cells, state),
    )
