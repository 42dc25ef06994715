"""Matplotlib figures that need no screen, no global state and no writable home folder."""

import os
import sys
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

from fracopt.base.machine.cache import cache_folder, is_writable


def new_figure(width: float, height: float) -> Any:
    home = Path(os.path.expanduser("~"))
    if not all(is_writable(home / folder / "matplotlib") for folder in (".config", ".cache")):
        os.environ.setdefault("MPLCONFIGDIR", str(cache_folder() / "matplotlib"))
    if not is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = str(cache_folder())  # for Fontconfig, which Matplotlib asks
    return _figure_class()(figsize=(width, height), dpi=110, layout="constrained")


def part_long_labels(axes: Any) -> None:
    """Eastings have six digits, which would run into each other."""
    if max(map(abs, axes.get_xlim())) >= 1e4:
        axes.locator_params(axis="x", nbins=3)


@cache
def _figure_class() -> type:
    try:
        from matplotlib.figure import Figure
    except ValueError:
        # MPLBACKEND names one that this environment lacks, as under a notebook. None is needed.
        for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
            del sys.modules[name]
        backend = os.environ.pop("MPLBACKEND", "")
        try:
            from matplotlib.figure import Figure
        finally:
            os.environ["MPLBACKEND"] = backend

    class ShownFigure(Figure):
        """A notebook shows this one even if pyplot has never been imported."""

        def _repr_png_(self) -> bytes:
            picture = BytesIO()
            self.savefig(picture, format="png")
            return picture.getvalue()

    return ShownFigure
