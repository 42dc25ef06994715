"""The choice of a coordinate system, and meshes that are given one."""

import meshio
import numpy as np
import pyproj
import pytest
from support import COMM, jittered, on_rank_0, shape

from fracopt import Domain, InputError, read_mesh
from fracopt.mesh import crs as systems
from fracopt.mesh.crs import DEGREES, check_crs, in_system, transformed
from fracopt.mesh.crs_choice import choose_crs

UTM, MERCATOR, FEET = "EPSG:32632", "EPSG:3857", "EPSG:2263"
SITE = np.array([(9.0, 48.0), (9.01, 48.01)])


def test_the_syntax():
    spellings = (32632, "32632", " epsg:32632", "EPSG 32632", np.int64(32632))
    assert {check_crs("crs", each) for each in spellings} == {UTM}
    assert check_crs("crs", "Auto") == "auto"
    for wrong in (True, 32632.5, -1, "utm", "", None):
        with pytest.raises(InputError, match="EPSG code"):
            check_crs("crs", wrong)


@pytest.mark.parametrize(
    ("site", "expected"),
    [
        (SITE, UTM),
        ([(289.3, -33.4), (289.4, -33.5)], "EPSG:32719"),
        ([(179.7, -17), (-179.9, -17.1)], "EPSG:32760"),
        ([(0, 89.9), (120, 89.9), (-120, 89.9)], "+proj=stere"),
        ([(30, -86), (31, -86.1)], "+proj=stere"),
        ([(1, 45), (17, 46)], "+proj=stere"),
    ],
)
def test_auto_keeps_distances(site, expected):
    site = np.array(site, float)
    crs, notes = choose_crs(site, DEGREES, "auto")
    assert crs.startswith(expected) and not notes
    first, second = in_system(site, DEGREES, crs)[0][:2]
    geodesic = pyproj.Geod(ellps="WGS84").inv(*site[0], *site[1])[2]
    assert np.linalg.norm(second - first) == pytest.approx(geodesic, rel=2e-3)


@pytest.mark.parametrize(
    ("site", "declared", "requested", "expected", "note"),
    [
        (SITE, "EPSG:25832", "auto", "EPSG:25832", None),
        (SITE, "EPSG:25832", None, "EPSG:25832", None),
        (SITE, "EPSG:25832+5783", None, "EPSG:25832", None),
        (SITE, "EPSG:4258", "auto", UTM, None),
        (SITE, "EPSG:4258", None, UTM, None),
        (SITE, DEGREES, "none", "none", None),
        (SITE, MERCATOR, "auto", UTM, "so the mesh is in EPSG:32632"),
        (SITE, MERCATOR, MERCATOR, MERCATOR, "by up to 49."),
        (SITE, DEGREES, "EPSG:32637", "EPSG:32637", "distorts lengths"),
        ([(-74, 40.7)], FEET, "auto", "EPSG:32618", "not in metres"),
        ([(-74, 40.7)], FEET, None, FEET, "US survey foot"),
        ([(-74, 40.7)], FEET, FEET, FEET, None),
    ],
)
def test_the_choice_and_its_warning(site, declared, requested, expected, note):
    points = transformed(np.array(site), DEGREES, declared)
    crs, notes = choose_crs(points, declared, requested)
    assert crs == expected
    assert [note in each for each in notes] == [True] * bool(note)


@pytest.mark.parametrize(
    ("points", "declared", "requested", "cause"),
    [
        (SITE, DEGREES, DEGREES, "must be a projected system"),
        (SITE, DEGREES, "EPSG:99999", "not a known"),
        (SITE * 1e5, None, "auto", "cannot be degrees"),
        ([(35, 139)], DEGREES, "auto", "swapped"),
        ([(-30, 0), (30, 0)], DEGREES, "auto", "too wide"),
        ([(0, 0), (50, 40)], DEGREES, None, 'too wide.*"none"'),
        ([(1e6, 6.1e6)], MERCATOR, None, 'by up to 49.*crs = "auto"'),
    ],
)
def test_systems_that_are_refused(points, declared, requested, cause):
    with pytest.raises(InputError, match=cause):
        choose_crs(np.array(points), declared, requested)


def test_degrees_on_a_mesh_without_crs():
    with pytest.raises(InputError, match=r'the mesh has no crs.*"none"'):
        in_system(SITE, DEGREES, None)
    points, notes = in_system(SITE, DEGREES, "none")
    assert np.array_equal(points, SITE) and not notes
    points, (note,) = in_system(SITE - [0, 48], DEGREES, None)
    assert np.array_equal(points, SITE - [0, 48]) and "used as lengths" in note


def test_proj_stays_offline(monkeypatch):
    state, seen = [True], []
    monkeypatch.setattr(pyproj.network, "is_network_enabled", lambda: state[-1])
    monkeypatch.setattr(pyproj.network, "set_network_enabled", state.append)
    make = systems._transformer
    monkeypatch.setattr(
        systems, "_transformer", lambda *pair: seen.append(state[-1]) or make(*pair)
    )
    # The origin of the zone.
    assert transformed(np.array([[9.0, 0]]), DEGREES, UTM)[0] == pytest.approx([5e5, 0], abs=1e-6)
    assert seen == [False] and state[-1]


def test_a_users_own_mesh():
    mesh = shape("square", 2).mesh
    assert Domain(mesh).crs is None
    assert Domain(mesh, crs="none").crs == "none"
    assert Domain(mesh, crs=32632).refined().crs == UTM
    for crs, cause in [("auto", "does not move"), (4326, "projected")]:
        with pytest.raises(InputError, match=cause):
            Domain(mesh, crs=crs)


@pytest.mark.ranks
def test_mesh_files(folder):
    square, cells = jittered(3)

    def read(points, crs):
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        COMM.barrier()
        on_rank_0(lambda: meshio.write_points_cells(folder / "a.vtu", padded, {"triangle": cells}))
        domain = read_mesh(folder / "a.vtu", crs=crs)
        return domain.crs, np.vstack(COMM.allgather(domain.mesh.geometry.x)).max(axis=0)[:2]

    degrees, metres = square * 0.01 + [9, 0], square * 100 + [5e5, 0]
    # At the zone's origin: the scale 0.9996, on the equator's and the meridian's radii.
    corner = 0.9996 * np.radians(0.01) * np.array([6378137, 6335439.3]) + [5e5, 0]
    assert read(degrees, "auto") == (UTM, pytest.approx(corner, abs=1e-3))
    assert read(metres, 32632) == (UTM, pytest.approx([500100, 100], abs=1e-9))
    assert read(degrees, "none") == ("none", pytest.approx([9.01, 0.01]))
    with pytest.raises(InputError, match="cannot be degrees"):
        read(metres, "auto")
    with pytest.raises(InputError, match="level plane"):
        read(np.column_stack([degrees, square[:, 0]]), "auto")
