"""Probes: places at which the answer is read, and which take no part in finding it."""

from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import warn_once
from fracopt.fem.observation import gaps_to_mesh, outside_the_mesh, require_times
from fracopt.fem.sensors import Readings, Sensors, readings_of
from fracopt.mesh.grouped import GroupedMesh


@dataclass(frozen=True, eq=False)
class Probes:
    """`sensors` are the `given` ones, without any values.

    A grid of probes may overhang the mesh. Those that are `outside` keep their rows, with NaN.
    """

    given: Sensors
    sensors: Sensors
    outside: Mask

    @classmethod
    def on(cls, domain: GroupedMesh, given: Sensors, end: float | None) -> Probes:
        """`end` is that of a problem in time. Collective."""
        gaps = gaps_to_mesh(domain, given, "probes")
        if gaps.all():
            raise InputError(outside_the_mesh(given, gaps))
        if gaps.any():
            warn_once(domain.comm, f"{outside_the_mesh(given, gaps)} Such probes read NaN.")
        sensors = replace(given, values=None, sigma=None)
        if end is not None:
            require_times(sensors, end)
        return cls(given, sensors, gaps > 0)

    def table(self, read: Sensors, model: Floats) -> Readings:
        """`read` are its sensors, repeated for each frame if they have no times of their own."""
        return readings_of(read, np.where(np.resize(self.outside, len(model)), np.nan, model))
