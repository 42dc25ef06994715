"""The arguments and results of the table reader. This module does not import pandas."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.mesh.grouped import GroupedMesh
from fracopt.readers.data_file import check_label

# Each transform and its derivative.
TRANSFORMS = {
    "log": (np.log, lambda values: 1 / values),
    "log10": (np.log10, lambda values: 1 / (np.log(10) * values)),
}
PERCENTAGE = re.compile(r"\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*%\s*")


@dataclass(frozen=True)
class Space:
    """The dimension, bounding box and coordinate system of the mesh that a table must fit."""

    dimension: int
    low: Floats
    high: Floats
    crs: str | None = None

    @classmethod
    def of(cls, domain: GroupedMesh) -> Space:
        return cls(domain.cells.dimension, *domain.cells.box, domain.crs)

    @classmethod
    def plane(cls, crs: str | None) -> Space:
        """Describe a plane mesh that does not exist yet, by a box of negligible size."""
        return cls(2, np.zeros(3), np.array([1e-200, 1e-200, 0.0]), crs)

    def is_flat(self, axis: int) -> bool:
        return bool(self.high[axis] - self.low[axis] <= 1e-9 * (self.high - self.low).max())


@dataclass(frozen=True)
class SensorOptions:
    """Keys of `read_sensors`. With `seeks_replicates`, numbered value columns are replicates."""

    sigma: float | str | None = None
    transform: str | None = None
    radius: float = 0.0
    are_probes: bool = False
    further_names: Sequence[str] = ()
    replicates: str | None = None
    seeks_replicates: bool = False
    covariates: Sequence[str] = ()


@dataclass
class Measurements:
    """The samples of a field. `points` has a column for each of `axes` (0, 1, 2 for x, y, z)."""

    axes: list[int]
    points: Floats
    values: Floats
    warnings: list[str]
    times: Floats | None = None
    time_label: str = ""
    has_repeats: bool = False  # whether a point has different values at different times


def check_sigma(name: str, value: Any) -> float | str:
    if not isinstance(value, str) or not value.strip():
        return checks.positive(name, value)
    if match := PERCENTAGE.fullmatch(value):
        checks.positive(name, float(match[1]))
    return value


def check_names(name: str, value: Any) -> str | list[str]:
    labels = [check_label(name, label) for label in checks.as_list(value)]
    if not labels or len({*labels}) < len(labels):
        raise InputError(f"{name} must name a column, or several different ones, not {value!r}.")
    return labels if isinstance(value, list | tuple) else labels[0]


def split_names(value: str | Sequence[str] | None) -> tuple[str | None, list[str]]:
    """Split the key `name` into `DataFile.name` and `SensorOptions.further_names`."""
    if value is None:
        return None, []
    first, *further = checks.as_list(check_names("name", value))
    return first, further
