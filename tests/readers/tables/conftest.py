from contextlib import nullcontext

import pytest
from support import shape

from fracopt import FracoptWarning, read_sensors


@pytest.fixture(scope="module")
def square():
    return shape("square", 2)


@pytest.fixture
def read_text(square, tmp_path):
    """Read sensors from `text`, with the text `wells` as locations, and expect any `warning`."""

    def read_text(text, warning=None, wells=None, **keys):
        (tmp_path / "lab.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        if wells:
            keys["locations"] = tmp_path / "wells.csv"
            keys["locations"].write_text(wells)
        with pytest.warns(FracoptWarning, match=warning) if warning else nullcontext():
            return read_sensors(tmp_path / "lab.csv", square, **keys)

    return read_text
