"""Whole processes: several ranks, signals, launchers and caches."""

import os
import re
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from mpi4py import MPI

import psutil
import pytest
from support import PAPER_CASE, cli, command, python, summary_of

import fracopt

pytestmark = pytest.mark.slow
SOLVE = ["solve", PAPER_CASE, "--set", "solver.estimate=false"]
SMALL = [*SOLVE, "--set", "mesh.n=8"]
HARD = {
    "mesh": {"shape": "square", "n": 20},
    "equation": {"s": 0.05},
    "control": {"target": "sin(2*pi*x)*sin(2*pi*y)", "mu": 1e-4, "lower": -0.8, "upper": 0.8},
}
LONG = [*SOLVE, "--set", "mesh.n=20", "--set", "equation.s=0.05", "--set", "control.mu=1e-4"]


def started(words, ranks):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    full = command("-m", "fracopt", *words, ranks=ranks)
    return subprocess.Popen(full, env=dict(os.environ), text=True, **pipes)


@pytest.mark.launches
def test_one_two_and_three_ranks_agree(folder):
    figures = []
    for ranks in (1, 2, 3):
        done = cli(*SMALL, "--set", "solver.preconditioner=cholesky", "-o", folder, ranks=ranks)
        assert done.returncode == 0, done.stderr
        assert done.stdout.count("Solved on") == 1
        summary = summary_of(folder)
        assert summary["ranks"] == ranks
        figures.append([summary[key] for key in ("objective", "control_l2", "state_max")])
    assert figures[1] == pytest.approx(figures[0], rel=2e-6)
    assert figures[2] == pytest.approx(figures[0], rel=2e-6)


SPLIT = """
import sys
from mpi4py import MPI
import fracopt

# Ranks 0 to 2 share two cells, while rank 3 solves something else.
alone = MPI.COMM_WORLD.rank == 3
comm, folder = MPI.COMM_WORLD.Split(alone), f"{sys.argv[1]}/{alone}"
case = {
    "mesh": {"shape": "square", "n": 1},
    "equation": {"s": 0.5, "reaction": 16 if alone else 4},
    "boundary": [{"where": "all", "type": "neumann"}],
    "control": {"target": 1, "mu": 0.25},
}
fracopt.solve_case(case, folder, comm=comm)
fracopt.solve_case(case, folder, comm=comm, restart=folder)
assert fracopt.load_result(folder, comm).summary["ranks"] == comm.size

case["time"] = {"end": 1, "steps": 3, "order": 0.7}
for tables in (case, {name: table for name, table in case.items() if name != "control"}):
    fracopt.solve_case(tables, f"{folder}/time", comm=comm)
    fracopt.solve_case(tables, f"{folder}/time", comm=comm, restart=f"{folder}/time")
    assert len(fracopt.load_result(f"{folder}/time", comm).series[:]) == 4
sensors = fracopt.Sensors([[0.2, 0.7]], [1.0], 0.1, radius=0.3, times=0.5)
mesh = fracopt.load_result(folder, comm).state.function_space.mesh
operator = fracopt.FractionalLaplacian(mesh, 0.5, reaction=1, boundary=fracopt.Neumann("all"))
for time in (None, fracopt.Time(1, 3)):
    assert fracopt.ControlProblem(operator, mu="auto", sensors=sensors, time=time).solve().converged
"""


@pytest.mark.launches
def test_sub_communicators_and_more_ranks_than_cells(folder):
    done = python("-c", SPLIT, folder, ranks=4)
    assert done.returncode == 0, done.stderr
    # The state of a constant z is z/√c, so the optimum is 1/(1/√c + μ√c).
    assert summary_of(folder / "False")["control_l2"] == pytest.approx(1, rel=1e-5)
    assert summary_of(folder / "True")["control_l2"] == pytest.approx(0.8, rel=1e-5)


@pytest.mark.launches
def test_input_that_is_bad_on_one_rank_is_reported_once(folder):
    done = cli(*SMALL, "--set", "control.target=sqrt(1.95 - x - y)", "-o", folder, ranks=2)
    assert done.returncode == 2
    assert done.stderr.count("fracopt: error: target is nan") == 1
    assert "Traceback" not in done.stderr


CRASH = """
import sys
from mpi4py import MPI
from fracopt.cli import exits, main
from fracopt.linalg.pencil import Pencil

exits._GRACE_SECONDS = 0.5
if MPI.COMM_WORLD.rank == 1:
    Pencil.mass_times = None
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.launches
def test_a_crash_on_one_rank_ends_all(folder):
    done = python("-c", CRASH, *SMALL, "-o", folder, ranks=2, timeout=60)
    assert done.returncode == 1
    assert "on rank 1" in done.stderr


def test_a_solve_that_does_not_converge_exits_with_3(folder):
    case = folder / "state.toml"
    case.write_text('[mesh]\nshape = "square"\nn = 100\n[equation]\ns = 0.5\nsource = 1\n')
    runs = [
        [*SMALL, "--set", "solver.max_iterations=1"],
        ["solve", case, "--", "-ksp_max_it", "1"],
        ["solve", PAPER_CASE, "--", "-fracopt_ksp_max_it", "1"],
    ]
    for number, words in enumerate(runs):
        done = cli(*words[:2], "-o", folder / str(number), *words[2:])
        assert done.returncode == 3, done.stderr
        assert summary_of(folder / str(number))["converged"] is False
        assert (folder / str(number) / "solution.xdmf").exists()


@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_the_launcher_of_another_mpi_is_noticed(variable, folder):
    done = cli(*SMALL, "-o", folder / "out", env={variable: "2"})
    assert done.returncode == 1
    assert "different MPI" in done.stderr
    assert not (folder / "out").exists()


def test_without_dolfinx_the_message_says_what_to_install():
    script = "import sys; sys.modules['dolfinx'] = None; import fracopt.__main__"
    done = python("-c", script, "info")
    assert done.returncode == 1
    assert "[bundled]" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("number", "ranks_before", "ranks_after"),
    [
        pytest.param(signal.SIGKILL, 2, 1, marks=pytest.mark.launches),
        pytest.param(signal.SIGTERM, 1, 2, marks=pytest.mark.launches),
        (signal.SIGINT, 1, 1),
    ],
)
def test_a_stopped_run_goes_on_from_its_checkpoint(number, ranks_before, ranks_after, folder):
    whole = fracopt.solve_case(HARD, folder)
    earlier = (folder / "solution.h5").read_bytes()
    interval = f"solver.checkpoint_seconds={0 if number == signal.SIGKILL else 1000}"
    # Multigrid makes each iteration last long enough to be stopped in.
    words = [*LONG, "--set", interval, "--set", "solver.preconditioner=gamg", "-o", folder]
    with started(words, ranks_before) as run:
        next(line for line in run.stdout if line.split()[0] == "10")
        family = psutil.Process(run.pid).children(recursive=True) if ranks_before > 1 else []
        for process in (*family, run):
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
        _, complaint = run.communicate(timeout=60)
    assert number == signal.SIGKILL or (run.returncode == 1 and "--restart" in complaint)
    assert (folder / "solution.h5").read_bytes() == earlier
    assert (folder / "checkpoint.h5").exists()

    done = cli(*LONG, "-o", folder, "--restart", folder, ranks=ranks_after)
    assert done.returncode == 0, done.stderr
    summary = summary_of(folder)
    assert summary["objective"] == pytest.approx(whole.objective, rel=1e-7)
    assert 1 < summary["iterations"] <= whole.iterations - 5
    assert len(list(folder.iterdir())) == 5  # with the manifest


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGUSR1])
def test_a_stopped_adaptive_run_goes_on_from_its_last_mesh(number, folder):
    (case := folder / "case.toml").write_text(
        "[mesh]\nshape = 'square'\nn = 4\n[equation]\ns = 0.1\nsource = 1\n"
    )
    words = ["solve", case, "-o", folder / "out", "--set"]
    with started([*words, "adapt.tolerance=1e-6"], 1) as run:
        printed = [next(run.stdout).split()[0] for _ in range(3)]
        run.send_signal(number)
        _, complaint = run.communicate(timeout=60)
    assert number == signal.SIGKILL or (run.returncode == 1 and "--restart" in complaint)

    done = cli(*words, "adapt.max_nodes=1", "--restart", folder / "out")
    assert done.returncode == 3, done.stderr
    assert "max_nodes" in done.stderr
    assert int(done.stdout.split()[0].replace(",", "")) >= int(printed[-1])
    history = summary_of(folder / "out")["adapt_history"]
    assert [str(entry["nodes"]) for entry in history[:3]] == printed
    assert (folder / "out/adapt.png").stat().st_size > 10_000


def test_two_runs_at_once_then_a_stale_and_a_damaged_cache(folder):
    def solve(n):
        done = cli(
            *SMALL,
            "--set",
            f"mesh.n={n}",
            "-o",
            folder / "out",
            env={"XDG_CACHE_HOME": str(folder)},
        )
        assert done.returncode == 0, done.stderr

    with ThreadPoolExecutor() as pool:
        list(pool.map(solve, (6, 8)))
    result = fracopt.load_result(folder / "out")
    assert result.summary["nodes"] == len(result.state.x.array)

    first, second = folder.glob("fracopt/forms*/*.c.cached")
    first.unlink()
    next(second.parent.glob(second.name.split(".")[0] + "*.so")).write_bytes(b"")
    solve(4)


def test_warnings_reach_the_terminal(folder):
    (folder / "data.csv").write_text("x,y,value\n0,0,1\n1,0,2\n0,1,3\n1,1,\n")
    source = f"equation.source={{file = '{folder / 'data.csv'}'}}"
    assert "fracopt: warning: " in cli(*SMALL, "--set", source, "-o", folder).stderr
    script = (
        "from mpi4py import MPI; import dolfinx, fracopt; "
        "fracopt.read_field('data.csv', dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))"
    )
    assert "FracoptWarning" in python("-c", script, cwd=folder).stderr


def test_a_home_folder_that_cannot_be_written(folder):
    # Not even root can create a folder below a file.
    (folder / "home").touch()
    places = dict.fromkeys(
        ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(folder / "home/below")
    )
    done = cli(*SMALL, "-o", folder, env=places | {"TMPDIR": str(folder)})
    assert (done.returncode, done.stderr) == (0, "")
    assert (folder / "solution.png").exists()


@pytest.mark.launches
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_the_launcher(number, folder):
    """Open MPI kills its ranks just after SIGTERM, so there only the periodic checkpoint counts."""
    killed = number == signal.SIGTERM and "Open MPI" in MPI.get_vendor()[0]
    interval = f"solver.checkpoint_seconds={0 if killed else 1000}"
    words = [*LONG, "--set", interval, "--set", "solver.preconditioner=gamg", "-o", folder]
    with started(words, ranks=2) as run:
        next(line for line in run.stdout if line.split()[0] == "2")
        run.send_signal(number)
        _, complaint = run.communicate(timeout=60)
    assert run.returncode != 0
    assert killed or "--restart" in complaint
    assert (folder / "checkpoint.h5").exists()
    assert fracopt.solve_case(HARD, folder, restart=folder).converged
    assert len(list(folder.iterdir())) == 5  # with the manifest


LARGE_MESSAGES = """
from mpi4py import MPI
import numpy as np
from fracopt.base.parallel import ask_root, on_root

def large(_=None):
    values = np.zeros(2**31 + 8, np.uint8)
    values[-1] = 7
    return values

assert on_root(MPI.COMM_WORLD, large)[-1] == 7
assert ask_root(MPI.COMM_WORLD, None, large)[-1] == 7
"""


@pytest.mark.launches
def test_messages_of_more_than_2_gib():
    done = python("-c", LARGE_MESSAGES, ranks=2)
    assert done.returncode == 0, done.stderr


IN_TIME = """
[mesh]
shape = "square"
n = 30
[equation]
s = 0.5
source = "exp(-40*((x - t)^2 + y^2))"
[time]
end = 1
steps = 150
order = 0.7
[solver]
checkpoint_seconds = 0
preconditioner = "gamg"
estimate = false
"""


@pytest.mark.launches
@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGKILL, (2, 1)), (signal.SIGUSR1, (1, 2))])
def test_a_stopped_run_in_time_goes_on(number, ranks, folder):
    (folder / "case.toml").write_text(IN_TIME)
    words = ["solve", folder / "case.toml", "-o", folder]
    with started(words, ranks[0]) as run:
        assert any(re.search(r"\d+/150 .* 0:00:\d\d", line) for line in run.stdout)
        for process in (*psutil.Process(run.pid).children(True), psutil.Process(run.pid)):
            if number == signal.SIGKILL or process.pid == run.pid:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(number)
        assert run.wait(60) != 0
    done = cli(*words, "--restart", folder, ranks=ranks[1])
    assert done.returncode == 0, done.stderr
    assert " 0/150" not in done.stdout
    whole, resumed = fracopt.solve_case(folder / "case.toml"), fracopt.load_result(folder)
    norms = [entry["state_l2"] for entry in whole.summary["time_history"]]
    assert [entry["state_l2"] for entry in resumed.summary["time_history"]] == pytest.approx(
        norms, rel=1e-7
    )
    peaks = [frame["state"].x.array.max() for frame in resumed.series]
    assert peaks == pytest.approx(
        [entry["state_max"] for entry in whole.summary["time_history"]], rel=1e-7
    )
