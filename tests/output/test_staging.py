"""Runs that share an output folder, on file systems whose locks reach more or less far."""

import errno
import fcntl
import os
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

from mpi4py import MPI

import pytest

from fracopt.output import staging, workspace
from fracopt.output.manifest import MANIFEST

SELF = MPI.COMM_SELF
FLOCK = fcntl.flock


def on_nfs(file, kind):
    """As between two nodes: only a regular file that is open for writing keeps the other out."""
    descriptor = file if isinstance(file, int) else file.fileno()
    if stat.S_ISREG(os.fstat(descriptor).st_mode):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "not open for writing")
        FLOCK(descriptor, kind)


def within_one_node(file, kind):
    pass


def without_locks(file, kind):
    raise OSError(errno.ENOLCK, "no locks")


@pytest.fixture(params=[on_nfs, within_one_node, without_locks])
def any_locks(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", request.param)


def write(folder, name):
    with staging.staged(SELF, folder) as files:
        (files / name).write_text(name)


def names(folder):
    return sorted(path.name for path in folder.iterdir() if path.name != MANIFEST)


def days_pass(monkeypatch, days):
    later = time.time() + days * 86400
    monkeypatch.setattr(time, "time", lambda: later)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_second_run_spares_the_first(elsewhere, any_locks, tmp_path, monkeypatch):
    with staging.staged(SELF, tmp_path) as files:
        (files / "first").write_text("whole")
        if elsewhere:
            monkeypatch.setattr(workspace, "_machine", lambda: "another")
        write(tmp_path, "second")
    assert names(tmp_path) == ["first", "second"]
    assert (tmp_path / "first").read_text() == "whole"


def test_a_run_that_holds_its_lock_is_spared_however_old(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", on_nfs)
    with staging.staged(SELF, tmp_path) as files:
        (files / "first").touch()
        monkeypatch.setattr(workspace, "_machine", lambda: "another")
        days_pass(monkeypatch, 30)
        write(tmp_path, "second")
    assert names(tmp_path) == ["first", "second"]


def leave_behind(folder, machine):
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as gone:
        left = folder / f".fracopt-staging-{machine}-{gone.pid}-abc"
    (left / "files").mkdir(parents=True)
    (left / "lock").touch()
    (folder / ".fracopt-lock").touch()
    return left


def test_what_killed_runs_leave_is_removed(any_locks, tmp_path, monkeypatch):
    leave_behind(tmp_path, workspace._machine())
    remote = leave_behind(tmp_path, "another")
    write(tmp_path, "result")
    assert names(tmp_path) == [remote.name, "result"]
    days_pass(monkeypatch, 8)
    write(tmp_path, "result")
    assert names(tmp_path) == ["result"]


def test_commits_of_several_nodes_take_turns(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", on_nfs)
    events = []

    def hold():
        with staging._settled(tmp_path, writing=True):
            events.append("in")
            time.sleep(0.03)
            events.append("out")

    nodes = [threading.Thread(target=hold) for _ in range(4)]
    for node in nodes:
        node.start()
        time.sleep(0.015)  # so that some wait for a lock file that goes, and some make a new one
    for node in nodes:
        node.join()
    assert events == ["in", "out"] * 4
    assert not names(tmp_path)


@pytest.mark.parametrize("left", [[], [".fracopt-lock"]])
def test_a_read_only_folder_can_be_read(left, any_locks, tmp_path, monkeypatch):
    write(tmp_path, "result")
    for name in left:
        (tmp_path / name).touch()
    real = Path.open

    def read_only(path, mode="r", *rest, **options):
        if set(mode) & set("wax+"):
            raise OSError(errno.EROFS, "read-only")
        return real(path, mode, *rest, **options)

    monkeypatch.setattr(Path, "open", read_only)  # permissions would not stop root
    with staging.settled(SELF, tmp_path):
        assert (tmp_path / "result").read_text() == "result"
    assert names(tmp_path) == [*left, "result"]
