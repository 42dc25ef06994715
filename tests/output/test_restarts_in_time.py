"""A run in time goes on with the right answer, or says what has changed."""

import signal

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np
import pytest
from in_time import exact_in_time
from oracles import Dense
from step_problems import MESH, WELLS, S, exact, left_half, oracle
from support import COMM, domain_of, grid, on_rank_0, relative_error, values_at

import fracopt
from fracopt import Dirichlet, FractionalLaplacian, InputError, Neumann, Sensors, Time, solve_case

pytestmark = pytest.mark.ranks
WELL_ROWS = "x,y,t\n0.3,0.4,0.25\n0.6,0.7,0.5\n"
SOURCE_ROWS = "x,y,value\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n0.4,0.5,0\n"


def case(folder, end=0.5, wells=WELL_ROWS, source=SOURCE_ROWS, radius=0, **time):
    COMM.barrier()
    on_rank_0(
        lambda: [(folder / n).write_text(text) for n, text in (("w.csv", wells), ("f.csv", source))]
    )
    return {
        "mesh": {"shape": "square", "n": 4},
        "equation": {"s": 0.6, "source": {"file": folder / "f.csv"}},
        "time": {"end": end, "steps": round(8 * end), "initial": 1} | time,
        "sensors": {"file": folder / "w.csv", "radius": radius},
    }


@pytest.mark.slow
def test_a_case_names_what_has_changed(folder):
    first = case(folder)
    on_rank_0(lambda: solve_case(first, folder / "first", comm=MPI.COMM_SELF))
    for changes, message in [
        ({"initial": 5}, r"time\.initial changed"),
        ({"source": SOURCE_ROWS.replace("0.5,0", "0.5,0.001")}, "source changed"),
        ({"wells": WELL_ROWS.replace("0.3,", "0.31,")}, r"sensors changed.*line 2 of .*w\.csv"),
        ({"wells": WELL_ROWS + "0.3,0.4,0.4\n"}, "did not take the earlier reading of line 4"),
        ({"radius": 0.1}, r"sensors\.radius changed"),
        ({"tolerance": 1e-3}, "its steps are equal"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_case(case(folder, 1, **changes), restart=folder / "first")
    with pytest.raises(InputError, match=r"solver\.mass changed"):
        solve_case(case(folder, 1) | {"solver": {"mass": "consistent"}}, restart=folder / "first")

    wells = "x,y,t\n0.6,0.7,0.5\n0.1,0.1,0.53\n0.3,0.4,0.25\n0.2,0.9,0.5\n0.3,0.4,1\n"
    later = case(folder, 1, wells, SOURCE_ROWS.replace("1,1,4", "1.0,1.0,4.0"))
    found, expected = (solve_case(later, restart=each).sensors for each in (folder / "first", None))
    np.testing.assert_allclose(found["model"], expected["model"], rtol=1e-7)


@pytest.mark.slow
def test_python_names_what_has_changed(folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 4, 4)
    initial = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    k = dolfinx.fem.Constant(mesh, 1.0)

    def evolve(end, level=1, conductivity=1.0, stop=0.2, wall=1.0, side="x < 1e-9", **keywords):
        initial.x.array[:], k.value = level, conductivity
        walls = [Neumann("all"), Dirichlet(side, lambda x, t: wall * t + x[1])]
        operator = FractionalLaplacian(mesh, S, diffusion=k, boundary=walls, transient=True)
        return operator.evolve(
            lambda x, t: x[0] * (t < stop), Time(end, 4 * end, initial), **keywords
        )

    evolve(1, folder=folder)
    for changes, name in [
        ({"level": 2}, r"time\.initial"),
        ({"conductivity": 1.001}, "diffusion"),
        ({"stop": 0.199}, "source"),
        ({"wall": 2}, r"boundary\[2\]\.value"),
        ({"side": "y < 1e-9"}, r"boundary\[2\]\.where"),
    ]:
        with pytest.raises(InputError, match=f": {name} changed"):
            evolve(2, restart=folder, **changes)
    found, expected = (evolve(2, restart=each).summary["state_l2"] for each in (folder, None))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("order", [0.5, 1])
@pytest.mark.slow
def test_chosen_steps_go_on_after_a_kill_and_to_a_later_end(order, folder):
    def evolve(end, times, tolerance=1e-3, **keywords):
        sensors = Sensors(np.tile(WELLS[0], (len(times), 1)), times=times)
        time = Time(end, 2, left_half, order, tolerance=tolerance)
        return operator.evolve(0, time, folder, sensors=sensors, **keywords)

    def kill(record):
        if record["t"] > 0.05:
            signal.raise_signal(signal.SIGUSR1)

    operator, times = FractionalLaplacian(domain_of(*MESH), S), [0.003, 0.06, 0.07, 0.29]
    whole = evolve(0.3, times)
    with pytest.raises(KeyboardInterrupt):
        evolve(0.3, times, callback=kill)
    steps = []
    resumed = evolve(0.3, times, restart=folder, callback=lambda record: steps.append(record["t"]))
    assert steps[0] > 0.05
    np.testing.assert_allclose(resumed.sensors["model"], whole.sensors["model"], rtol=1e-8)

    with pytest.raises(InputError, match=r"chosen for time\.tolerance = 0\.001"):
        evolve(1, times, 1e-4, restart=folder)
    times += [0.301, 0.9]
    later = evolve(1, times, restart=folder)
    np.testing.assert_allclose(later.series.times, [0, 0.15, 0.3, 0.5, 1])
    expected = [(oracle().reader(WELLS) @ exact("stiff start", order, t))[0] for t in times]
    np.testing.assert_allclose(later.sensors["model"], expected, atol=1e-3 * max(expected))
    assert relative_error(values_at(later.state, MESH[0]), exact("stiff start", order, 1)) < 2e-3


def test_a_caputo_run_goes_on_beyond_the_horizon_of_its_memory(folder, monkeypatch):
    monkeypatch.setattr("fracopt.rules.kernel._HORIZON", 10)
    operator = FractionalLaplacian(domain_of(*MESH), S)
    operator.evolve("x", Time(0.1, 10, left_half, 0.4), folder)
    operator.evolve("x", Time(0.5, 50, left_half, 0.4), folder, restart=folder)
    found, expected = (
        operator.evolve("x", Time(1.2, 120, left_half, 0.4), restart=each)
        for each in (folder, None)
    )
    assert relative_error(*(values_at(each.state, MESH[0]) for each in (found, expected))) < 1e-7


@pytest.mark.parametrize(
    "steps", [pytest.param({"steps": 2, "tolerance": 1e-4}, marks=pytest.mark.slow), {"steps": 20}]
)
@pytest.mark.slow
def test_a_restart_from_a_fit_is_a_forecast(steps, folder):
    dense = Dense(*grid(8, 1))

    def truth(t):
        return exact_in_time(
            dense, 0.7, 1, t, dense.load(lambda x: x[0] * (1 - x[0])), 3 * dense.mass.sum(1)
        )

    rows = [f"0.5,{t},{truth(t)[4]}\n" for t in (0.1, 0.2, 0.3, 0.5)]
    on_rank_0(lambda: (folder / "curve.csv").write_text("".join(["x,t,value\n", *rows])))

    def tables(end, s=0.4):
        return {
            "mesh": {"shape": "interval", "n": 8},
            "parameters": {"q": 1},
            "equation": {"s": s, "source": "q"},
            "time": {"end": end, "initial": "x*(1 - x)"}
            | steps
            | {"steps": round(2 * end * steps["steps"])},
            "sensors": {"file": folder / "curve.csv", "sigma": 0.01},
            "fit": {"s": [0.1, 1], "q": [0, 10]},
            "solver": {"estimate": False},
        }

    s = fracopt.fit_case(tables(0.5), folder).summary["fit"]["s"]["value"]
    for end, typed in ((1, 0.4), (1.5, 0.4), (2, float(f"{s:.6g}"))):
        forecast = solve_case(tables(end, typed), folder, restart=folder)
        assert forecast.summary["fitted"]["s"] == s
        assert relative_error(values_at(forecast.state, dense.points), truth(end)) < 2e-3
    with pytest.raises(InputError, match=": s changed"):
        solve_case(tables(3, 0.5), restart=folder)


def test_another_seam_or_lost_values_are_refused(folder):
    def seamed(axis):
        return case(folder) | {"mesh": {"shape": "square", "n": 4, "periodic": [axis]}}

    def zero_some():
        with h5py.File(folder / "run/solution.h5", "r+") as file:
            file["Function/state/0"][:12] = 0

    solve_case(seamed("x"), folder / "run")
    with pytest.raises(InputError, match=r"mesh\.periodic changed"):
        solve_case(seamed("y"), restart=folder / "run")
    COMM.barrier()
    on_rank_0(zero_some)
    with pytest.raises(InputError, match="not those that were written"):
        solve_case(seamed("x"), restart=folder / "run")
