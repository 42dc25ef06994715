"""NetCDF variables through xarray, with the attributes of the CF conventions."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from itertools import product
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.calendar import Calendar
from fracopt.base.checks import suggest
from fracopt.base.errors import InputError
from fracopt.base.extras import optional_library
from fracopt.mesh.crs import DEGREES, pyproj
from fracopt.readers.rasters.raster import Axis, Raster, check_storage
from fracopt.readers.text import decode, read_bytes

_LONGITUDE = r"(nav_)?lon(g|gitude)?s?(_?\d)?|degrees?_?e(ast)?"
_LATITUDE = r"(nav_)?lat(itude)?s?(_?\d)?|degrees?_?n(orth)?"
# For a coordinate's attributes axis, standard_name and units, and for its name.
_ROLE_PATTERNS = {
    "t": r"t|(valid_)?times?|time_counter|\w+ +since .*",
    "y": rf"n?yc?|projection_y_\w+|north(ing)?|grid_latitude|rlat|{_LATITUDE}",
    "x": rf"n?xc?|projection_x_\w+|east(ing)?|grid_longitude|rlon|{_LONGITUDE}",
}
_METRES_PER_UNIT = {"m": 1.0, "meter": 1.0, "km": 1e3, "kilometer": 1e3, "ft": 0.3048}
_METRES_PER_UNIT |= {"foot": 0.3048, "feet": 0.3048, "us_survey_foot": 1200 / 3937}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
# `open_groups` ignores decode_cf=False, so each decoder is named.
_DISABLED_OPTIONS = ["mask_and_scale", "decode_times", "decode_timedelta", "decode_coords"]
_DISABLED_OPTIONS += ["cache", "create_default_indexes"]


def _import_xarray() -> Any:
    return optional_library("xarray", "Reading NetCDF")


@contextmanager
def _open_variables(path: Path) -> Iterator[dict[PurePosixPath, Any]]:
    """Yield the undecoded variables by path. No engine brings its own HDF5 or uses the network."""
    xarray, signature = _import_xarray(), read_bytes(path, 4)
    options = dict.fromkeys(_DISABLED_OPTIONS, False)
    if signature == b"CDF\x05":
        raise InputError("it is NetCDF in the format CDF-5. Convert it with nccopy -k nc4.")
    if signature.startswith(b"CDF"):
        with xarray.open_dataset(path, engine="scipy", **options) as dataset:
            # SciPy decodes the UTF-8 of a name as Latin-1.
            items = dataset.variables.items()
            yield {PurePosixPath(decode(name.encode("latin-1"))): v for name, v in items}
        return
    optional_library("h5netcdf", "Reading NetCDF 4")
    # HDF5 takes no lock on a file object. Many cluster file systems have no locks.
    with path.open("rb") as file:
        groups = xarray.open_groups(file, engine="h5netcdf", **options)
        with groups["/"]:
            items = (
                (g, *item) for g, dataset in groups.items() for item in dataset.variables.items()
            )
            yield {PurePosixPath(group[1:], name): variable for group, name, variable in items}


def _read_block(path: Path, name: PurePosixPath, dimensions: list[str], *indexers: Any) -> Floats:
    """`dimensions` are those of t if there is one, y and x. Closing the file unmaps its pages."""
    selection = dict(zip(dimensions, indexers[-len(dimensions) :], strict=True))
    with _open_variables(path) as variables:
        block = variables[name].isel(dict.fromkeys(variables[name].dims, 0) | selection).compute()
    stored = _apply_unsigned(block.transpose(*dimensions).values, block)
    return stored.reshape(-1, *stored.shape[-2:])


def list_variables(path: Path) -> list[str]:
    """Return the paths of the variables on a grid, without those that describe the grid."""
    with _open_variables(path) as variables:
        keys = product(variables.values(), ("bounds", "climatology", "coordinates"))
        auxiliary = " ".join(str(variable.attrs.get(key, "")) for variable, key in keys).split()
    names = [
        str(key)
        for key, variable in variables.items()
        if variable.ndim > 1 and variable.dtype.kind in "iuf"
        if key.name not in auxiliary and not key.name.endswith(("_bnds", "_bounds"))
    ]
    if not names:
        raise InputError("it has no variable on a grid. Export its points and values as CSV.")
    return sorted(names)


def open_variable(path: Path, name: str | None, coordinates: Sequence[str] | None) -> Raster:
    names, text = list_variables(path), (name or "").lower()
    matches = [n for n in names if text in ("", n.lower(), n.lower().rpartition("/")[2])]
    if not matches:
        raise InputError(f"it has no variable {name!r} on a grid. {suggest(text, names)}")
    if len(matches) > 1 and name not in names:
        raise InputError(f"it holds {', '.join(matches)}. Choose one by its name.")
    key = PurePosixPath(name if name in names else matches[0])
    with _open_variables(path) as variables:
        if not (variable := variables[key]).size:
            raise InputError(f"its variable {key} is empty.")
        check_storage(variable.dtype.name, variable.encoding.get("chunksizes") or ())
        # A group's variables hide those of its ancestors, which come first.
        scope = {k.name: v for k, v in variables.items() if k.parent in key.parents}
        axes = _find_coordinates(variable, scope, coordinates)
    mapping = str(variable.attrs.get("grid_mapping", "")).partition(":")[0]
    mappings = [dict(scope[k].attrs) for k in (mapping, "crs", "spatial_ref") if k in scope]
    read_block = partial(_read_block, path.absolute(), key, [a.dims[0] for a in axes.values()])
    open_reader: Any = partial(nullcontext, read_block)
    return Raster(
        open_reader,
        time=axes.get("t"),
        **_read_georeference(axes["x"], axes["y"], mappings[0] if mappings else {}),
        **_read_encoding(variable),
    )


def _get_labels(coordinate: Any) -> list[str]:
    texts = [coordinate.attrs.get(key, "") for key in ("axis", "standard_name", "units")]
    return [str(text).strip().lower() for text in (*texts, coordinate.name)]


def _get_role(coordinate: Any) -> str | None:
    labels, patterns = _get_labels(coordinate), _ROLE_PATTERNS.items()
    return next((role for text in labels for role, p in patterns if re.fullmatch(p, text)), None)


def _find_coordinates(variable: Any, scope: dict[str, Any], names: Sequence[str] | None) -> Any:
    """Return the decoded coordinates of t, y and x, in that order. `names` are those of x and y."""
    xarray, by_role = _import_xarray(), {}
    user_roles = dict(zip(names or (), "xy", strict=False))
    dimensions = {name: size for name, size in variable.sizes.items() if size != 1}
    for dimension, size in dimensions.items():
        vectors = {name: v for name, v in scope.items() if v.dims == (dimension,)}
        decoded = xarray.decode_cf(xarray.Dataset(vectors), decode_times=False, decode_coords=False)
        candidates = [decoded[n] for n in sorted(vectors, key=lambda n: n != dimension)]
        candidates.append(xarray.DataArray(np.full(size, np.nan), dims=dimension, name=dimension))
        for coordinate in candidates:
            if role := user_roles.get(coordinate.name) or _get_role(coordinate):
                by_role[role] = coordinate.reset_coords(drop=True).compute()
                break
    if not by_role.keys() >= {"x", "y"} or len(by_role) < len(dimensions):
        sizes = ", ".join(f"{name} ({size})" for name, size in dimensions.items())
        raise InputError(
            f"its dimensions {sizes} are not recognised as x, y and time. Name those of x and y by "
            "coordinates = [...], and save one slice along any further dimension."
        )
    return {role: by_role[role] for role in "tyx" if role in by_role}


def _read_georeference(x: Any, y: Any, mapping: dict[str, Any]) -> dict[str, Any]:
    """Return the grid's attributes of `Raster`. `mapping` holds those of its grid mapping."""
    xs, ys = x.values.astype(float), y.values.astype(float)
    units = [_get_labels(axis)[2] for axis in (x, y)]
    lengths = [_parse_length(unit, mapping.get("perspective_point_height")) for unit in units]
    metres = np.array(lengths) if all(lengths) else None
    if metres is None and all(unit.startswith("rad") for unit in units):
        xs, ys = np.degrees(xs), np.degrees(ys)
    for key, factor in zip(("easting", "northing"), () if metres is None else metres, strict=False):
        if f"false_{key}" in mapping:  # CF states it in the axis's unit, and pyproj expects metres
            mapping[f"false_{key}"] = float(mapping[f"false_{key}"]) * factor
    crs, is_geographic = _parse_grid_mapping(mapping)
    is_longitude = any(re.fullmatch(_LONGITUDE, text) for text in _get_labels(x))
    if is_longitude and metres is None and not is_geographic and np.abs(ys).max() <= 90.001:
        crs, is_geographic = DEGREES, True
    if crs and not is_geographic and metres is None and {*units} - {"", "1"}:
        raise InputError(f"its x and y have the unknown units {units}. State m, km or ft.")
    xs = np.unwrap(xs, period=360) if is_geographic else xs
    for axis, steps in ((x, np.diff(xs)), (y, np.diff(ys))):
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"its dimension {axis.name} lacks monotonic coordinates. Sort it, or warp a "
                "curvilinear grid to a GeoTIFF with gdalwarp."
            )
    axes = Axis.from_centres(ys), Axis.from_centres(xs)
    return {"axes": axes, "crs": crs, "is_geographic": is_geographic, "metres_per_unit": metres}


def _parse_length(unit: str, satellite_height: float | None) -> float:
    """Return the metres in a unit such as "0.3048 metre", or in a radian of a scan angle; or 0."""
    name = unit.lstrip("0123456789. ")
    factor = unit.removesuffix(name).strip()
    name = name.replace("metre", "meter").replace(" ", "_").removesuffix("s")
    metres = satellite_height if name in ("rad", "radian") else _METRES_PER_UNIT.get(name)
    return float(metres) * float(factor or 1) if metres else 0.0


def _parse_grid_mapping(mapping: dict[str, Any]) -> tuple[str | None, bool]:
    """Return the system and whether it is geographic. An unknown one fails only if it is used."""
    try:
        crs = pyproj().CRS.from_cf(mapping)
    except pyproj().exceptions.CRSError, KeyError:
        name = mapping.get("epsg_code", mapping.get("grid_mapping_name"))
        return name and str(name), False
    return crs.to_wkt() if crs.is_geographic or crs.is_projected else None, crs.is_geographic


def _apply_unsigned(numbers: Any, variable: Any) -> Any:
    """Reinterpret the integers of a variable, or of one of its attributes, as `_Unsigned` says."""
    numbers = np.asarray(numbers)
    kind = {"true": "u", "false": "i"}.get(str(variable.attrs.get("_Unsigned")).lower())
    if kind and {numbers.dtype.kind, variable.dtype.kind} <= {"i", "u"}:
        return numbers.astype(f"{kind}{variable.dtype.itemsize}")
    return numbers


def _read_encoding(variable: Any) -> dict[str, Any]:
    """Return the attributes of `Raster` that turn stored numbers into values."""
    arrays = {
        key: _apply_unsigned(value, variable).ravel() for key, value in variable.attrs.items()
    }
    numbers = {key: array.tolist() for key, array in arrays.items() if array.dtype.kind in "iuf"}
    (scale,), (offset,) = numbers.get("scale_factor", [1]), numbers.get("add_offset", [0])
    low, high = numbers.get("valid_range", [-np.inf, np.inf])
    limits = numbers.get("valid_min", [low]) + numbers.get("valid_max", [high])
    if variable.dtype.kind == "f":  # unwritten cells hold the default fill value
        limits[1] = min(limits[1], 0.999 * _DEFAULT_FLOAT_FILL)
    elif all(isinstance(limit, float) for limit in limits):  # those of the unpacked values
        low, high = sorted((limit - offset) / scale for limit in limits)
        limits = [low - 0.01, high + 0.01]
    no_data = numbers.get("_FillValue", []) + numbers.get("missing_value", [])
    no_data = [number for number in dict.fromkeys(no_data) if not np.isnan(number)]
    return {"scale": scale, "offset": offset, "no_data": no_data, "valid_range": limits}


def convert_times(time: Any, calendar: Calendar) -> tuple[Floats, list[str]]:
    """Return the problem's t for each value of a time coordinate, and the warnings."""
    numbers, units = time.values.astype(float), str(time.attrs.get("units", ""))
    if not np.isfinite(numbers).all():
        raise InputError("not all of its frames have a time.")
    if len(np.unique(numbers)) < len(numbers):
        raise InputError("it has several frames for one time. Write each time once.")
    unit, since, _ = units.lower().partition("since")
    if not since or calendar.start is None:
        note = (
            f"its times are in {units}, and t counts from that date, in "
            f"{calendar.unit or unit.strip().rstrip('s')}s. time.start and time.unit change that."
        )
        return calendar.converted(numbers, unit.strip()), [note] if since else []
    try:
        dates = _import_xarray().coders.CFDatetimeCoder(time_unit="us").decode(time.variable).values
    except ValueError:
        dates = numbers
    if dates.dtype.kind != "M":
        raise InputError(
            f"its times, in {units} of the {time.attrs.get('calendar', 'standard')} calendar, "
            "cannot be turned into dates. Remove time.start, or use the standard calendar."
        )
    return np.asarray(calendar.in_utc().times(dates), float), []
