"""A field that is given at some times, as a file's frames are, and is linear in t between them."""

import random
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

from mpi4py import MPI

import numpy as np
from scipy.sparse import csr_array

from fracopt.base.arrays import Floats
from fracopt.base.errors import FracoptWarning, InputError
from fracopt.base.parallel import Comm, anywhere, warn_once
from fracopt.fem.fields.visit import Place

Span = tuple[float, float]
EVER: Span = (-np.inf, np.inf)
# Of a time that was written with six digits, or in single precision.
_ROUNDING = 1e-5
_CACHED_BYTES = 2**28


def _within(inner: Span, outer: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1] + 1e-9 * abs(outer[1])


def select_frames(times: Floats, span: Span) -> range:
    """Return the indices, among ascending times, of the frames that a span needs."""
    first = max(int(np.searchsorted(times, span[0], "right")) - 1, 0)
    return range(first, min(int(np.searchsorted(times, span[1])) + 1, len(times)))


class Interpolation(Protocol):
    def matrix(self, x: Floats) -> csr_array:
        """Return the matrix that maps a frame's values to those at the points."""


class InterpolationCache:
    """Caches the matrices of recent point sets, since each set recurs at every time."""

    def __init__(self) -> None:
        self._entries: dict[Any, tuple[Floats, csr_array, int]] = {}
        self._bytes, self._random = 0, random.Random(0)

    def interpolate(self, interpolation: Interpolation, values: Floats, x: Floats) -> Floats:
        key = interpolation, x.shape, x[:, :: x.shape[1] // 61 + 1].tobytes()
        if key in self._entries:
            if np.array_equal(self._entries[key][0], x):
                return self._entries[key][1] @ values
            self._bytes -= self._entries.pop(key)[2]
        matrix = interpolation.matrix(x)
        size = 4096 + sum(array.nbytes for array in (x, matrix.data, matrix.indices, matrix.indptr))
        self._entries[key], self._bytes = (x.copy(), matrix, size), self._bytes + size
        while self._bytes > _CACHED_BYTES:
            # The sets recur in a cycle, so the least recently used is the next to be needed.
            self._bytes -= self._entries.pop(self._random.choice(list(self._entries)))[2]
        return matrix @ values


@dataclass
class Frames:
    """The part of a series that is in memory.

    Attributes:
        times: Of all frames, ascending.
        stepwise: Whether a frame holds since the one before, as a control does on its step.
        fields: The frames that `span` needs, by their index in `times`.
        layouts: Of the frames whose coverage may differ from the previous one's, objects with a
            method `covers`.
        notes: The warnings for a use in time.
    """

    times: Floats
    stepwise: bool
    span: Span
    fields: dict[int, Any] = field(default_factory=dict)
    layouts: dict[int, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.times.flags.writeable = False

    def serve(self, span: Span) -> bool:
        return _within(span, self.span)

    def at(self, x: Floats, t: float) -> Floats:
        times, first, last = self.times, min(self.fields), max(self.fields)
        # Rounding must not carry the end of a step into the next.
        later = int(np.clip(np.searchsorted(times, t - 1e-15 * abs(t)), first, last))
        values = self.fields[later](x)
        if self.stepwise or later == first or t >= times[later]:
            return values
        weight = (times[later] - t) / (times[later] - times[later - 1])
        return values + weight * (self.fields[later - 1](x) - values)


class SeriesField:
    """A callable of points and t. Of points alone it gives the last frame.

    Args:
        comm: The ranks that have it.
        name: What messages call it.
        last: The last frame.
        load: Reads the frames for a span, collectively on the communicator that it is given.
    """

    def __init__(
        self,
        comm: Comm,
        name: str,
        last: Callable[[Floats], Floats],
        load: Callable[[Comm, Span], Frames],
    ) -> None:
        self.comm, self._name, self._last, self._load = comm, name, last, load
        self._frames: Frames | None = None
        self._posed: set[Span] = set()
        self._has_warned = False

    @property
    def times(self) -> Floats:
        """Those of the frames, ascending."""
        return (self._frames or self.keep(MPI.COMM_SELF, (0.0, 0.0))).times

    def __call__(self, x: Floats, t: float | None = None) -> Floats:
        if t is None:
            return self._last(x)
        if not np.isfinite(t):
            raise InputError(f"t must be finite, not {t}.")
        if not self._frames or not self._frames.serve((t, t)):
            self.keep(MPI.COMM_SELF, EVER)
        if not self._has_warned:
            for message in self._warnings((t, t), "is asked for"):
                self._has_warned = True
                warnings.warn(message, FracoptWarning, stacklevel=2)
        return self._at(x, t)

    def in_problem(self, x: Floats, t: float) -> Floats:
        """As a call, but silent where the problem has warned, and at t = 0.

        Every field is checked at t = 0, also before a problem is posed and for a final target.
        """
        is_posed = any(_within((t, t), span) for span in self._posed)
        return self._at(x, t) if is_posed or t == 0 else self(x, t)

    def keep(self, comm: Comm, span: Span) -> Frames:
        """Have the frames for this span in memory, with those that are. Collective on `comm`."""
        if anywhere(comm, not self._frames or not self._frames.serve(span)):
            known = comm.allgather(self._frames.span if self._frames else span)
            self._frames = self._load(comm, (np.min([*known, span]), np.max([*known, span])))
        assert self._frames is not None
        return self._frames

    def pose(self, span: Span) -> list[str]:
        """Get ready for a problem, and return what to warn of, the first time. Collective."""
        if span in self._posed:
            return []
        times, (start, end) = self.keep(self.comm, span).times, span
        overlap = min(end, times[-1]) - max(0, times[0])
        # A field for the final time alone may have its first frame there.
        if len(times) > 1 and (overlap <= 0 if start < end else overlap < -_ROUNDING * end):
            raise InputError(
                f"{self._name} has frames from t = {times[0]:g} to {times[-1]:g}, which do not "
                f"cover the run's t = 0 to {end:g} at all. Check time.start, time.unit and "
                "time.end against the file's times."
            )
        self._posed.add(span)
        return self.comm.bcast(self._warnings(span, "the problem needs"))

    def _at(self, x: Floats, t: float) -> Floats:
        frames = self._frames
        if not frames or not frames.serve((t, t)):
            frames = self.keep(MPI.COMM_SELF, (t, t))
        return frames.at(np.asarray(x, float), t)

    def _warnings(self, span: Span, needs: str) -> list[str]:
        assert self._frames is not None
        (start, end), times = span, self._frames.times
        found = [f"{self._name}: {note}" for note in self._frames.notes]
        slack = _ROUNDING * min(max(abs(end), abs(times[-1])), 100 * np.ptp(times))
        if len(times) > 1 and (start < times[0] - slack or end > times[-1] + slack):
            needed = f"{start:g}" + f" to {end:g}" * bool(end > start)
            found.append(
                f"{self._name} has frames from t = {times[0]:g} to {times[-1]:g}, and {needs} "
                f"t = {needed}. Past its ends the nearest frame is held."
            )
        return found


def follows_time(key: str) -> bool:
    """An initial value is the last frame, so that a run goes on from an earlier one."""
    return key.split(".")[0] != "initial"


def pose_series(uses: Iterable[tuple[SeriesField, Span]]) -> None:
    """Have each series ready for its span, and warn once where it falls short. Collective."""
    found = {message: series.comm for series, span in uses for message in series.pose(span)}
    for message, comm in found.items():
        warn_once(comm, message)


def follow_series(entries: Iterable[tuple[Any, Place]], end: float, transient: bool) -> None:
    """Pose the series among a model's entries. Its operator may be `transient`. Collective."""
    uses = []
    for given, place in entries:
        if isinstance(given, SeriesField) and place.role.timed and follows_time(place.key):
            if place.path[0] == "coefficients" and not transient and len(given.times) > 1:
                raise InputError(
                    "A wall's data is a series in time, and the operator has only its last "
                    "frame. Build the operator with transient=True."
                )
            uses.append((given, (end if place.key == "final_target" else 0.0, end)))
    pose_series(uses)
