"""Cases with sensors and parameters, from the table of readings to sensors.csv."""

import csv

import numpy as np
import pytest
from support import COMM, on_rank_0, shape, summary_of, warns

import fracopt
from fracopt import InputError, read_sensors, solve_case
from fracopt.case.solve import run_case
from fracopt.case.tables.loading import load_case
from fracopt.cli import main

pytestmark = pytest.mark.ranks
WELLS = "well,x,y,head,sigma\n=1+1,0.2,0.3,0.05,0.002\n007,0.7,0.4,0.02,\nNörd,0.5,0.8,0.03,0.001\n"
BASE = {"mesh": {"shape": "square", "n": 8}, "equation": {"s": 0.75}}


def table(folder, text):
    on_rank_0(lambda: (folder / "wells.csv").write_text(text, encoding="utf-8"))
    return folder / "wells.csv"


def written(folder):
    with (folder / "sensors.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.draws
@pytest.mark.slow
def test_what_a_recovery_writes(folder):
    sensors = {"file": table(folder, WELLS), "sigma": 0.003}
    result = solve_case(BASE | {"sensors": sensors, "control": {"mu": "auto"}}, folder)
    rows = written(folder)
    assert [row["well"] for row in rows] == ["'=1+1", "007", "Nörd"]
    assert [float(row["sigma"]) for row in rows] == [0.002, 0.003, 0.001]
    scaled = [(float(r["model"]) - float(r["value"])) / float(r["sigma"]) for r in rows]
    assert np.mean(np.square(scaled)) == pytest.approx(1, abs=1e-3)
    assert all((folder / f"{name}.png").stat().st_size > 5000 for name in ("mu", "sensors"))
    assert fracopt.load_result(folder).sensors == result.sensors

    restarted = solve_case(
        BASE | {"sensors": sensors, "control": {"mu": result.summary["mu"]}}, restart=folder
    )
    assert restarted.objective == pytest.approx(result.objective, rel=1e-6)
    solve_case(BASE, folder)
    assert not (folder / "sensors.csv").exists()


@pytest.mark.parametrize("text", ["x,y\n0.5,0.5\n", "0.5 0.5\n", "name;x;y\nmid;0,5;0,5\n"])
def test_probes(text, folder):
    equation = {"s": 1, "source": 1}
    result = solve_case(
        BASE | {"equation": equation, "sensors": {"file": table(folder, text)}}, folder
    )
    assert float(written(folder)[0]["model"]) == pytest.approx(result.summary["state_max"])
    assert "sensor_misfit" not in result.summary


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# wells\nx,y,value\n0.5,0.5,1\n\n0.5,1.5,1\n", r"line 5 of .*wells.csv lies 0.5 outside"),
        ("x,y,value,sigma\n0.5,0.5,1,0\n", "sigma must be greater than 0, but is 0 for line 2"),
        ("x,y,value,sigma\n0.5,0.5,1,1\n0.4,0.5,1,\n", "line 3 has no sigma"),
        ("x,y,zinc,lead\n0.5,0.5,1,2\n", "zinc.*lead"),
        ("0.5,0.5,1,0.1\n0.4,0.5,1,0.1\n", "need a header"),
    ],
)
def test_tables_that_are_refused(text, message, folder):
    with pytest.raises(InputError, match=message):
        solve_case(BASE | {"sensors": {"file": table(folder, text)}})


def test_named_columns_and_missing_readings(folder):
    path = table(folder, "a,b,zinc,lead,sd\n0.1,0.2,3,4,0.5\n0.3,0.4,,6,0.5\n0.5,0.6,7,8,0.25\n")
    with warns("line 3"):
        sensors = read_sensors(path, shape("square", 2), "zinc", coordinates=["b", "a"])
    np.testing.assert_array_equal(
        np.c_[sensors.points, sensors.values, sensors.sigma],
        [[0.2, 0.1, 3, 0.5], [0.6, 0.5, 7, 0.25]],
    )


def test_parameters_in_every_kind_of_formula():
    def case(k, edge):
        return {
            "mesh": {"shape": "square", "n": 6},
            "equation": {"s": 0.5, "diffusion": {"all": f"{k}", f"x > {edge}": f"2^{k}"}},
            "boundary": [{"where": f"y < {edge}", "value": f"-{k}^2"}],
            "control": {"target": f"{k}*x", "mu": 0.1, "upper": f"{k}", "region": f"x < {edge}"},
        }

    named = load_case(
        COMM, case("K", "edge") | {"parameters": {"k": 1, "edge": 0.5}}, ["parameters.k=3"]
    )
    assert run_case(COMM, named, None, None).objective == pytest.approx(
        solve_case(case(3, 0.5)).objective
    )
    with warns("No formula uses parameters.k"):
        solve_case(BASE | {"parameters": {"k": 1}})


def test_the_command(folder, capsys):
    table(folder, "x,y,value\n0.5,0.5,0.29\n0.25,0.5,0.25\n0.25,0.25,0.22\n")
    text = "[mesh]\nshape = 'square'\nn = 8\n[equation]\ns = 0.8\nsource = 1\n"
    text += "[sensors]\nfile = 'wells.csv'\n"
    on_rank_0(lambda: (folder / "case.toml").write_text(text))
    assert (
        main(["fit", str(folder / "case.toml"), "-o", str(folder), "--set", "fit.s=[0.1, 1]"]) == 0
    )
    assert summary_of(folder)["fit"]["s"]["value"] == pytest.approx(0.5, abs=0.01)
    assert ("Fitted s = 0." in capsys.readouterr().out) == (COMM.rank == 0)


def test_a_capital_t_is_a_temperature_unless_it_stands_among_capitals(folder):
    square = shape("square", 2)
    assert read_sensors(table(folder, "x,y,T\n0.1,0.2,290\n"), square).values == [290]
    COMM.barrier()
    assert read_sensors(table(folder, "X,Y,T,VALUE\n0.1,0.2,3,4\n"), square).times == [3]
