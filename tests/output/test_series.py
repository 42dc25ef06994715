"""Runs in time as cases: the series, restarts, studies and fits."""

import csv
import shutil
from xml.etree import ElementTree

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from in_time import exact_in_time
from oracles import Dense
from support import COMM, grid, on_rank_0, relative_error, shape, summary_of, values_at, warns

import fracopt
from fracopt import InputError, load_result, solve_case

pytestmark = pytest.mark.ranks
POINTS = grid(6, 2)[0]
CONTROL = {"target": "t*x", "mu": 1e-3, "upper": 2, "final_weight": 0.1}


def case(end=1.0, steps=10, order=1, every=3, **tables):
    return {
        "mesh": {"shape": "square", "n": 6},
        "equation": {"s": 0.6, "source": "t*x"},
        "boundary": [{"where": "x < 1e-9", "value": "t*y"}],
        "time": {"end": end, "steps": steps, "order": order, "initial": "y^2", "save_every": every},
        "solver": {"checkpoint_seconds": 0},
    } | tables


def frames_in(folder):
    """Read the series with meshio, in the order of POINTS."""
    with meshio.xdmf.TimeSeriesReader(folder / "solution.xdmf") as reader:
        points = reader.read_points_cells()[0]
        order = np.lexsort(points.round(9).T)
        frames = [reader.read_data(step) for step in range(reader.num_steps)]
    return [t for t, *_ in frames], np.array(
        [data["state"].ravel()[order] for _, data, _ in frames]
    )


class Killed(Exception):
    pass


def killed(tables, folder, step, **options):
    def kill(record):
        if record.get("step", record.get("iteration")) == step:
            raise Killed

    with pytest.raises(Killed):
        solve_case(tables, folder, callback=kill, **options)


@pytest.mark.draws
@pytest.mark.slow
def test_what_a_run_writes(folder):
    states = []
    result = solve_case(
        case(), folder, callback=lambda r: states.append(values_at(r["state"], POINTS))
    )
    times, frames = frames_in(folder)
    np.testing.assert_allclose(times, [0, 0.3, 0.6, 0.9, 1])
    np.testing.assert_array_equal(frames, np.array(states)[[0, 3, 6, 9, 10]])
    with (folder / "time.csv").open() as file:
        assert [float(row["mass"]) for row in csv.DictReader(file)] == [
            e["mass"] for e in summary_of(folder)["time_history"]
        ]
    assert all((folder / name).stat().st_size > 9000 for name in ("solution.png", "time.png"))
    assert not (folder / "checkpoint.h5").exists()

    loaded = load_result(folder)
    fracopt.save_result(loaded, folder / "copy")
    np.testing.assert_array_equal(frames_in(folder / "copy")[1], frames)
    COMM.barrier()
    solve_case({"mesh": case()["mesh"], "equation": {"s": 1}}, folder)
    assert not (folder / "series.h5").exists()
    for each in (result, loaded):
        np.testing.assert_array_equal(values_at(each.series[2]["state"], POINTS), frames[2])
    assert len(loaded.plot().axes) == 3 + 1  # the snapshots, and their colour bar


@pytest.mark.slow
def test_the_series_grows_as_the_run_goes_and_the_old_result_is_kept(folder):
    solve_case(case(steps=2), folder)
    killed(case(), folder, 7)
    np.testing.assert_allclose(frames_in(folder)[0], [0, 0.3, 0.6])
    assert not (folder / "summary.json").exists()
    assert len(load_result(folder / "previous").series) == 2
    on_rank_0(lambda: (folder / "previous/notes.txt").touch())
    for _ in range(2):
        solve_case(case(steps=2), folder)
    assert [path.name for path in (folder / "previous").iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("order", [1, 0.5])
@pytest.mark.slow
def test_a_killed_run_goes_on_exactly_on_other_ranks(order, folder):
    on_rank_0(lambda: (folder / "probes.csv").write_text("x,y\n0.3,0.4\n"))
    tables = case(order=order, sensors={"file": folder / "probes.csv"})
    whole = solve_case(tables, folder / "whole")
    on_rank_0(lambda: killed(tables, folder, 5, comm=MPI.COMM_SELF))
    steps = []
    result = solve_case(tables, folder, restart=folder, callback=lambda r: steps.append(r["step"]))
    assert steps == [*range(5, 11)]
    assert relative_error(frames_in(folder)[1], frames_in(folder / "whole")[1]) < 1e-8
    np.testing.assert_allclose(result.sensors["model"], whole.sensors["model"], rtol=1e-7)
    assert len(result.summary["time_history"]) == 11


@pytest.mark.slow
def test_a_finished_run_goes_on_to_a_later_end(folder):
    solve_case(case(order=0.5), folder)
    longer = solve_case(case(2.0, 20, 0.5), folder, restart=folder)
    assert longer.summary["state_l2"] == pytest.approx(
        solve_case(case(2.0, 20, 0.5)).summary["state_l2"], rel=1e-8
    )
    np.testing.assert_allclose(frames_in(folder)[0], [*np.arange(7) * 0.3, 2])


def test_restarts_that_would_be_wrong(folder):
    killed(case(), folder, 8)
    for tables, message in [
        (case(steps=20), "another length"),
        (case(0.5, 5), "beyond the end"),
        (case(order=0.5), "another problem"),
        (case(equation={"s": 0.6}), "another problem"),
        (case(mesh={"shape": "square", "n": 7}), "another mesh"),
        (case(control=CONTROL), "missing or damaged|control in time"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_case(tables, folder, restart=folder)
    on_rank_0(lambda: shutil.copy(folder / "solution.xdmf", folder / "series.h5"))
    with pytest.raises(InputError, match="damaged"):
        solve_case(case(), restart=folder)


def test_of_two_runs_into_one_folder_the_later_wins_whole(folder):
    def intrude(record):
        if record["step"] == 4:
            solve_case(case(steps=2), folder)

    result = solve_case(case(), folder, callback=intrude)
    np.testing.assert_array_equal(frames_in(folder)[1][-1], values_at(result.state, POINTS))
    assert len(frames_in(folder)[0]) == 5


@pytest.mark.draws
@pytest.mark.slow
def test_a_control_in_time_is_stored_and_restarts(folder):
    whole = solve_case(case(every=1, control=CONTROL), folder / "whole")
    grids = ElementTree.parse(folder / "whole/solution.xdmf").findall("Domain/Grid/Grid")
    assert len(grids) == 11
    assert {each.get("Name") for each in grids[3].iter("Attribute")} == {
        "state",
        "control",
        "adjoint",
        "target",
        "active_set",
    }
    assert load_result(folder / "whole").series[-1]["control"].x.array.max() <= 2
    killed(case(control=CONTROL), folder, 3)
    for source in (folder, folder / "whole"):
        result = solve_case(case(control=CONTROL), restart=source)
        assert result.objective == pytest.approx(whole.objective, rel=1e-8)
        assert result.history[0]["objective"] == pytest.approx(whole.objective, rel=0.02)
    finer = case(steps=20, control=CONTROL, mesh={"shape": "square", "n": 9})
    assert solve_case(finer, restart=folder).converged


def test_a_series_as_a_field_has_its_frames_and_ends_with_the_last(folder):
    result = solve_case(case(), folder)
    field = fracopt.read_field(folder / "solution.xdmf", shape("square", 6))
    x, (times, states) = np.c_[POINTS, 0 * POINTS[:, 0]].T, frames_in(folder)
    np.testing.assert_allclose(field(x), values_at(result.state, POINTS), atol=1e-12)
    np.testing.assert_array_equal(field.times, times)
    np.testing.assert_allclose(field(x, 0.4), (2 * states[1] + states[2]) / 3, atol=1e-12)


def test_a_study_refines_space_and_time():
    tables = {
        "mesh": {"shape": "interval", "n": 8},
        "equation": {"s": 0.5, "source": "(pi*cos(4*t) - 4*sin(4*t))*sin(pi*x)"},
        "time": {"end": 1, "steps": 8, "initial": "sin(pi*x)"},
        "exact": {"state": "cos(4*t)*sin(pi*x)"},
    }
    rows = fracopt.study(tables, 3)
    assert [row["steps"] for row in rows] == [8, 16, 32, 64]
    assert rows[-1]["state_l2_rate"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.slow
def test_a_study_of_a_control_with_a_known_optimum(exact):
    """u = t sin πx and p = (t − 1) sin πx, for μ = 1."""
    tables = {
        "mesh": {"shape": "interval", "n": 4},
        "equation": {"s": 0.5, "source": "(1 + pi*t)*sin(pi*x) - min((1 - t)*sin(pi*x), 0.5)"},
        "time": {"end": 1, "steps": 4},
        "control": {"target": "(t + 1 - pi*(t - 1))*sin(pi*x)", "mu": 1, "upper": 0.5},
    }
    if exact:
        tables["exact"] = {"state": "t*sin(pi*x)", "control": "min((1 - t)*sin(pi*x), 0.5)"}
    row = fracopt.study(tables, 4)[2]
    assert row["control_l2_rate"] == pytest.approx(1, abs=0.1)
    assert row["state_l2_rate"] > 1.8


@pytest.mark.slow
def test_tracer_curves_give_both_orders(folder):
    dense, wells = Dense(*grid(24, 1)), np.array([[0.3], [0.5], [0.8]])
    load = dense.load(lambda x: 30 * x[0] ** 4 * (1 - x[0]))
    rows = [
        (x, t, value)
        for t in np.arange(2, 11) / 20
        for x, value in zip(
            wells[:, 0], dense.reader(wells) @ exact_in_time(dense, 0.7, 0.8, t, load), strict=True
        )
    ]
    on_rank_0(
        lambda: np.savetxt(
            folder / "curves.csv", rows, delimiter=",", header="x,t,value", comments=""
        )
    )
    tables = {
        "mesh": {"shape": "interval", "n": 24},
        "equation": {"s": 0.4},
        "time": {"end": 0.5, "steps": 50, "initial": "30*x^4*(1 - x)"},
        "sensors": {"file": folder / "curves.csv", "sigma": 0.01},
        "fit": {"s": [0.1, 1.5], "order": [0.2, 1]},
    }
    with warns("the range of s ends there"):
        found = fracopt.fit_case(tables, folder).summary["fit"]
    assert [found[name]["value"] for name in ("s", "order")] == pytest.approx([0.7, 0.8], abs=1e-3)
    assert len(load_result(folder).series) == 51


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"adapt": {}}, "Take .adapt. out"),
        ({"solver": {"method": "sinc"}}, "'sinc' is one"),
        ({"equation": {"s": 1.2}}, "needs s ≤ 1"),
        ({"equation": {"s": 1, "reaction": "t"}}, "Coefficients and regions never"),
        ({"boundary": [{"where": "all", "type": "robin", "coefficient": "t"}]}, "never may"),
        ({"time": {"end": 1}}, "time.steps is missing"),
        ({"time": {"end": 1, "steps": 10**7}, "control": CONTROL}, "GiB of memory"),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(InputError, match=message):
        solve_case(case() | tables)
