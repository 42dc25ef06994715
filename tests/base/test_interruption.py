"""Signals that arrive before, between and after the blocks that answer them."""

import signal

import pytest
from support import COMM, PAPER_CASE, python

import fracopt
from fracopt.base.machine import signals
from fracopt.base.machine.interruption import Interrupted, check, deferred


@pytest.fixture(autouse=True)
def no_signal_left():
    yield
    signals.received.clear()


def send(number=signal.SIGUSR1):
    if COMM.rank == COMM.size - 1:
        signal.raise_signal(number)


def stops():
    try:
        check(COMM)
    except Interrupted:
        return True
    return False


@pytest.mark.ranks
@pytest.mark.slow
def test_sigusr1_outlasts_blocks_without_a_check_and_is_answered_once():
    with deferred():
        send()
    with deferred():
        with deferred():
            pass
        assert [stops(), stops()] == [True, False]


@pytest.mark.ranks
def test_ctrl_c_outlasts_an_inner_block_but_not_the_outermost():
    before = signal.getsignal(signal.SIGINT)
    with deferred():
        with deferred():
            send(signal.SIGINT)
        assert stops()
        send(signal.SIGINT)
    assert not stops()
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.ranks
def test_only_sigusr1_waits_until_there_is_something_to_save():
    saved = []
    with deferred(lambda: bool(saved)):
        send(signal.SIGTERM)
        assert stops()
        send()
        assert not stops()
        saved.append("an iterate")
        assert stops()


def test_a_programs_own_handler_stays():
    heard = []
    before = signal.signal(signal.SIGUSR1, lambda *_: heard.append(1))
    try:
        signals.listen()
        with deferred():
            pass
        signal.raise_signal(signal.SIGUSR1)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert heard == [1]


def case_that_signals_in_its_set_up(**tables):
    sent = []

    def diffusion(x):
        if not sent:
            sent.append(send())
        return 1 + 0 * x[0]

    equation = {"s": 0.5, "source": 1, "diffusion": diffusion}
    return {"mesh": {"shape": "square", "n": 6}, "equation": equation, **tables}


CONTROL, TIME = {"target": "x", "mu": 0.01}, {"end": 1, "steps": 3}


@pytest.mark.ranks
def test_a_signal_in_the_set_up_stops_a_state_solve(folder):
    case = case_that_signals_in_its_set_up()
    with pytest.raises(KeyboardInterrupt):
        fracopt.solve_case(case, folder)
    assert not list(folder.iterdir())
    assert fracopt.solve_case(case).converged


@pytest.mark.ranks
@pytest.mark.parametrize(
    "tables",
    [
        {"adapt": {"tolerance": 0.1}},
        {"time": TIME},
        {"time": TIME, "control": CONTROL},
        {"control": CONTROL},
    ],
)
@pytest.mark.slow
def test_a_signal_in_the_set_up_leaves_a_checkpoint(tables, folder):
    case = case_that_signals_in_its_set_up(**tables)
    with pytest.raises(KeyboardInterrupt, match="--restart"):
        fracopt.solve_case(case, folder)
    resumed, whole = fracopt.solve_case(case, restart=folder), fracopt.solve_case(case)
    assert resumed.summary["state_l2"] == pytest.approx(whole.summary["state_l2"], rel=1e-5)


AT_AN_IMPORT = """
import signal, sys

def hook(event, arguments):
    if event == "import" and arguments[0] == awaited[0]:
        awaited[0] = None
        signal.raise_signal(signal.SIGUSR1)

awaited = [sys.argv.pop(1)]
sys.addaudithook(hook)
"""


@pytest.mark.slow
def test_a_signal_while_the_command_imports(folder):
    script = AT_AN_IMPORT + "import fracopt.__main__"
    done = python("-c", script, "ufl.core", "solve", PAPER_CASE, "--set", "mesh.n=8", "-o", folder)
    assert done.returncode == 1
    assert done.stderr.startswith("fracopt: interrupted.")


@pytest.mark.slow
def test_a_signal_while_a_program_imports():
    script = "from mpi4py import MPI\nimport fracopt\nfracopt.solve_case(sys.argv[1])"
    assert "Interrupted" in python("-c", AT_AN_IMPORT + script, "ufl.core", PAPER_CASE).stderr
