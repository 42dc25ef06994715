"""GeoJSON, shapefiles and GeoPackages through pyogrio.

GDAL selects its driver by a file's name and contents, and some drivers use the network. So it gets
only copies with plain names, whose contents have been checked.
"""

import json
import re
import shutil
import sqlite3
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fracopt.base.errors import InputError
from fracopt.base.extras import optional_library
from fracopt.mesh.crs import could_be_degrees, is_geographic, label, normal_form, ranges
from fracopt.mesh.crs_choice import choose_crs
from fracopt.mesh.meshing.outline import default_size
from fracopt.mesh.meshing.polygons import load_shapely, rings_of
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.outlines.drawing import Drawing, create_polygons, draw_geometries
from fracopt.readers.text import read_bytes, read_text

# QGIS's syntax for a layer of a file.
_LAYER_SEPARATOR = "|layername="
_SHAPEFILE_SIGNATURE, _SHAPEFILE_SUFFIXES = b"\0\0\x27\x0a", (".shp", ".shx", ".dbf", ".prj")
_GIS_SUFFIXES = r"\.(geojsonl?|topojson|gpkg|sh[pxz]|prj|km[lz]|gml|gpx|dxf|dwg|mif|fgb|gdb)"
_MAX_BYTES = 2**30

# For each layer's name, its Shapely geometries and its declared system.
type Layers = dict[str, tuple[Any, str | None]]


def is_outline_file(path: Path) -> bool:
    """Return whether it is a GIS file, also of an unsupported format. A table is not one."""
    file = Path(str(path).partition(_LAYER_SEPARATOR)[0])
    return bool(re.fullmatch(_GIS_SUFFIXES, file.suffix.lower()) or _find_reader(file))


def read_outline(path: Path) -> Drawing:
    """Read the layer that `path` names, or else the only one that encloses an area."""
    layers = _read_layers(path)
    names = [name for name, (shapes, _) in layers.items() if _encloses_area(shapes)] or [*layers]
    with wrap_read_errors(path):
        if len(names) > 1:
            raise InputError(
                f"it has the layers {', '.join(names)}. Choose one, as in "
                f'"{path.name}{_LAYER_SEPARATOR}{names[0]}".'
            )
        return draw_geometries(*layers[names[0]])


def describe_outline(path: Path) -> Iterator[str]:
    """Yield the report of `fracopt info`."""
    shapely, layers = load_shapely(), _read_layers(path)
    if len(layers) > 1:
        yield f"{path}: {len(layers)} layers. Choose one as in {path.name}{_LAYER_SEPARATOR}NAME."
    for name, (shapes, declared) in layers.items():
        title = f"Layer {name!r}" if len(layers) > 1 else path
        try:
            points = (drawing := draw_geometries(shapes, declared)).points
            crs = choose_crs(points, declared, None)[0] if is_geographic(declared) else declared
            polygons, notes = create_polygons(drawing, crs)
        except InputError as error:
            yield f"{title}: cannot be used, since {error}"
            continue
        part_count = len(shapely.get_parts(area := shapely.union_all(polygons)))
        counts = f"{part_count} part(s), {len(rings_of(area)) - part_count} hole(s)"
        yield f"{title}: an outline of {counts} and {len(points) - len(drawing.rings):,} vertices"
        yield f"  {ranges(points)}"
        yield f"  system: {label(declared) if declared else 'none declared'}"
        if crs and crs != declared:
            yield f'  crs = "auto" gives {label(crs)}, in which it has:'
        yield f"  area: {area.area:.6g}"
        yield f"  default size: {default_size(area):.3g}"
        yield from (f"Note: {note}" for note in notes)


def _encloses_area(shapes: Any) -> bool:
    shapely = load_shapely()
    return not shapely.polygonize(shapes).is_empty or bool((shapely.area(shapes) > 0).any())


def _find_reader(file: Path) -> Callable[[Path, Path], Layers] | None:
    start = read_bytes(file, 2**16) if file.is_file() else b""
    if start.startswith(_SHAPEFILE_SIGNATURE):
        return lambda file, directory: {file.stem: _read_shapefile(file, directory)}
    if start.startswith(b"SQLite format 3\0"):
        return _read_geopackage
    if start.startswith(b"PK") and zipfile.is_zipfile(file):
        with wrap_read_errors(file), zipfile.ZipFile(file) as archive:
            return _read_archive if _list_shapefiles(archive) else None
    is_json = re.match(rb"[\0\xbb-\xff]{0,4}(\s\0*)*\{", start)
    return _read_geojson if is_json else None


def _read_layers(path: Path) -> Layers:
    """Return the layer that `path` names, or else all."""
    file_name, _, name = str(path).partition(_LAYER_SEPARATOR)
    read_bytes(file := Path(file_name), 0)  # raises the error for a missing file
    with wrap_read_errors(file), TemporaryDirectory() as directory:
        if not (reader := _find_reader(file)):
            raise InputError(
                "it is not GeoJSON, a shapefile's .shp or a GeoPackage. Convert it with ogr2ogr."
            )
        if file.stat().st_size > _MAX_BYTES:
            raise InputError("it is larger than 1 GiB. Export the outline alone.")
        if not (layers := reader(file, Path(directory))) or (name and name not in layers):
            raise InputError(f"it has no layer {name!r}. Its layers are {[*layers]}.")
    return {name: layers[name]} if name else layers


def _import_pyogrio() -> Any:
    return optional_library("pyogrio", "Reading an outline")


def _read_layer(source: Path | str, name: str | None = None) -> tuple[Any, str | None]:
    metadata, _, shapes, _ = _import_pyogrio().raw.read(source, name, columns=[], force_2d=True)
    return load_shapely().from_wkb(shapes, on_invalid="fix"), normal_form(metadata["crs"])


def _reject_linked_crs(members: list[tuple[str, Any]]) -> dict[str, Any]:
    """GDAL would download the definition of a `crs` that has the type link or URL."""
    for key, value in members:
        if key.lower().startswith("crs") and re.search(r"'(link|url)", str(value), re.IGNORECASE):
            raise InputError("its member crs is a link. Give an EPSG code there, or remove it.")
    return dict(members)


def _read_geojson(file: Path, directory: Path) -> Layers:
    document = json.loads(read_text(file), object_pairs_hook=_reject_linked_crs)
    (copy := directory / "outline.geojson").write_text(json.dumps(document))
    shapes, crs = _read_layer(f"GeoJSON:{copy}")
    # GDAL reads a malformed geometry as none.
    for index, feature in enumerate(document.get("features", [document])):
        if shapes[index] is None and feature.get("geometry"):
            raise InputError(f"the geometry of its feature {index + 1} is malformed. Repair it.")
    # GDAL replaces an unknown name of a system by WGS 84.
    match document.get("crs"):
        case {"properties": {"name": str(name)}} | str(name):
            crs = normal_form(name)
    # The standard prescribes degrees, but many programs write lengths.
    is_lengths = is_geographic(crs) and not could_be_degrees(load_shapely().get_coordinates(shapes))
    return {file.stem: (shapes, None if is_lengths else crs)}


def _list_shapefiles(archive: zipfile.ZipFile) -> list[zipfile.Path]:
    paths = (zipfile.Path(archive, name) for name in archive.namelist())
    # macOS adds a file ._NAME with the attributes of each file.
    return [path for path in paths if path.suffix.lower() == ".shp" and path.name[:2] != "._"]


def _read_archive(file: Path, directory: Path) -> Layers:
    with zipfile.ZipFile(file) as archive:
        members = (
            m for m in archive.infolist() if m.filename.lower().endswith(_SHAPEFILE_SUFFIXES)
        )
        if sum(member.file_size for member in members) > _MAX_BYTES:
            raise InputError("it unpacks to more than 1 GiB. Export the outline alone.")
        paths = _list_shapefiles(archive)
        is_unique = len({path.stem for path in paths}) == len(paths)
        return {p.stem if is_unique else p.at[:-4]: _read_shapefile(p, directory) for p in paths}


def _read_shapefile(file: Any, directory: Path) -> tuple[Any, str | None]:
    """`file` is a path on disk or in an archive."""
    siblings = sorted(file.parent.iterdir(), key=lambda path: path.stem == file.stem)
    parts = {p.suffix.lower(): p for p in siblings if p.stem.lower() == file.stem.lower()}
    copy, data = directory / "outline.shp", file.read_bytes()
    # GDAL would return the complete shapes of a truncated file, and omit the others.
    if not data.startswith(_SHAPEFILE_SIGNATURE) or 2 * int.from_bytes(data[24:28]) > len(data):
        raise InputError("its .shp file is truncated or damaged. Export it again.")
    copy.write_bytes(data)
    for suffix in _SHAPEFILE_SUFFIXES[1:]:
        copy.with_suffix(suffix).unlink(missing_ok=True)
        if suffix in parts:
            copy.with_suffix(suffix).write_bytes(parts[suffix].read_bytes())
    previous = {"SHAPE_RESTORE_SHX": _import_pyogrio().get_gdal_config_option("SHAPE_RESTORE_SHX")}
    _import_pyogrio().set_gdal_config_options(dict.fromkeys(previous, ".shx" not in parts))
    try:
        layer, crs = _read_layer(copy), _import_pyogrio().read_info(copy)["crs"]
    finally:
        _import_pyogrio().set_gdal_config_options(previous)
    if not crs and ".prj" in parts and parts[".prj"].read_bytes().strip():
        raise InputError("its .prj file states no known system. Replace or remove that file.")
    return layer


def _read_geopackage(file: Path, directory: Path) -> Layers:
    copy = shutil.copyfile(file, directory / "outline.gpkg")
    # While a GIS has the file open, the latest edits are in its write-ahead log.
    if (log := Path(f"{file}-wal")).is_file():
        shutil.copyfile(log, f"{copy}-wal")
    with closing(sqlite3.connect(copy)) as database:
        tables = dict(database.execute("SELECT name, lower(sql) FROM sqlite_master"))
    if "gpkg_contents" not in tables or "virtualogr" in str(tables):
        raise InputError("it is an SQLite database, and no GeoPackage with only tables of its own.")
    names = [name for name, geometry_type in _import_pyogrio().list_layers(copy) if geometry_type]
    return {name: _read_layer(copy, name) for name in names}
