"""`[probes]` in each kind of run, against closed forms."""

import csv

import numpy as np
import pytest
from support import on_rank_0, shape, warns

import fracopt
from fracopt import InputError, Sensors, fit_case, solve_case

pytestmark = pytest.mark.ranks
N, S = 16, 0.6
# sin(πx) at the nodes is an eigenvector, and its load is a known multiple of it.
EIGENVALUE = 2 * N**2 * (1 - np.cos(np.pi / N))
LOAD = EIGENVALUE / np.pi**2
LINE = {"mesh": {"shape": "interval", "n": N}, "solver": {"estimate": False}}
STEADY = LINE | {"equation": {"s": S, "source": "sin(pi*x)"}}
DECAY = LINE | {
    "equation": {"s": S},
    "time": {"end": 0.5, "steps": 2, "tolerance": 1e-5, "initial": "sin(pi*x)"},
}


def table(folder, text, name="probes"):
    on_rank_0(lambda: (folder / f"{name}.txt").write_text(text))
    return {name: {"file": folder / f"{name}.txt"}}


def decayed(probes):
    x, t = np.array([probes["x"], probes["t"]])
    return LOAD * np.sin(np.pi * x) * np.exp(-(EIGENVALUE**S) * t)


def test_beside_sensors_and_beyond_the_mesh(folder):
    probes = table(folder, "name,x,depth,yield\nA,0.25,3,4\nB,1.5,5,6\n")
    sensors = table(folder, f"x,value,sigma\n0.5,{LOAD / EIGENVALUE**S},1e-3\n", "sensors")
    case = STEADY | probes | sensors | {"fit": {"s": [0.1, 1]}}
    with warns("line 3 of .* outside the mesh.*NaN"):
        result = fit_case(case | {"equation": STEADY["equation"] | {"s": 0.3}}, folder)
    with (folder / "probes.csv").open() as file:
        inside, outside = csv.DictReader(file)
    assert float(inside["model"]) == pytest.approx(LOAD * 0.5**0.5 / EIGENVALUE**S, rel=1e-4)
    assert (inside["yield"], outside["name"], outside["model"]) == ("4", "B", "nan")
    assert fracopt.load_result(folder).probes["model"][0] == result.probes["model"][0]
    with pytest.raises(InputError, match="outside the mesh"):
        solve_case(STEADY | table(folder, "x\n7\n"))
    solve_case(STEADY, folder)
    assert not (folder / "probes.csv").exists()


def test_a_study_reads_its_finest_mesh(folder):
    coarse = {"mesh": {"shape": "interval", "n": N // 2}}
    fracopt.study(STEADY | coarse | table(folder, "x\n0.5\n"), 1, folder)
    read = np.loadtxt(folder / "probes.csv", delimiter=",", skiprows=1)
    assert read[1] == pytest.approx(LOAD / EIGENVALUE**S, rel=1e-4)


def test_chosen_steps_serve_their_times(folder):
    probes = table(folder, "x,t\n0.5,0.013\n0.25,0.377\n")
    sensors = table(folder, "x,t,value\n0.75,0.2,1\n", "sensors")
    result = solve_case(DECAY | probes | sensors)
    for read in (result.probes, result.sensors):
        np.testing.assert_allclose(read["model"], decayed(read), rtol=3e-5)


def test_a_restart_keeps_them_and_may_add_more(folder):
    half = DECAY | {"time": DECAY["time"] | {"end": 0.25, "steps": 1}}
    solve_case(half | table(folder, "x,t\n0.5,0.1\n"), folder)
    kept = solve_case(DECAY | table(folder, "x,t\n0.5,0.1\n0.5,0.4\n"), restart=folder).probes
    added = solve_case(DECAY | table(folder, "x\n0.25\n"), restart=folder).probes
    assert added["t"] == [0, 0.25, 0.5]
    for read in (kept, added):
        np.testing.assert_allclose(read["model"], decayed(read), rtol=3e-5)
    with pytest.raises(InputError, match="did not take the earlier reading of line 2"):
        solve_case(DECAY | table(folder, "x,t\n0.25,0.1\n"), restart=folder)


def test_from_python():
    operator = fracopt.FractionalLaplacian(shape("interval", N), S)
    probes, time = Sensors([[0.5]]), fracopt.Time(**DECAY["time"])
    read = operator.evolve(0, time, probes=probes).probes
    np.testing.assert_allclose(read["model"], decayed(read), rtol=3e-5)
    adapted = operator.adapt("sin(pi*x)", 1e-4, probes=probes).probes
    assert adapted["model"] == pytest.approx([np.pi ** (-2 * S)], rel=2e-4)
    problem = fracopt.ControlProblem(operator, "x*t", 0.1, time=fracopt.Time(1, 2), probes=probes)
    steered = problem.solve()
    frames = [operator.probe(frame["state"], probes)[0] for frame in steered.series]
    assert steered.probes["model"] == pytest.approx(frames) and frames[-1] > 0
