"""Cases on an outline, whose files are in different coordinate systems."""

import json

import numpy as np
import pytest
from pyproj import Geod
from support import COMM, on_rank_0

from fracopt import InputError, solve_case
from fracopt.case.tables.loading import load_case
from fracopt.cli import main

pytestmark = pytest.mark.ranks
CORNERS = [[9.0, 48.0], [9.01, 48.0], [9.01, 48.005], [9.0, 48.005]]
AREA = abs(Geod(ellps="WGS84").polygon_area_perimeter(*np.transpose(CORNERS))[0])
# With insulated walls and this reaction, a constant source is its own state.
PLAIN = {
    "equation": {"s": 0.5, "reaction": 1, "source": 1},
    "boundary": [{"where": "all", "type": "neumann"}],
}


def write(path, text):
    on_rank_0(lambda: path.write_text(text))
    return path


def rows(header, points):
    return "\n".join([header, *(",".join(map(str, point)) for point in points)]) + "\n"


def test_every_file_is_projected_alike(folder):
    site = {"type": "Polygon", "coordinates": [[*CORNERS, CORNERS[0]]]}
    around = [[y, x, 2] for x in (8.99, 9.02) for y in (47.99, 48.01)]
    case = PLAIN | {
        "mesh": {"outline": write(folder / "s.json", json.dumps(site)), "size": 200, "crs": "auto"},
        "probes": {"file": write(folder / "p.csv", "x,y,lat,lon\n1,2,48.001,9\n")},
    }
    source = {"file": write(folder / "f.csv", rows("lat,lon,f", around))}
    result = solve_case(case | {"equation": PLAIN["equation"] | {"source": source}})
    assert result.summary["crs"] == "EPSG:32632"
    assert result.summary["state_l2"] == pytest.approx(2 * AREA**0.5, rel=1e-3)
    assert result.probes["x"] == pytest.approx([500_000])  # the zone's own meridian
    assert result.probes["longitude"] == ["9.0"] and result.probes["model"] == pytest.approx([2])


def test_the_sensors_hull(folder):
    sensors = {"sensors": {"file": write(folder / "w.csv", rows("lon,lat", CORNERS))}}
    found = solve_case(
        PLAIN | sensors | {"mesh": {"outline": "sensors", "size": 200, "crs": 32632}}
    )
    assert found.summary["state_l2"] == pytest.approx(AREA**0.5, rel=1e-3)
    default = solve_case(PLAIN | sensors | {"mesh": {"outline": "sensors", "size": 200}})
    assert default.summary["state_l2"] == pytest.approx(found.summary["state_l2"])
    mesh = {"outline": "sensors", "size": 0.003, "crs": "none"}
    assert solve_case(PLAIN | sensors | {"mesh": mesh}).summary["state_l2"] < 0.1


def test_a_table_of_rings(folder, capsys):
    square = np.array([[0, 0], [4, 0], [4, 4], [0, 4]])
    rings = [["a", *p] for p in square] + [["b", *p] for p in square / 4 + 1]
    write(folder / "site.csv", rows("ring,x,y", rings))
    mesh = {"outline": folder / "site.csv", "size": 1}
    assert solve_case(PLAIN | {"mesh": mesh}).summary["state_l2"] == pytest.approx(15**0.5)
    case = write(folder / "c.toml", "[mesh]\nshape = 'square'\nn = 2\n[equation]\ns = 1\n")
    changes = ["--set", "mesh.outline=site.csv", "--set", "mesh.size=1"]
    assert main(["solve", str(case), "-o", str(folder), *changes]) == 0
    assert ("site.csv: 8 of 8 rows; outline x, y" in capsys.readouterr().out) == (COMM.rank == 0)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"mesh": {"outline": "sensors"}}, r"no \[sensors\]"),
        ({"mesh": {"outline": "a.shp", "file": "a.msh"}}, "instead of mesh.outline"),
        ({"mesh": {"shape": "square", "crs": "auto"}}, "belongs to mesh.file or mesh.outline"),
        ({"time": {"end": 1, "steps": 1, "start": "2024-05-01"}}, "time.start needs time.unit"),
        ({"time": {"end": 1, "steps": 1, "start": "May", "unit": "day"}}, "must be a date"),
    ],
)
def test_keys_that_do_not_fit(tables, cause):
    with pytest.raises(InputError, match=cause):
        load_case(COMM, PLAIN | {"mesh": {"shape": "square"}} | tables)
