"""Outlines from GIS files and from points, up to their polygons."""

import json
import sqlite3
import warnings
import zipfile
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from shapely import LineString, Point, Polygon, box

from fracopt import InputError, mesh_outline
from fracopt.mesh.crs import DEGREES
from fracopt.mesh.crs_choice import choose_crs
from fracopt.readers.outlines.drawing import PointSet, create_polygons, draw_geometries, draw_points
from fracopt.readers.outlines.files import describe_outline, is_outline_file, read_outline

UTM = "EPSG:32632"
FENCE, POND = box(512000, 5403000, 512800, 5403500), box(512100, 5403100, 512200, 5403300)
SITE = FENCE - POND
NAN = [(np.nan, np.nan)]


def write_layer(path, *shapes, crs=UTM, **options):
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path, shapely.to_wkb(shapes), [], [], crs=crs, geometry_type=kind, **options
        )
    return path


def write_geojson(folder, shape, **members):
    path = folder / "site.json"
    feature = {"type": "Feature", "geometry": shape.__geo_interface__}
    blank = {"type": "Feature", "geometry": None}
    path.write_text(
        json.dumps({"type": "FeatureCollection", "features": [blank, feature]} | members)
    )
    return path


def get_area(drawing, crs=None):
    return shapely.union_all(create_polygons(drawing, crs)[0])


@pytest.mark.parametrize("suffix", ["geojson", "shp", "gpkg"])
@pytest.mark.parametrize("height", [False, True])
def test_formats_give_parts_holes_and_their_system(tmp_path, suffix, height):
    shapes = [SITE, box(513000, 5403000, 513100, 5403100)]
    path = write_layer(tmp_path / f"a.{suffix}", *shapely.force_3d(shapes, 7) if height else shapes)
    path = path.rename(tmp_path / f"a!.{suffix}") if suffix != "shp" else path
    assert is_outline_file(path)
    drawing = read_outline(path)
    assert get_area(drawing).equals(shapely.union_all(shapes))
    assert drawing.declared == UTM
    report = "\n".join(describe_outline(path))
    assert all(text in report for text in ("2 part(s), 1 hole(s)", "area: 390000", UTM))


@pytest.mark.parametrize(
    ("shape", "crs", "declared"),
    [
        (SITE, None, None),
        (box(9, 48, 9.1, 48.1), None, DEGREES),
        (SITE, {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}, None),
        (SITE, {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG:6.6:32632"}}, UTM),
        (SITE, "EPSG:32632", UTM),
        (SITE, {"type": "EPSG", "properties": {"code": 32632}}, UTM),
    ],
)
def test_the_system_of_geojson(tmp_path, shape, crs, declared):
    path = write_geojson(tmp_path, shape, **({"crs": crs} if crs else {}))
    assert is_outline_file(path)
    assert read_outline(path).declared == declared


def test_a_shapefile_alone_in_capitals_or_truncated(tmp_path):
    path = write_layer(tmp_path / "a.shp", SITE)
    for suffix in ("shx", "dbf"):
        (tmp_path / f"a.{suffix}").unlink()
    (tmp_path / "a.prj").rename(tmp_path / "A.PRJ")
    before, drawing = sorted(tmp_path.iterdir()), read_outline(path)
    assert get_area(drawing).equals(SITE) and drawing.declared == UTM
    assert sorted(tmp_path.iterdir()) == before
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="truncated"):
        read_outline(path)


def test_degrees_that_are_lengths(tmp_path):
    path = write_layer(tmp_path / "a.shp", SITE, crs=DEGREES)
    with pytest.raises(InputError, match=r'said to be degrees.*crs = "none"'):
        mesh_outline(path, 500)
    assert mesh_outline(path, 500, crs="none").mesh.geometry.x.max() == pytest.approx(5403500)
    path.with_suffix(".prj").write_text("metres")
    with pytest.raises(InputError, match="prj file states no known system"):
        read_outline(path)
    assert (
        read_outline(write_layer(tmp_path / "a.gpkg", box(0, 0, 1, 1), crs=None)).declared is None
    )


def test_layers_are_never_guessed(tmp_path):
    path = write_layer(tmp_path / "a.gpkg", Point(512001, 5403001), layer="wells")
    with pytest.raises(InputError, match="no polygon"):
        read_outline(path)
    write_layer(path, FENCE, layer="fence")
    assert get_area(read_outline(path)).equals(FENCE)
    write_layer(path, LineString(POND.exterior), layer="pond")
    with pytest.raises(InputError, match=r"fence, pond.*a.gpkg\|layername=fence"):
        read_outline(path)
    assert get_area(read_outline(tmp_path / "a.gpkg|layername=pond")).equals(POND)
    with pytest.raises(InputError, match="no layer 'lake'"):
        read_outline(tmp_path / "a.gpkg|layername=lake")
    report = "\n".join(describe_outline(path))
    assert "3 layers" in report and "'pond': an outline" in report


def test_a_zipped_folder_from_macos(tmp_path):
    write_layer(tmp_path / "a.shp", SITE)
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"data/{part.name}")
            archive.writestr(f"__MACOSX/data/._{part.name}", "attributes")
    assert get_area(read_outline(tmp_path / "b.zip")).equals(SITE)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.kml", "<kml/>", "is not GeoJSON.*ogr2ogr"),
        ("a.json", '{"type": "Topology", "arcs": []}', "not supported"),
        ("a.shx", "", "a shapefile's .shp"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[[0,', "truncated"),
        ("a.geojson", '{"type": "FeatureCollection", "features": []}', "no polygon"),
        (
            "a.geojson",
            '{"type": "FeatureCollection", "features": [{"type": "Feature", "geometry": '
            '{"type": "Polygon", "coordinates": [[0, 0], [1, 0], [1, 1], [0, 0]]}}]}',
            "feature 1 is malformed",
        ),
        # GDAL would follow this to another source.
        ("a.shp", "<OGRVRTDataSource></OGRVRTDataSource>", "is not GeoJSON, a shapefile"),
    ],
)
def test_files_that_are_refused(tmp_path, name, text, cause):
    (path := tmp_path / name).write_text(text)
    assert is_outline_file(path)
    with pytest.raises(InputError, match=cause):
        read_outline(path)


@pytest.mark.parametrize("kind", ["link", "URL", "\\u006cink"])
def test_linked_crs_never_reaches_gdal(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(pyogrio.raw, "read", lambda *_, **__: pytest.fail("GDAL was called"))
    crs = f'{{"type": "{kind}", "properties": {{"href": "a.crs"}}}}'
    point = f'{{"type": "Point", "coordinates": [0, 0], "CRS": {crs}}}'
    (path := tmp_path / "a.geojson").write_text(f'{{"type": "Feature", "geometry": {point}}}')
    with pytest.raises(InputError, match="crs is a link"):
        read_outline(path)


def test_other_files_are_no_outlines(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n0,0\n")
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    assert not any(is_outline_file(tmp_path / name) for name in ("a.csv", "a.xlsx", "missing.csv"))
    with closing(sqlite3.connect(tmp_path / "a.gpkg")) as database:
        database.execute("CREATE TABLE readings (x)")
    with pytest.raises(InputError, match="no GeoPackage"):
        read_outline(tmp_path / "a.gpkg")


def test_lines_that_close():
    corners = FENCE.exterior.coords
    sides = [LineString(corners[:3]), LineString(corners[2:][::-1])]
    track = LineString([(0, 1), (2, 3)])
    assert get_area(draw_geometries([*sides, LineString(POND.exterior)], None)).equals(SITE)
    assert get_area(draw_geometries([SITE, track], None)).equals(SITE)
    for lines in ([track], [track, LineString(POND.exterior)]):
        with pytest.raises(InputError, match=r"from \(0, 1\) to \(2, 3\) is not closed"):
            draw_geometries(lines, None)
    with pytest.raises(InputError, match="beside its polygons, may be a hole"):
        draw_geometries([FENCE, LineString(POND.exterior)], None)


def test_a_crossing_is_located():
    bow = Polygon(np.array([(0, 0), (10, 10), (10, 0), (0, 10)]) + np.array([512000, 5403000]))
    with pytest.raises(InputError, match=r"crosses or touches itself at \(512005, 5403005\)"):
        get_area(draw_geometries(bow, None))
    with pytest.raises(InputError, match="in their order"):
        get_area(draw_points(PointSet(np.array(bow.exterior.coords))))
    with pytest.raises(InputError, match=r"hole lies outside shell at \(5"):
        get_area(draw_geometries(Polygon(POND.exterior, [bow.envelope.exterior]), None))


def test_only_overlapping_polygons_warn():
    assert not create_polygons(draw_geometries([SITE, POND], None), None)[1]
    assert "overlap" in create_polygons(draw_geometries([FENCE, POND], None), None)[1][0]


def test_rings_of_points():
    island = box(512120, 5403120, 512150, 5403150)
    fence, pond, isle = (list(each.exterior.coords) for each in (FENCE, POND, island))
    for rows in (
        fence + pond + isle[:-1],
        pond[:-1] + NAN + NAN + fence[:1] + fence + NAN + isle + NAN + isle,
    ):
        assert get_area(draw_points(PointSet(np.array(rows)))).equals(SITE | island)
    for rows, cause in [
        (fence + pond[:2], "fewer than three"),
        ([(0, 0), (1, 1), (2, 2)], "no area"),
        ([*fence, (1, np.nan)], "not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            get_area(draw_points(PointSet(np.array(rows))))


@pytest.mark.parametrize(
    "shapes",
    [
        [box(179.8, -17, 180.2, -16.8)],
        [box(179.8, -17, -179.8, -16.8)],
        [box(179.8, -17, 180, -16.8), box(-180, -17, -179.8, -16.8)],
    ],
)
def test_an_outline_across_the_antimeridian(shapes):
    drawing = draw_geometries(shapes, DEGREES)
    area = get_area(drawing, choose_crs(drawing.points, DEGREES, "auto")[0])
    # The area element of the WGS 84 ellipsoid.
    lat, e2 = np.radians(-16.9), 0.00669438
    element = 6378137**2 * (1 - e2) * np.cos(lat) / (1 - e2 * np.sin(lat) ** 2) ** 2
    assert area.geom_type == "Polygon"
    assert area.area == pytest.approx(element * np.radians(0.4) * np.radians(0.2), rel=3e-3)
