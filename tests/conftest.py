import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import locale
import sys
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def folder(tmp_path):
    """A temporary folder that is the same on every rank."""
    yield Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
    MPI.COMM_WORLD.barrier()


@pytest.fixture(autouse=True)
def pictures_only_where_they_are_checked(request, monkeypatch):
    """Drawing takes ten times as long as a small solve."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path: Path(path).touch())


@pytest.fixture(autouse=True)
def estimates_only_where_they_are_checked(request, monkeypatch):
    """An estimate takes several times as long as its solve."""
    if not {"release", "test_estimate.py"} & set(request.path.parts):
        monkeypatch.setattr("fracopt.case.accuracy._obstacle", lambda *_: "this is a test.")


@pytest.fixture(autouse=True)
def encoding_left_alone():
    """A library that resets the locale would otherwise fail some later test, now and then."""
    before = locale.getencoding()
    yield
    assert locale.getencoding() == before


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Skip the slow tests unless ALL_TESTS is set, and divide the cases of `ranks` tests.

    Under `make test` each case runs once. Two ranks take twice the CPU time, so they get a test's
    last case, and with ALL_TESTS every third one before it. pytest alone runs every case.
    """
    is_quick, cases = not os.environ.get("ALL_TESTS"), defaultdict(list)
    for item in items:
        if is_quick and item.get_closest_marker("slow"):
            item.add_marker(pytest.mark.skip(reason="slow; set ALL_TESTS=1"))
        elif item.get_closest_marker("ranks"):
            cases[item.path, item.originalname].append(item)
    if os.environ.get("DIVIDE_CASES"):
        selection = slice(-1, None) if is_quick else slice(None, None, -3)
        parallel = {item for group in cases.values() for item in group[selection]}
        items[:] = [item for item in items if (item in parallel) == (MPI.COMM_WORLD.size > 1)]


def pytest_runtest_logreport(report):
    # A failure on one rank would leave the others waiting.
    if report.failed and MPI.COMM_WORLD.size > 1:
        print(report.nodeid, report.longreprtext, file=sys.__stderr__, flush=True)
        MPI.COMM_WORLD.Abort(1)
