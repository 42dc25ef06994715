"""Errors against a solution that the user knows."""

from collections.abc import Mapping

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.problem import Solution
from fracopt.equations.timing import Time
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.clipped import Clipped
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.norms import control_error, state_errors
from fracopt.mesh.grouped import GroupedMesh


class ExactSolution:
    """The fields, a state or a control or both, that errors are measured against."""

    def __init__(
        self,
        domain: GroupedMesh,
        fields: Mapping[str, FieldLike],
        s: float,
        time: Time | None = None,
    ) -> None:
        self._domain, self._s, end = domain, s, time.end if time else 0.0
        self._fields = {
            name: Field(domain, given, f"exact.{name}", s, timed=bool(time))
            .at(end)
            .require_finite(domain.cells.owned)
            for name, given in fields.items()
            if given is not None
        }

    def errors(self, solution: Solution) -> dict[str, float]:
        cells = self._domain.cells
        errors: dict[str, float] = {}
        if "state" in self._fields:
            by_cell = solution.result.state.x.array[self._domain.nodes.of_cells]
            errors |= state_errors(cells, by_cell, self._fields["state"], self._s)
        if "control" in self._fields:
            for name, control in solution.controls.items():
                errors[f"{name}_l2"] = control_error(cells, control, self._fields["control"])
            if solution.in_time is not None and solution.grid:
                errors["control_l2"] = self._error_in_time(solution.in_time, solution.grid)
        return errors

    def _error_in_time(self, controls: Floats, grid: TimeGrid) -> float:
        """Integrate with two Gauss points a step."""
        cells, squares = self._domain.cells, 0.0
        for begin, length, values in zip(grid.times, grid.lengths, controls, strict=False):
            control = Clipped(np.broadcast_to(values[:, None], self._domain.nodes.of_cells.shape))
            for share in (0.5 - 12**-0.5, 0.5 + 12**-0.5):
                truth = self._fields["control"].at(begin + share * length)
                squares += length / 2 * control_error(cells, control, truth) ** 2
        return squares**0.5
