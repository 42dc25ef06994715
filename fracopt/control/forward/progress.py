"""A run in time so far, and how it goes on when the end or the sensors have changed."""

from dataclasses import dataclass

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.equations.transient.grid import TimeGrid
from fracopt.equations.transient.stepper import Moment


@dataclass
class Readings:
    """The model's value for each reading, with what the steps so far have given to it.

    `points` is None if a checkpoint has not kept them.
    """

    points: Floats | None
    times: Floats
    values: Floats

    @classmethod
    def none(cls) -> Readings:
        return cls(np.zeros((0, 1)), np.zeros(0), np.zeros(0))

    def matching(self, points: Floats, times: Floats, span: float) -> Floats:
        """Return the value for each of these readings, or NaN if it is none of ours."""

        def keys(points: Floats, times: Floats) -> list[bytes]:
            return [
                row.tobytes()
                for row in np.column_stack([points, np.rint(1e9 * times / span)]) + 0.0
            ]

        # Without its points, a reading is known by its place in the table.
        ours = np.arange(len(self.times)) if self.points is None else self.points
        theirs = np.arange(len(times)) if self.points is None else points
        known = dict(zip(keys(ours, self.times), self.values, strict=True))
        return np.array([known.get(key, np.nan) for key in keys(theirs, times)])


@dataclass
class Progress:
    """`grid` has the steps to come too, and `history` an entry for each time up to the moment's.

    `readings` has those of the "sensors" and of the "probes", if there are any.
    """

    grid: TimeGrid
    moment: Moment
    history: list[dict[str, float]]
    readings: dict[str, Readings]

    @property
    def step(self) -> int:
        return len(self.history) - 1
