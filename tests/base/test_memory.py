"""The limits of a job's memory, and what happens at them."""

import errno
import resource
from contextlib import contextmanager
from types import SimpleNamespace

import psutil
import pytest
from petsc4py import PETSc
from support import COMM, python

import fracopt
from fracopt.base.machine import memory
from fracopt.cli.exits import run_guarded

MIB = 2**20
EQUATION = {"s": 0.5, "source": 1}
LIMITS = [(resource.RLIMIT_DATA, "data", "ulimit -d"), (resource.RLIMIT_AS, "vms", "ulimit -v")]


@contextmanager
def room_for(size, kind=resource.RLIMIT_AS, counted="vms"):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (getattr(psutil.Process().memory_info(), counted) + size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


@pytest.mark.ranks
@pytest.mark.parametrize(("kind", "counted", "name"), LIMITS)
def test_a_mesh_beyond_a_ulimit_is_refused(kind, counted, name):
    with room_for((200 + 100 * COMM.rank) * MIB, kind, counted):
        assert memory.free_bytes(COMM) == pytest.approx(200 * MIB * COMM.size, rel=0.05)
        with pytest.raises(fracopt.InputError, match=f"GiB are free. Raise {name}"):
            fracopt.solve_case({"mesh": {"shape": "square", "n": 800}, "equation": EQUATION})


@pytest.mark.ranks
def test_a_job_is_charged_once_for_its_libraries(monkeypatch):
    used = SimpleNamespace(rss=130 * MIB, shared=100 * MIB, vms=0, data=0)
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: used)
    monkeypatch.setattr(memory, "_job_limit", lambda: 500 * MIB)
    assert memory.free_bytes(COMM) == pytest.approx((500 - 100 - 30 * COMM.size) * MIB)


def test_petsc_out_of_memory_is_one_clear_line(capsys):
    with room_for(100 * MIB):
        assert run_guarded(lambda: PETSc.Vec().createSeq(2**29)) == 1
    said = capsys.readouterr().err
    assert said.startswith("fracopt: error: Out of memory. Raise ulimit -v")
    assert said.count("\n") == 1


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "Out of memory"),
        (OSError(errno.ENOMEM, ""), "Out of memory"),
        (RuntimeError("std::bad_alloc"), "Out of memory"),
        (PETSc.Error(63), "internal error"),
        (ImportError("a.so: failed to map segment from shared object"), "internal error"),
    ],
)
def test_only_a_lack_of_memory_is_called_so(error, message, capsys):
    error._traceback_ = []  # an error that PETSc did not raise would quote its latest one

    def fail():
        raise RuntimeError("It failed.") from error

    assert run_guarded(fail) == 1
    assert message in capsys.readouterr().err


LIMITED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv.pop(1)) * 2**20,) * 2)
import fracopt.__main__
"""


@pytest.mark.slow
@pytest.mark.parametrize("limit", [200, 440, 650, 730, 830, 960, 4000])
def test_under_any_ulimit_a_run_finishes_or_says_why_not(limit, folder):
    (case := folder / "case.toml").write_text(
        "[mesh]\nshape = 'square'\nn = 200\n[equation]\ns = 0.5\nsource = 1\n"
    )
    done = python("-c", LIMITED, limit, "solve", case, "-o", folder)
    assert done.returncode == 0 or (limit < 4000 and "Raise ulimit -v" in done.stderr), done.stderr
    assert "Traceback" not in done.stderr
