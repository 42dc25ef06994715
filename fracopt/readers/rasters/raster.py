"""One quantity of a raster file: the geometry of its grid, and the decoding of its values."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError

# Returns the stored numbers by layer, row and column, for a list of layers and two slices.
type BlockReader = Callable[[Sequence[int], slice, slice], Floats]

_COMMON_NO_DATA = [-99.9, -99.99, -888, -999, -999.9, -999.99, -6999, -7777, -7999, -8888, -9999]
_COMMON_NO_DATA += [-9999.9, -32767, -32768, -99999, -999999, 1 - 2**31, -(2**31)]
_COMMON_NO_DATA += [9999, 32767, 65535, 99999, 999999, 2**31 - 1, 1e20, -1e20]
_MAX_MAGNITUDE = 1e30
# A whole strip, tile or chunk is decompressed to read one of its cells.
_MAX_BLOCK_BYTES = 2**27


@dataclass(frozen=True)
class Axis:
    """The cell centres, ascending or descending, the two outer edges, and the file's indices."""

    centres: Floats
    edges: Floats
    file_indices: Indices

    @staticmethod
    def from_centres(centres: Floats) -> Axis:
        outer, inner = centres[[0, -1]], centres[[1, -2]]
        return Axis(centres, outer + (outer - inner) / 2, np.arange(len(centres)))

    @staticmethod
    def from_step(edge: float, step: float, count: int) -> Axis:
        indices = np.arange(count)
        return Axis(edge + step * (indices + 0.5), edge + step * np.array([0, count]), indices)

    def locate(self, coordinates: Floats) -> tuple[Floats, Mask]:
        """Return fractional indices, clipped to the centres, and which lie within the edges."""
        sign, count = np.sign(self.edges[1] - self.edges[0]), len(self.centres)
        indices = np.interp(sign * coordinates, sign * self.centres, np.arange(count))
        radius = np.ptp(self.edges) * (0.5 + 1e-6 / count)
        return indices, np.abs(coordinates - self.edges.mean()) <= radius

    def centre_on(self, longitude: float) -> Axis:
        """Roll a global axis so that its ends overlap opposite `longitude`."""
        step = np.ptp(self.edges) / len(self.centres)
        if np.ptp(self.edges) < 360 - 0.01 * step:
            return self
        count = int((np.abs(self.centres - self.centres[0]) < 360 - step / 2).sum())
        middle = np.argmin(np.abs((self.centres[:count] - longitude + 180) % 360 - 180))
        turns, indices = np.divmod(middle + np.arange(-(count // 2) - 1, count // 2 + 2), count)
        centres = self.centres[indices] + 360 * np.sign(self.edges[1] - self.edges[0]) * turns
        return replace(Axis.from_centres(centres), file_indices=indices)


@dataclass(frozen=True)
class Raster:
    """The metadata of a band or a variable. No cell has been read.

    Attributes:
        open_reader: Opens the file for reading blocks.
        axes: Those of the rows and of the columns.
        crs: As the file declares it.
        directions: Of the x and the y axis, in columns.
        metres_per_unit: Of the x and the y axis, if the file states their units of length.
        no_data: The stored numbers that the file declares to be missing.
        valid_range: Of the stored numbers.
        time: An xarray variable with the undecoded times of the layers.
    """

    open_reader: Callable[[], AbstractContextManager[BlockReader]]
    axes: tuple[Axis, Axis]
    crs: str | None = None
    is_geographic: bool = False
    directions: Floats = field(default_factory=lambda: np.eye(2))
    metres_per_unit: Floats | None = None
    scale: float = 1.0
    offset: float = 0.0
    no_data: Sequence[float] = ()
    valid_range: Sequence[float] = (-np.inf, np.inf)
    time: Any = None

    def get_corners(self, attribute: str = "edges") -> Floats:
        """Return the four corners of the axes' `edges` or `centres`, in rows."""
        ys, xs = (getattr(axis, attribute)[[0, -1]] for axis in self.axes)
        return np.array([(x, y) for x in xs for y in ys]) @ self.directions.T

    def decode(self, stored: Floats, user_no_data: Sequence[float] | None) -> Floats:
        """Return the values, with NaN for no data. Single precision is kept where it is exact."""
        values = stored.astype(np.result_type(stored, np.float32))
        no_data = np.array([*self.no_data, *(user_no_data or ())], values.dtype)
        is_valid = (values >= self.valid_range[0]) & (values <= self.valid_range[1])
        values[~is_valid | np.isinf(values) | _match_numbers(values, no_data)] = np.nan
        if user_no_data is None:
            _check_undeclared_no_data(values, () if self.no_data else _COMMON_NO_DATA)
        if (self.scale, self.offset) == (1, 0):
            return values
        return values.astype(float) * self.scale + self.offset


def check_storage(dtype: str, block_shape: Sequence[int]) -> None:
    if dtype.startswith("complex"):
        raise InputError("its values are complex. Save their real part or their modulus.")
    if (size := np.prod(block_shape, dtype=float) * np.dtype(dtype).itemsize) > _MAX_BLOCK_BYTES:
        raise InputError(
            f"it is stored in blocks of {size / 2**20:,.0f} MiB, and the limit is "
            f"{_MAX_BLOCK_BYTES // 2**20} MiB. Use smaller ones: gdal_translate -co TILED=YES."
        )


def _match_numbers(values: Floats, numbers: Floats) -> Mask:
    """A limit of a floating-point type is written with few digits, such as -3.4e38."""
    mask = np.isin(values, numbers)
    for number in numbers[np.abs(numbers) >= _MAX_MAGNITUDE]:
        mask |= np.abs(values / number - 1) < 2e-3
    return mask


def _check_undeclared_no_data(values: Floats, candidates: Sequence[float]) -> None:
    """A candidate counts as data if the cells within 1% of it outnumber its own."""
    suspects = values[np.abs(values) >= _MAX_MAGNITUDE][:1].tolist()
    matches = values[np.isin(values, np.array(candidates, values.dtype))]
    for number, count in zip(*np.unique_counts(matches), strict=True):
        if np.count_nonzero(np.abs(values - number) <= 0.01 * abs(number)) <= 2 * count:
            suspects.append(number)
    if suspects:
        text = f"{suspects[0]:.10g}" if 1e6 < abs(suspects[0]) < 1e10 else f"{suspects[0]:.6g}"
        raise InputError(
            f"it has cells of {text}, a common no-data value that it does not declare. Set "
            f"no_data = {text} if they are missing, or no_data = [] if they are data."
        )
