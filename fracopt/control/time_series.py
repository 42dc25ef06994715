"""The fields of a problem in time, at its saved times."""

from collections.abc import Callable, Sequence
from typing import Any

from fracopt.base.arrays import Floats
from fracopt.mesh.nodes import Function

Frame = dict[str, Function]


class Series(Sequence[Frame]):
    """`series[i]` gives the Functions at `series.times[i]`, by their names. That is collective."""

    def __init__(self, times: Floats, frame: Callable[[int], Frame]) -> None:
        self.times, self._frame = times, frame

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return self._frame(chosen) if isinstance(chosen, int) else [*map(self._frame, chosen)]
