"""Meshes of outlines."""

import json
import signal
import sys

import numpy as np
import pytest
import shapely
from shapely import Polygon, box
from support import COMM, on_rank_0

from fracopt import FractionalLaplacian, InputError, Sensors
from fracopt.api.outline import mesh_outline
from fracopt.base import extras
from fracopt.base.front import behind
from fracopt.fem.observation import require_fitting
from fracopt.mesh.crs import DEGREES, transformed
from fracopt.mesh.groups.members import unpack
from fracopt.mesh.meshing import sizes
from fracopt.mesh.meshing.outline import default_size, mesh_area
from fracopt.mesh.meshing.simplification import simplified
from fracopt.mesh.search.locator import Locator
from fracopt.readers.outlines.drawing import PointSet
from fracopt.readers.outlines.read import create_outline_mesh

NONE, SQUARE, OFFSET = np.zeros((0, 2)), box(0, 0, 10, 10), np.array([512000, 5403000])


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def sides(mesh):
    """The length of the side opposite each corner."""
    x = mesh.points[mesh.cells]
    return np.linalg.norm(np.roll(x, 1, axis=1) - np.roll(x, 2, axis=1), axis=2)


def areas(mesh):
    return shapely.area(shapely.polygons(mesh.points[mesh.cells]))


def wall_lengths(mesh):
    groups = mesh.groups.facets
    return {
        name: sides(mesh)[unpack(groups.members[n], 3)].sum() for name, n in groups.names.items()
    }


def area_of(domain):
    return COMM.allreduce(behind(domain).cells.volumes.sum())


@pytest.mark.parametrize(("unit", "offset"), [(1, OFFSET), (1e-9, 0)])
def test_holes_a_margin_and_their_groups(unit, offset):
    site = SQUARE - box(6, 2, 8, 5) - box(2, 6, 3, 7)
    site = shapely.transform(site, lambda x: x * unit + offset)
    mesh, notes = mesh_area([site], 0.5 * unit, 20 * unit, NONE)
    mesh.points = (mesh.points - offset) / unit
    cells = mesh.groups.cells
    inside, margin = (cells.members[cells.names[name]] > 0 for name in ("inside", "margin"))
    assert not notes and (inside ^ margin).all()
    assert areas(mesh)[inside].sum() == pytest.approx(93)
    assert areas(mesh)[margin].sum() == pytest.approx(800 + 400 * np.pi, rel=5e-3)
    assert sides(mesh)[inside].mean() == pytest.approx(0.5, rel=0.1)
    assert sides(mesh)[margin].max() > 4
    # Both cells at an inner facet list it.
    expected = {"holes": 14, "hole_1": 4, "hole_2": 10, "outline": 80, "outer": 40 + 40 * np.pi}
    assert wall_lengths(mesh) == pytest.approx(expected, rel=2e-3)


def test_neighbours_islands_and_a_hole_that_touches():
    touching = Polygon(SQUARE.exterior, [[(5, 0), (6, 3), (4, 3)]])
    neighbour = box(10.001, 0, 20, 10) - box(12, 2, 18, 8)
    mesh, notes = mesh_area([touching, neighbour, box(14, 4, 16, 6)], 1, 0, NONE)
    assert areas(mesh).sum() == pytest.approx(200 - 3 - 36 + 4)
    assert wall_lengths(mesh)["outer"] == pytest.approx(60)
    assert len(notes) == 1 and "gaps narrower than 0.01" in notes[0]


def test_crowded_vertices_do_not_crowd_the_cells():
    speck = box(0, 0, 1e-6, 1e-6).exterior
    mesh, notes = mesh_area([Polygon(circle(50_000), [speck])], 0.2, 0, NONE)
    assert len(mesh.cells) < 3 * np.pi / (0.433 * 0.2**2)
    assert areas(mesh).sum() == pytest.approx(np.pi, rel=2e-3)
    assert "1 of its holes or parts" in notes[0]


def test_thinning_keeps_plain_rings_and_sensors():
    plain = Polygon(SQUARE.exterior, [5 + 0.1 * circle(64)])
    assert simplified(plain, NONE).equals(plain)
    chipped = Polygon([(0, 0), (9, 0), (9, 1e-3), (9, 9), (1e-3, 9), (0, 8.999)])
    assert shapely.get_num_coordinates(simplified(chipped, NONE)) == 5
    brook = shapely.LineString([(0, 0), (9, 0), (9, 9)]).buffer(0.01)
    assert simplified(brook, NONE).area == pytest.approx(brook.area, rel=2e-3)
    dense, sensors = Polygon(10 * circle(5000)), 9.9999 * circle(7)
    assert not shapely.intersects_xy(simplified(dense, NONE), *sensors.T).all()
    thinned = simplified(dense, sensors)
    assert shapely.intersects_xy(thinned, *sensors.T).all()
    assert shapely.get_num_coordinates(thinned) < 500


def test_cells_shrink_only_at_sensors_that_are_close_together():
    sensors = np.array([(2, 2), (2.1, 2), (8, 8), (8, 8), (8, 8 + 1e-7), (2, 8)])
    mesh = mesh_area([SQUARE], 1, 0, sensors)[0]
    cells = Locator(mesh).locate(np.pad(sensors, ((0, 0), (0, 1))).T)[0]
    at_sensors = sides(mesh)[cells].mean(axis=1)
    assert (at_sensors[:2] < 0.1).all() and (at_sensors[2:] > 0.7).all()
    again = mesh_area([SQUARE], 1, 0, sensors[::-1])[0]
    assert np.array_equal(again.points, mesh.points) and np.array_equal(again.cells, mesh.cells)


def test_many_sensors_add_a_limited_number_of_cells(monkeypatch):
    monkeypatch.setattr(sizes, "_ADDED_CELLS", 3000)
    sensors = np.random.default_rng(0).uniform(0, 10, (20_000, 2))
    assert 600 < len(mesh_area([SQUARE], 1, 0, sensors)[0].cells) < 3300


def test_the_default_size():
    assert default_size(SQUARE) == pytest.approx(0.2)
    assert default_size(box(0, 0, 1000, 1)) == pytest.approx(0.25, rel=0.01)


@pytest.mark.ranks
def test_the_hull_holds_its_sensors():
    sensors = Sensors(OFFSET + 50 * circle(11))
    domain = mesh_outline("sensors", 20, sensors=sensors)
    require_fitting(behind(domain), sensors, None)
    assert area_of(domain) == pytest.approx(5.5 * 50**2 * np.sin(2 * np.pi / 11))


@pytest.mark.parametrize("count", [1, 3])
def test_sensors_without_an_area(count):
    points = OFFSET + np.arange(count)[:, None] * [3, 4]
    with pytest.raises(InputError, match="Give a margin"):
        mesh_outline("sensors", 1, sensors=points)
    domain = mesh_outline("sensors", 1, margin=10, sensors=points)
    assert area_of(domain) == pytest.approx(np.pi * 11**2 + 22 * 5 * (count - 1), rel=0.04)


@pytest.mark.ranks
def test_a_solve_on_an_outline_in_degrees(folder):
    ring = transformed(OFFSET + 100 * circle(80), "EPSG:32632", DEGREES).tolist()
    path = folder / "site.geojson"
    on_rank_0(lambda: path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]})))
    domain = mesh_outline(path, 10)
    assert domain.crs == "EPSG:32632"
    # On a disk, −Δu = 1 has the maximum R²/4.
    state = FractionalLaplacian(domain, s=1).solve(1.0)
    assert max(COMM.allgather(state.x.array.max())) == pytest.approx(2500, rel=5e-3)
    assert area_of(mesh_outline(path, 1e-3, crs="none")) < 1e-5


def test_sensors_in_degrees_meet_a_projected_outline():
    sensors = PointSet(
        transformed(OFFSET + np.array([(2, 2), (2.1, 2)]), "EPSG:32632", DEGREES), DEGREES
    )
    outline = PointSet(OFFSET + np.array(SQUARE.exterior.coords))
    cells = create_outline_mesh(COMM, outline, 2, 0, "EPSG:32632", sensors).cells
    assert cells.diameters.min() < 0.1


@pytest.mark.ranks
def test_refusals_reach_every_rank():
    for outline, options, cause in [
        (SQUARE, {"size": 1e-6}, "GiB"),
        (SQUARE, {"size": 1e-300}, "GiB"),
        (SQUARE, {"size": 50}, "larger than the whole mesh"),
        (SQUARE, {"size": 0}, "greater than 0"),
        (SQUARE, {"size": 1, "margin": 1e-5}, "margin = 1e-05 must be"),
        (SQUARE, {"size": 1, "margin": 1e300}, "margin = 1e.300 must be"),
        ("sensors", {}, "there are none"),
        ("missing.shp", {}, "Cannot read missing.shp"),
        ([1, 2, 3], {}, "rows of x and y"),
    ]:
        with pytest.raises(InputError, match=cause):
            mesh_outline(outline, **options)


def test_a_users_gmsh_session_is_left_alone():
    import gmsh

    handler = signal.getsignal(signal.SIGINT)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
        assert len(mesh_area([SQUARE], 5, 0, NONE)[0].cells) < 30
        assert gmsh.model.getCurrent() == "mine" and not gmsh.model.getEntities()
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 0.3
        assert signal.getsignal(signal.SIGINT) is handler
    finally:
        gmsh.finalize()


def test_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(InputError, match=r"\[outlines\]"):
        mesh_outline(SQUARE)

    def without_system_libraries(_):
        raise OSError("libGLU.so.1: cannot open shared object file")

    monkeypatch.setattr(extras, "import_module", without_system_libraries)
    with pytest.raises(InputError, match="apt-get install libglu1-mesa"):
        extras.optional_library("gmsh", "Meshing")
