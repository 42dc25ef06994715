"""Tables as programs write them. Each holds the same plane."""

import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from support import grid, jittered, on_rank_0, shape

from fracopt import FracoptWarning, InputError, read_field, solve_case

ROWS = [(x, y, 1.5 + 2 * x - 3.25 * y) for x, y in jittered(4)[0].round(4).tolist()]
PROBES = np.random.default_rng(0).uniform(0, 1, (3, 200)) * [[1], [1], [0]]
PLANE = 1.5 + 2 * PROBES[0] - 3.25 * PROBES[1]


def make_table(header, row):
    lines = (
        row.format(x=x, y=y, v=v, i=i, j=i + 1, z=300 + i * 37 % 11)
        for i, (x, y, v) in enumerate(ROWS)
    )
    return "\n".join([header, *lines] if header else lines) + "\n"


COMSOL = "% Model:  plate.mph\n% Date:  Dec 1 2026, 10:15\n% Description:  x derivative\n"
# The text, the arguments, and the warning.
TABLES = {
    "comsol csv": (make_table(f"{COMSOL}% X,Y,Z,T (K)", "{x},{y},0,{v}"), {}, None),
    "comsol text": (
        make_table(f"{COMSOL}% x     y     T (K) @ t=0     T (K) @ t=1", "{x}   {y}   0   {v}"),
        {"name": "T (K) @ t=1"},
        None,
    ),
    "name without its unit": (make_table("% x  y  u  T (K)", "{x} {y} 7 {v}"), {"name": "T"}, None),
    "pandas index": (make_table("Unnamed: 0,x,y,heat", "{i},{x},{y},{v}"), {}, None),
    "r csv": (make_table('"","x","y","heat"', '"{j}",{x},{y},{v}'), {}, None),
    "r table": (make_table('"x" "y" "heat"', '"{j}" {x} {y} {v}'), {}, None),
    "r names": (make_table("x y heat", "well{j} {x} {y} {v}"), {}, None),
    "stations": (
        make_table("station,Latitude,Longitude,elevation,head", "W{j},{y},{x},{z},{v}"),
        {"name": "head"},
        "used as lengths",
    ),
    "utm": (make_table("Easting (m),Northing (m),zinc", "{x},{y},{v}"), {}, None),
    "affixes": (make_table("x_coord,coord_y,heat", "{x},{y},{v}"), {}, None),
    "numbered": (make_table("x1,x2,heat", "{x},{y},{v}"), {}, None),
    "named": (make_table("b,heat,a", "{y},{v},{x}"), {"coordinates": ["a", "b"]}, None),
    "elevation": (make_table("x,y,z,heat", "{x},{y},{z},{v}"), {}, None),
    "elevation from the sea": (make_table("x,y,z,heat", "{x},{y},{i},{v}"), {}, None),
    "z is the value": (make_table("x,y,z", "{x},{y},{v}"), {}, None),
    "z by name": (make_table("x,y,z,depth", "{x},{y},{v},3"), {"name": "z"}, None),
    "units": (make_table("x,y,heat\nm,m,K", "{x},{y},{v}"), {}, None),
    "one time": (make_table("t,x,y,heat", "3,{x},{y},{v}"), {}, None),
    "missing": (
        make_table("x,y,heat", "{x},{y},{v}") + "0.3,0.3,\n0.4,0.4,NA\n,0.2,9\n0.1,0.1,nan\n",
        {},
        "4 of its 29 rows.*line 27",
    ),
    "repeats": (make_table("x,y,heat", "{x},{y},{v}") + "0,0,0.5\n0,0,2.5\n", {}, "averaged"),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(name, folder):
    text, arguments, warning = TABLES[name]
    (folder / "data.csv").write_text(text)
    with pytest.warns(FracoptWarning, match=warning) if warning else nullcontext():
        field = read_field(folder / "data.csv", shape("square", 4), **arguments)
    np.testing.assert_allclose(field(PROBES), PLANE, atol=1e-12)


def test_coordinates_in_a_case(folder):
    (folder / "data.csv").write_text(TABLES["named"][0])
    case = {
        "mesh": {"shape": "square", "n": 4},
        "equation": {"s": 0.5, "source": "1.5 + 2*x - 3.25*y"},
    }
    source = {"file": folder / "data.csv", "name": "heat", "coordinates": ["a", "b"]}
    actual = solve_case(case | {"equation": {"s": 0.5, "source": source}}).summary["state_l2"]
    assert actual == pytest.approx(solve_case(case).summary["state_l2"], rel=1e-12)
    with pytest.raises(InputError, match="no column 'c'"):
        read_field(folder / "data.csv", shape("square", 2), coordinates=["a", "c"])


def test_a_flat_mesh_is_a_slice_of_a_volume(folder):
    points = grid(3, 3)[0] - [0, 0, 0.4]
    np.savetxt(
        folder / "volume.csv", np.c_[points, points @ [2, -3.25, 9] + 1.5], header="x y z heat"
    )
    np.testing.assert_allclose(
        read_field(folder / "volume.csv", shape("square", 4))(PROBES), PLANE, atol=1e-12
    )


def test_no_data_and_non_detects_apply_to_fields(folder):
    path, mesh = folder / "data.csv", shape("square", 4)
    path.write_text(make_table("x,y,heat", "{x},{y},{v}") + "0.3,0.3,-9999\n0.4,0.4,<9\n")
    for keys, cause in (({}, "no_data"), ({"no_data": -9999}, "non_detects")):
        with pytest.raises(InputError, match=cause):
            read_field(path, mesh, **keys)
    field = read_field(path, mesh, no_data=-9999, non_detects="drop")
    np.testing.assert_allclose(field(PROBES), PLANE, atol=1e-12)


@pytest.mark.parametrize(
    ("header", "row", "cause"),
    [
        ("0,1,2", "{x},{y},{v}", "header of pandas"),
        (",0,1,2", "{i},{x},{y},{v}", "may be an index"),
        ("", "{i},{x},{y},{v}", "may be an index"),
        ("", "{x},{y},{v},0.1", "column 3 may be a coordinate"),
        ("X,x,y,heat", "{j},{x},{y},{v}", "a coordinate twice"),
        ('"","V1","V2","V3"', '"{j}",{x},{y},{v}', "no coordinate"),
    ],
)
def test_ambiguous_coordinates_raise(header, row, cause, folder):
    (folder / "data.csv").write_text(make_table(header, row))
    with pytest.raises(InputError, match=f"{cause}.*coordinates = "):
        read_field(folder / "data.csv", shape("square", 2))


@pytest.mark.ranks
def test_non_detects_in_a_case(folder):
    path = folder / "lab.csv"
    on_rank_0(lambda: path.write_text("x,y,c\n0.2,0.3,<0.5\n0.7,0.4,2\n"))
    case = {"mesh": {"shape": "square", "n": 2}, "equation": {"s": 1}}
    with pytest.raises(InputError, match="non_detects"):
        solve_case(case | {"sensors": {"file": path}})
    result = solve_case(case | {"sensors": {"file": path, "non_detects": "half"}})
    assert result.sensors["value"] == [0.25, 2]


@pytest.mark.slow
def test_pandas_is_not_imported_without_a_table():
    case = {"mesh": {"shape": "square", "n": 2}, "equation": {"s": 1}}
    program = f"import sys, fracopt; fracopt.solve_case({case}); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
