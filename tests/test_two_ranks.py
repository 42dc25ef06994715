"""Runs the tests that are marked `ranks` again, on two."""

import pytest
from support import ROOT, python


@pytest.mark.launches
def test_the_library_on_two_ranks():
    done = python(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-m",
        "ranks",
        ROOT / "tests",
        ranks=2,
        timeout=3000,
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-6000:]
