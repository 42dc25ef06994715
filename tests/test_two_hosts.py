"""Two hosts, which `scripts/two_hosts.sh` makes of this machine, give the answers of one."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from support import ROOT, grid, jittered, summary_of, values_at

import fracopt

SCRIPT, HOSTS = ROOT / "scripts/two_hosts.sh", f"fracopt{os.getpid()}"
CONTROL = """
mesh = { file = "mesh.xdmf" }
equation = { s = 0.5, source = { file = "mesh.xdmf", name = "f" } }
control = { target = "sin(2*pi*x)*sin(2*pi*y)", mu = 0.01, lower = -3, upper = 3 }
solver = { estimate = false }
"""
ADAPT = """
mesh = { shape = "lshape", n = 4 }
equation = { s = 0.3, source = 1 }
adapt = { tolerance = 3e-3 }
"""
SERIES = """
mesh = { shape = "square", n = 48 }
equation = { s = 0.6, source = "exp(-30*((x - 0.2 - t/2)^2 + (y - 0.5)^2))" }
time = { end = 1, steps = 1000, save_every = 50 }
solver = { estimate = false }
"""


def may_make_hosts():
    if MPI.get_vendor()[0] != "MPICH":
        return False
    trial = f"ip netns add {HOSTS} && ip netns exec {HOSTS} unshare --mount --uts true"
    trial = f"{trial}; status=$?; ip netns delete {HOSTS}; exit $status"
    return subprocess.run(trial, shell=True, capture_output=True).returncode == 0


pytestmark = [pytest.mark.launches, pytest.mark.slow]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    if not may_make_hosts():
        pytest.skip("it needs MPICH, and the right to make network namespaces")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    common = {"PATH": path, "HOSTS": HOSTS, "CACHES": str(tmp_path_factory.mktemp("caches"))}

    def start(*words, **variables):
        return subprocess.Popen(
            [SCRIPT, "1", sys.executable, *words],
            env=os.environ | common | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start


def finish(job):
    try:
        return job.communicate(timeout=120)[0], job.returncode
    finally:
        job.terminate()


def solve(start, *words, **variables):
    output, status = finish(start("-m", "fracopt", "solve", *words, **variables))
    assert status == 0, output


def written(folder, text):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def frames_in(folder):
    with suppress(FileNotFoundError):
        return (folder / "solution.xdmf").read_text().count("<Time")
    return 0


def test_the_hosts_share_neither_memory_nor_a_cache(start):
    program = (
        "from mpi4py import MPI; import os; world = MPI.COMM_WORLD;"
        "caches = set(world.allgather(os.environ['XDG_CACHE_HOME']));"
        "on_host = world.Split_type(MPI.COMM_TYPE_SHARED).size;"
        "world.rank or print(world.size, on_host, len(caches))"
    )
    assert finish(start("-c", program)) == ("2 1 2\n", 0)


@pytest.mark.parametrize("shares_files", [True, False])
def test_a_control_from_files_and_its_restart(shares_files, start, tmp_path):
    points, cells = jittered(40)
    mesh = meshio.Mesh(points, [("triangle", cells)], {"f": points[:, 0] ** 2})
    meshio.write(tmp_path / "mesh.xdmf", mesh)
    case, private = written(tmp_path, CONTROL), {} if shares_files else {"PRIVATE": str(tmp_path)}
    solve(start, case, "-o", tmp_path / "two", **private)
    one, two = fracopt.solve_case(case), fracopt.load_result(tmp_path / "two")
    assert two.summary["ranks"] == 2
    assert two.objective == pytest.approx(one.objective, rel=1e-8)
    np.testing.assert_allclose(values_at(two.state, points), values_at(one.state, points), 0, 1e-6)

    solve(start, case, "-o", tmp_path / "again", "--restart", tmp_path / "two", **private)
    assert summary_of(tmp_path / "again")["iterations"] <= 1 < one.iterations


def test_adapting(start, tmp_path):
    solve(start, case := written(tmp_path, ADAPT), "-o", tmp_path / "two")
    one, two = fracopt.solve_case(case).summary, summary_of(tmp_path / "two")
    assert two["error_estimate"]["state"] <= 3e-3
    assert two["state_l2"] == pytest.approx(one["state_l2"], rel=1e-4)
    assert (tmp_path / "two/adapt.png").stat().st_size


def test_a_series_outlives_a_killed_host(start, tmp_path):
    case, folder, points = written(tmp_path, SERIES), tmp_path / "two", grid(48, 2)[0]
    earlier = fracopt.solve_case(
        {"mesh": {"shape": "square", "n": 4}, "equation": {"s": 0.5, "source": 1}}, folder
    )
    job, deadline = start("-m", "fracopt", "solve", case, "-o", folder), time.monotonic() + 200
    while frames_in(folder) < 3:
        assert job.poll() is None and time.monotonic() < deadline, finish(job)
        time.sleep(0.02)
    subprocess.run([SCRIPT, "--kill", f"{HOSTS}b"], check=True)
    assert finish(job)[1] != 0
    assert (
        fracopt.load_result(folder / "previous").summary["state_l2"] == earlier.summary["state_l2"]
    )

    solve(start, case, "-o", folder, "--restart", folder)
    one, two = fracopt.solve_case(case, tmp_path / "one"), fracopt.load_result(folder)
    assert len(two.series) == 21
    for own, expected in zip(two.series, one.series, strict=True):
        found, truth = (values_at(frame["state"], points) for frame in (own, expected))
        np.testing.assert_allclose(found, truth, 0, 1e-8)
