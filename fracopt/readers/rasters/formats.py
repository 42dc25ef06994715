"""Detects, opens and describes raster files. GeoTIFF and ESRI grids are read by rioxarray."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fracopt.base.errors import InputError
from fracopt.base.extras import optional_library
from fracopt.mesh.crs import label, normal_form
from fracopt.readers.errors import wrap_read_errors
from fracopt.readers.hdf5 import open_hdf5
from fracopt.readers.rasters import netcdf
from fracopt.readers.rasters.raster import Axis, BlockReader, Raster, check_storage
from fracopt.readers.text import read_bytes

# By GDAL's names of their drivers. No other driver is given a file, since some use the network.
_TITLES = {"GTiff": "GeoTIFF", "AAIGrid": "ESRI ASCII grid", "EHdr": "ESRI binary grid"}
_NETCDF = "NetCDF"
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ESRI_HEADER = re.compile(rb"(?:\s*(?!nan\s|inf\s)[a-z_]+[ \t]+\S+)*", re.IGNORECASE)
_NOT_A_NUMBER = re.compile(rb"(?<!\S)(?![-+]?(?:nan|inf|[\d.,]+(?:e[-+]?\d+)?)(?!\S))\S+", re.I)
_GDAL_OPTIONS = {
    "GDAL_CACHEMAX": 160 * 2**20,
    "AAIGRID_DATATYPE": "Float64",
    "GTIFF_POINT_GEO_IGNORE": "NO",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",  # matches no URL
}
_MAX_TEXT_BYTES = 2**32


def detect_format(path: Path) -> str | None:
    """Return a raster's format by its contents, without importing a raster library."""
    start = read_bytes(path, 2**16) if path.is_file() else b""
    if start.startswith(_TIFF_SIGNATURES):
        return "GTiff"
    if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        is_exodus = re.search(rb"\0\0\0(?:\x07num_dim|\x05coord|\x06coordx)\0", start)
        return None if is_exodus else _NETCDF
    if start.startswith(b"\x89HDF"):
        with wrap_read_errors(path), open_hdf5(path) as file:
            if {"ENS_MAA", "VTKHDF", "connect1", "coordx", "coord"} & {*file}:
                return None
            has_dimensions = file.visititems(lambda _, item: "DIMENSION_LIST" in item.attrs or None)
            return _NETCDF if has_dimensions else None
    if {"ncols", "nrows"} <= _parse_esri_header(start)[0].keys():
        return "EHdr" if path.suffix.lower() == ".hdr" else "AAIGrid"
    return "EHdr" if start and path.suffix.lower() in (".flt", ".bil") else None


def open_raster(path: Path, name: str | None, coordinates: Sequence[str] | None) -> Raster:
    """`name` selects a band or a variable, and `coordinates` names NetCDF's x and y dimensions."""
    driver = detect_format(path)
    assert driver is not None
    with wrap_read_errors(path):
        if driver == _NETCDF:
            return netcdf.open_variable(path, name, coordinates)
        if coordinates:
            raise InputError("coordinates applies only to tables and NetCDF. Remove that key.")
        if driver == "AAIGrid":
            _check_esri_text(path)
        return _open_band(path, driver, name)


def describe_raster(path: Path) -> list[str]:
    """Return the report of `fracopt info`."""
    driver = detect_format(path) or ""
    lines, previous_grid = [f"{path}: a raster ({_TITLES.get(driver, driver)})"], None
    with wrap_read_errors(path):
        if driver == _NETCDF:
            titles = {name: repr(name) for name in netcdf.list_variables(path)}
            open_quantity = partial(netcdf.open_variable, path, coordinates=None)
        else:
            with _open_gdal(_find_data_file(path, driver), driver) as dataset:
                bands = _list_bands(dataset).items()
            titles = {f"band {n}": f"band {n} {text!r}".removesuffix(" ''") for n, text in bands}
            open_quantity = partial(_open_band, path, driver)
        for name, title in titles.items():
            try:
                raster = open_quantity(name)
            except InputError as error:
                lines.append(f"  {title}: cannot be used, since {error}")
                continue
            if (grid := [*_describe_grid(raster)]) != previous_grid:
                lines += (previous_grid := grid)
            lines.append(f"  {title}: {'; '.join(_describe_values(raster))}")
    return lines


def _describe_grid(raster: Raster) -> Iterator[str]:
    rows, columns = (len(axis.centres) for axis in raster.axes)
    height, width = (np.ptp(axis.edges) / len(axis.centres) for axis in raster.axes)
    yield f"{columns:,} × {rows:,} cells of {width:.6g} × {height:.6g}"
    for name, x in zip("xy", raster.get_corners().T, strict=True):
        yield f"  {name}: {x.min():.10g} to {x.max():.10g}"
    crs = raster.crs
    with suppress(InputError):  # an unknown grid mapping is shown by its name
        crs = label(code) if (code := normal_form(crs)) else crs and "stated by its parameters"
    yield f"  system: {crs or 'not stated'}"


def _describe_values(raster: Raster) -> Iterator[str]:
    no_data = " and ".join(f"{number:.6g}" for number in raster.no_data)
    yield f"no-data value {no_data or 'not declared'}"
    if (raster.scale, raster.offset) != (1, 0):
        yield f"scale {raster.scale:.6g} and offset {raster.offset:.6g}"
    if raster.time is not None:
        times, units = raster.time.values, raster.time.attrs.get("units", "")
        yield f"{len(times):,} frames from {times.min():.10g} to {times.max():.10g} {units}".strip()


@contextmanager
def _open_gdal(path: Path, driver: str) -> Iterator[Any]:
    """GDAL opens masks and overviews with any driver, so those must be TIFF files."""
    rasterio = optional_library("rasterio", "Reading a raster")
    sidecars = {f"{path.name}.{end}".lower() for end in ("ovr", "msk", "msk.ovr", "ovr.ovr")}
    for other in path.parent.iterdir():
        if other.name.lower() in sidecars and read_bytes(other, 4) not in _TIFF_SIGNATURES:
            raise InputError(f"{other.name} beside it is not a TIFF file. Remove that file.")
    with rasterio.Env(**_GDAL_OPTIONS), rasterio.open(path, driver=driver) as dataset:
        if dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS"):
            raise InputError("it refers to overviews in another file. Save it without them.")
        if dataset.subdatasets:
            raise InputError("it holds several images. Save one of them by itself.")
        yield dataset


@contextmanager
def _open_band_reader(path: Path, driver: str, index: int) -> Iterator[BlockReader]:
    rioxarray = optional_library("rioxarray", "Reading a raster")
    options = {"masked": True, "cache": False, "parse_coordinates": False, "decode_times": False}
    with _open_gdal(path, driver), rioxarray.open_rasterio(path, driver=driver, **options) as array:
        yield lambda layers, rows, columns: array.variable[index, rows, columns].values[None]


def _list_bands(dataset: Any) -> dict[str, str]:
    bands = zip(dataset.indexes, dataset.descriptions, dataset.colorinterp, strict=True)
    return {str(number): text or "" for number, text, kind in bands if kind.name != "alpha"}


def _open_band(path: Path, driver: str, name: str | None) -> Raster:
    path = _find_data_file(path, driver)
    with _open_gdal(path, driver) as dataset:
        bands, key = _list_bands(dataset), (name or "").lower()
        matches = (
            [n for n, text in bands.items() if name in (None, text)]
            or [n for n, text in bands.items() if text.lower() == key]
            or [n for n in bands if n == key.removeprefix("band").strip(" _")]
        )
        if len(matches) != 1:
            choices = [f"{n} ({text})".removesuffix(" ()") for n, text in bands.items()]
            cause = f"{name!r} does not name one of its bands" if name else "it has several bands"
            raise InputError(f"{cause}. Set name to one of {', '.join(choices[:20])}.")
        index = int(matches[0]) - 1
        is_interleaved = dataset.get_tag_item("INTERLEAVE", "IMAGE_STRUCTURE") == "PIXEL"
        depth = dataset.count if is_interleaved else 1
        check_storage(dataset.dtypes[index], (depth, *dataset.block_shapes[index]))
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                "it does not say where its cells lie. Keep its world file (.tfw) beside it, or "
                "warp it to a GeoTIFF with gdalwarp."
            )
        matrix, origin = np.split(np.reshape(dataset.transform[:6], (2, 3)), [2], axis=1)
        steps = np.copysign(np.hypot(*matrix), matrix.diagonal())
        edges = np.linalg.solve(matrix / steps, origin[:, 0])
        x, y = map(Axis.from_step, edges, steps, (dataset.width, dataset.height), strict=True)
        crs, no_data = dataset.crs, dataset.nodatavals[index]
        is_on_earth = crs and (crs.is_geographic or crs.is_projected)
        return Raster(
            partial(_open_band_reader, path, driver, index),
            (y, x),
            crs.to_wkt(version="WKT2_2019") if is_on_earth else None,
            bool(crs and crs.is_geographic),
            matrix / steps,
            scale=dataset.scales[index],
            offset=dataset.offsets[index],
            no_data=() if no_data is None or np.isnan(no_data) else (no_data,),
        )


def _parse_esri_header(start: bytes) -> tuple[dict[str, str], int]:
    """Return the keys and values at the start of a text, and their length in bytes."""
    match = _ESRI_HEADER.match(start, 3 * start.startswith(b"\xef\xbb\xbf"))
    assert match is not None
    words = match[0].decode("latin-1").lower().split()
    return dict(zip(words[::2], words[1::2], strict=False)), match.end()


def _read_esri_header(path: Path) -> tuple[dict[str, str], int]:
    if (start := read_bytes(path, 4096)).startswith(b"\xef"):
        raise InputError("it begins with a byte-order mark. Save it as plain ASCII text.")
    header, length = _parse_esri_header(start)
    origins = ("xllcorner", "yllcorner"), ("xllcenter", "yllcenter"), ("ulxmap", "ulymap")
    for choices in (origins, [("cellsize",), ("dx", "dy"), ("xdim", "ydim")]):
        if not any(header.keys() >= {*keys} for keys in choices):
            raise InputError(f"its header must have {', or '.join(map(' and '.join, choices))}.")
    return header, length


def _find_data_file(path: Path, driver: str) -> Path:
    """Return an absolute path, which cannot be a URL. GDAL would pad a truncated binary grid."""
    if driver != "EHdr":
        return path.absolute()
    parts = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
    data_file = parts.get(".flt", parts.get(".bil")) if parts.get(".hdr") == path else path
    if data_file is None or ".hdr" not in parts:
        raise InputError(f"{path.stem}{'.hdr' if data_file else '.flt'} is missing beside it.")
    header, is_float = _read_esri_header(parts[".hdr"])[0], data_file.suffix.lower() == ".flt"
    count = int(header["ncols"]) * int(header["nrows"]) * int(header.get("nbands", 1))
    expected = count * int(header.get("nbits", 32 if is_float else 8)) // 8
    size = data_file.stat().st_size - int(header.get("skipbytes", 0))
    if size < expected or (size > expected and is_float):
        raise InputError(f"its header states {expected:,} bytes, and its data has {size:,}.")
    return data_file.absolute()


def _check_esri_text(path: Path) -> None:
    """GDAL reads any word as 0, and shifts the rows if a value is missing or surplus."""
    if path.stat().st_size > _MAX_TEXT_BYTES:
        raise InputError("it has over 4 GiB of text. Convert it to GeoTIFF with gdal_translate.")
    (header, length), count = _read_esri_header(path), 0
    with path.open("rb") as file:
        file.seek(length)
        while chunk := file.read(2**22) + file.readline(2**24):
            letters = chunk.translate(None, b"0123456789+-.,eE \t\r\n\x1a").lower()
            if letters.replace(b"nan", b"") and (word := _NOT_A_NUMBER.search(chunk)):
                raise InputError(
                    f"it has {word[0][:20].decode('latin-1')!r} among its numbers. Mark missing "
                    "cells by the header's NODATA_value."
                )
            is_printable = np.frombuffer(b" " + chunk, np.uint8) > ord(" ")
            count += int(np.count_nonzero(is_printable[1:] > is_printable[:-1]))
    if count != (columns := int(header["ncols"])) * (rows := int(header["nrows"])):
        raise InputError(f"its header states {columns:,} × {rows:,} values, and it has {count:,}.")
