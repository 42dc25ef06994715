"""Rasters as fields. Most hold a bilinear function, which must be reproduced exactly."""

import sys
import warnings

import h5py
import meshio
import numpy as np
import pyproj
import pytest
import rasterio
import xarray
from rasterio.transform import Affine
from scipy.interpolate import RegularGridInterpolator
from scipy.io import netcdf_file
from scipy.spatial import KDTree
from support import COMM, domain_of, grid, on_rank_0, python, shape, warns

import fracopt
from fracopt import Domain, InputError, read_field, solve_case
from fracopt.readers.fields import raster as raster_field
from fracopt.readers.rasters import formats
from fracopt.readers.rasters.formats import describe_raster, detect_format
from fracopt.readers.rasters.raster import Raster

X = np.random.default_rng(0).uniform(0, 1, (3, 200))
# 8 columns of 0.25 and 12 rows of 0.125, around the unit square.
NORTH_UP = Affine(0.25, 0, -0.5, 0, -0.125, 1.25)
XS, YS = -0.375 + 0.25 * np.arange(8), 1.1875 - 0.125 * np.arange(12)
AXES = {"y": YS, "x": XS}
FORMULA = "pi + 3*x - 2*y + x*y"


def evaluate_bilinear(x):
    return np.pi + 3 * x[0] - 2 * x[1] + x[0] * x[1]


VALUES = evaluate_bilinear(np.meshgrid(XS, YS))


@pytest.fixture(scope="module")
def square():
    return shape("square", 4)


def get_centres(transform, row_count, column_count):
    j, i = np.meshgrid(np.arange(column_count) + 0.5, np.arange(row_count) + 0.5)
    a, b, c, d, e, f = transform[:6]
    return np.array([a * j + b * i + c, d * j + e * i + f])


def write_tiff(path, values=VALUES, transform=NORTH_UP, edit=lambda file: None, **options):
    bands = values.reshape(-1, *values.shape[-2:])
    options |= dict(zip(("count", "height", "width"), bands.shape, strict=True))

    def write():
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(
                path, "w", "GTiff", dtype=bands.dtype, transform=transform, **options
            ) as file,
        ):
            file.write(bands)
            edit(file)

    on_rank_0(write)
    return path


def write_netcdf(path, axes, variables, attributes=None, version=3):
    """`variables` are on all of `axes`, in their order, unless they are scalars."""
    attributes, axes = attributes or {}, {name: np.asarray(a, float) for name, a in axes.items()}

    def write_classic():
        with netcdf_file(path, "w") as file:
            for name, values in axes.items():
                file.createDimension(name, len(values))
            for name, values in (axes | variables).items():
                dimensions = (name,) if name in axes else tuple(axes)[: values.ndim]
                variable = file.createVariable(name, values.dtype, dimensions)
                variable.data[...] = values
                for key, value in attributes.get(name, {}).items():
                    setattr(variable, key, np.float64(value) if type(value) is float else value)

    def write_hdf5():
        with h5py.File(path, "w") as file:
            for name, values in (axes | variables).items():
                file[name] = values
                for key, value in attributes.get(name, {}).items():
                    file[name].attrs[key] = np.bytes_(value) if isinstance(value, str) else value
                if name in axes:
                    file[name].make_scale(name)
                else:
                    for dimension, axis in zip(file[name].dims, axes, strict=False):
                        dimension.attach_scale(file[axis])

    on_rank_0(write_classic if version == 3 else write_hdf5)
    return path


def write_ascii_grid(path, header, values):
    rows = "\r\n".join(" ".join(map(repr, row)) for row in values.tolist())
    path.write_text(f"ncols {values.shape[1]}\r\nNROWS  {len(values)}\r\n{header}\r\n{rows}\r\n")
    return path


def assert_field(field, expected=evaluate_bilinear, x=X, tolerance=1e-12):
    np.testing.assert_allclose(field(x), expected(x), rtol=0, atol=tolerance)


def assert_refused(pattern, *arguments, **options):
    with pytest.raises(InputError, match=pattern):
        read_field(*arguments, **options)


@pytest.mark.parametrize(
    "transform",
    [NORTH_UP, Affine(0.25, 0, -0.5, 0, 0.125, -0.25), Affine(-0.25, 0, 1.5, 0, -0.125, 1.25)],
)
@pytest.mark.parametrize("kind", ["Area", "Point"])
def test_geotiff_in_any_direction(folder, square, transform, kind):
    values, path = evaluate_bilinear(get_centres(transform, 12, 8)), folder / "a b!#?.dat"
    write_tiff(path, values, transform, lambda f: f.update_tags(AREA_OR_POINT=kind), crs=32632)
    assert_field(read_field(path, square))


def test_rotated_raster_far_from_the_origin(folder):
    origin = np.array([500_000, 5_600_000])
    transform = Affine(8, 3, origin[0] - 200, 6, -4, origin[1] + 20)
    values = np.random.default_rng(1).random((70, 50))
    points, cells = grid(2, 2)
    path = write_tiff(folder / "k.tif", values, transform)
    field = read_field(path, domain_of(origin + 50 * points, cells))
    x = origin[:, None] + 50 * X[:2]
    j, i = np.linalg.solve([[8, 3], [6, -4]], x - (origin + np.array([-200, 20]))[:, None]) - 0.5
    expected = RegularGridInterpolator((range(70), range(50)), values)((i, j))
    np.testing.assert_allclose(field(x), expected, atol=1e-8)


def test_scale_and_offset_of_integers(folder, square):
    def set_packing(file):
        file.scales, file.offsets = [1 / 128], [np.pi - 9]

    stored = np.rint((VALUES - np.pi + 9) * 128).astype("uint16")
    assert_field(read_field(write_tiff(folder / "k.tif", stored, edit=set_packing), square))
    packing = {"k": {"scale_factor": 1 / 128, "add_offset": np.pi - 9}}
    write_netcdf(folder / "k.nc", AXES, {"k": stored.astype("int16")}, packing)
    assert_field(read_field(folder / "k.nc", square))


@pytest.mark.parametrize(
    "origin", ["xllcorner -.5\nyllcorner -.25", "XLLCENTER -.375\nYLLCENTER -.125"]
)
def test_esri_grids(folder, square, origin):
    values = evaluate_bilinear(get_centres(Affine(0.25, 0, -0.5, 0, -0.25, 1.25), 6, 8))
    header = f"{origin}\ncellsize 0.25"
    assert_field(read_field(write_ascii_grid(folder / "k.txt", header, values), square))
    for order, dtype in (("LSBFIRST", "<f4"), ("MSBFIRST", ">f4")):
        (folder / "k.hdr").write_text(f"ncols 8\nnrows 6\n{header}\nbyteorder {order}")
        values.astype(dtype).tofile(folder / "k.flt")
        for name in ("k.flt", "k.hdr"):
            assert_field(read_field(folder / name, square), tolerance=1e-6)


def test_invalid_esri_grids_are_refused(folder, square):
    header = "xllcorner -0.5\nyllcorner -0.25\ndx 0.25\ndy 0.125"
    path = write_ascii_grid(folder / "k.asc", header, VALUES)
    assert_field(read_field(path, square))
    text, number = path.read_text(), repr(VALUES[5, 3].item())
    for old, new, message in [
        (number, "NA", "'NA' among its numbers"),
        (number, "", "8 × 12 values, and it has 95"),
        ("yllcorner", "yllcenter", "must have xllcorner and yllcorner"),
    ]:
        path.write_text(text.replace(old, new))
        assert_refused(message, path, square)
    VALUES[1:].astype("<f4").tofile(folder / "k.flt")
    assert_refused("k.hdr is missing", folder / "k.flt", square)
    (folder / "k.hdr").write_text("ncols 8\nnrows 12\nxllcorner 0\nyllcorner 0\ncellsize 1\n")
    assert_refused("states 384 bytes, and its data has 352", folder / "k.flt", square)


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize("order", ["yx", "xy", "zyx", "xzy", "yxz"])
@pytest.mark.parametrize("has_attributes", [False, True])
def test_netcdf_in_any_order_and_spacing(folder, square, version, order, has_attributes):
    axes = {"x": XS + 0.1 * XS**2, "y": YS[::-1] if has_attributes else YS, "z": [3.0]}
    mesh = dict(zip(order, np.meshgrid(*map(axes.get, order), indexing="ij"), strict=True))
    names = {"x": "b", "y": "a", "z": "c"} if has_attributes else {name: name for name in order}
    attributes = {"b": {"axis": "X"}, "a": {"standard_name": "projection_y_coordinate"}}
    values = {"k": evaluate_bilinear([mesh["x"], mesh["y"]])}
    write_netcdf(folder / "k.nc", {names[n]: axes[n] for n in order}, values, attributes, version)
    assert_field(read_field(folder / "k.nc", square))


def test_netcdf_group_with_auxiliary_coordinates(folder, square):
    root = xarray.Dataset(coords={"easting": ("i", XS), "northing": ("j", YS)})
    group = xarray.Dataset({"k": (("j", "i"), VALUES), "y_bnds": (("j", "n"), np.c_[YS, YS])})
    tree = xarray.DataTree.from_dict({"/": root, "/soil": group})
    tree.to_netcdf(folder / "k.nc", engine="h5netcdf")
    for name in (None, "k", "soil/k"):
        assert_field(read_field(folder / "k.nc", square, name))


def test_ambiguous_or_invalid_netcdf(folder, square):
    path = write_netcdf(folder / "k.nc", {"a": XS, "b": YS}, {"k": VALUES.T})
    assert_refused(r"a \(8\), b \(12\) are not recognised.*coordinates =", path, square)
    assert_field(read_field(path, square, coordinates=["a", "b"]))
    path.write_bytes(path.read_bytes()[:-300])
    assert_refused("truncated", path, square)
    write_netcdf(path, {"depth": [1, 2], **AXES}, {"k": np.array([VALUES] * 2)})
    assert_refused(r"depth \(2\).*one slice", path, square)
    write_netcdf(path, {"y": np.roll(YS, 1), "x": XS}, {"k": VALUES})
    assert_refused("y lacks monotonic coordinates", path, square)
    write_netcdf(path, {"time": YS, "station": XS}, {"k": VALUES})
    assert_refused("not recognised as x, y", path, square)


def test_variable_or_band_is_never_guessed(folder, square):
    path = write_netcdf(folder / "k.nc", AXES, {"head": 0 * VALUES, "K": VALUES}, version=4)
    assert_refused("holds K, head. Choose", path, square)
    assert_refused("Did you mean 'head'", path, square, "heed")
    assert_field(read_field(path, square, "k"))
    bands = np.array([0 * VALUES, VALUES])
    path = write_tiff(folder / "k.tif", bands, edit=lambda f: f.set_band_description(2, "Clay"))
    assert_refused(r"several bands. Set name to one of 1, 2 \(Clay\)", path, square)
    assert_refused("'3' does not name", path, square, "3")
    assert_refused("coordinates applies only", path, square, "2", coordinates=["a"])
    assert_refused("sheet: that is for a table", path, square, "2", sheet="a")
    for name in ("clay", "2", "band 2", 2):
        assert_field(read_field(path, square, name))


def test_other_files_are_not_rasters(folder):
    with netcdf_file(folder / "a.nc", "w") as file:
        file.createDimension("num_dim", 2)
    for name, key in (("b.nc", "coordx"), ("c.med", "ENS_MAA"), ("d.vtkhdf", "VTKHDF")):
        with h5py.File(write_netcdf(folder / name, AXES, {"k": VALUES}, version=4), "a") as file:
            file[key] = [1]
    with h5py.File(folder / "e.h5", "w") as file:
        file["k"] = VALUES
    (folder / "f.asc").write_text("x y\n0 1\n")
    (folder / "g.tif").write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    assert not any(map(detect_format, [folder, folder / "absent", *folder.iterdir()]))


def test_missing_georeference_and_references_to_other_files(folder, square):
    path = write_tiff(folder / "a.tif", transform=None)
    assert_refused("does not say where its cells lie", path, square)
    (folder / "a.tfw").write_text("0.25\n0\n0\n-0.125\n-0.375\n1.1875\n")
    assert_field(read_field(path, square))
    (folder / "a.tif.msk").write_text('<VRTDataset rasterXSize="8" rasterYSize="12"></VRTDataset>')
    assert_refused("a.tif.msk beside it is not a TIFF", path, square)
    path = folder / "b.tif"
    write_tiff(path, edit=lambda file: file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE="a.tif"))
    assert_refused("overviews in another file", path, square)


def test_rasterio_is_needed_only_to_read(folder, square, monkeypatch):
    path = write_tiff(folder / "k.tif")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert detect_format(path)
    assert_refused(r"needs rasterio.*\[rasters\]", path, square)


@pytest.mark.slow
def test_libraries_are_imported_lazily():
    code = "import sys, fracopt.readers.fields.read; print({'rasterio', 'xarray'} & {*sys.modules})"
    assert python("-c", code).stdout.strip() == "set()"


# The last three columns have no data, and so the last quarter of the square.
IS_MISSING = np.broadcast_to(XS > 0.75, VALUES.shape)


def evaluate_filled(x):
    return evaluate_bilinear([np.minimum(x[0], 0.625), x[1]])


@pytest.mark.parametrize(
    ("method", "stored", "attributes"),
    [
        ("nodata", 77, None),
        ("nan", np.nan, None),
        ("mask", 77, None),
        ("netcdf", 77, {"_FillValue": 77.0}),
        ("netcdf", 77, {"_FillValue": 5e5, "missing_value": 77.0}),
        ("netcdf", -77, {"valid_min": -10.0}),
        ("netcdf", 77, {"valid_max": 10.0}),
        ("netcdf", 77, {"valid_range": np.array([-10.0, 10])}),
        ("netcdf", 9.969209968386869e36, {}),
    ],
)
def test_no_data_takes_the_nearest_value(folder, square, method, stored, attributes):
    path, values = folder / "k", np.where(IS_MISSING, stored, VALUES)
    if method == "netcdf":
        write_netcdf(path, AXES, {"k": values}, {"k": attributes})
    elif method == "mask":
        write_tiff(path, values, edit=lambda file: file.write_mask(~IS_MISSING))
    else:
        write_tiff(path, values, nodata=77 if method == "nodata" else None)
    with warns("does not cover 25% of the cells that need it"):
        assert_field(read_field(path, square), evaluate_filled)
    assert_field(read_field(path, square, region="x < 0.75"), evaluate_filled)


@pytest.mark.parametrize(
    "attributes",
    [
        {"_FillValue": np.int16(-1)},
        {"valid_range": np.array([1, -2], "int16")},
        {"valid_range": np.array([-1.0, 10])},
    ],
)
@pytest.mark.parametrize("version", [3, 4])
def test_unsigned_packed_netcdf(folder, square, attributes, version):
    stored = np.where(IS_MISSING, 65535, np.rint((VALUES - np.pi + 300) * 128)).astype("uint16")
    attributes |= {"_Unsigned": "true", "scale_factor": 1 / 128, "add_offset": np.pi - 300}
    variables = {"k": stored.view("int16")}
    path = write_netcdf(folder / "k.nc", AXES, variables, {"k": attributes}, version)
    assert_field(read_field(path, square, region="x < 0.75"), evaluate_filled)


@pytest.mark.parametrize("number", [-3.4e38, 1.70141e38, -9999, 99999, -999.9])
def test_undeclared_no_data_needs_the_key(folder, square, number):
    path = write_tiff(folder / "k.tif", np.where(IS_MISSING, number, VALUES).astype("float32"))
    assert_refused(f"Set no_data = {number:g} ".replace("+", r"\+"), path, square)
    field = read_field(path, square, region="x < 0.75", no_data=number)
    assert_field(field, evaluate_filled, tolerance=1e-6)
    assert read_field(path, square, no_data=[])(np.ones((3, 1))) == np.float32(number)


def test_declared_no_data_is_trusted(folder, square):
    path = write_tiff(folder / "k.tif", np.where(IS_MISSING, -999, VALUES), nodata=-9999)
    assert read_field(path, square)(np.ones((3, 1))) == -999


def test_value_among_similar_ones_is_data(folder, square):
    pressure = 99999 + 40 * (get_centres(NORTH_UP, 12, 8)[0] - 0.375)
    field = read_field(write_tiff(folder / "p.tif", pressure), square)
    assert_field(field, lambda x: 99999 + 40 * (x[0] - 0.375), tolerance=1e-9)


@pytest.mark.ranks
def test_partial_and_no_coverage(folder, square):
    with warns("does not cover 25% of the cells that need it. The nearest"):
        field = read_field(write_tiff(folder / "a.tif", VALUES[:, :5]), square)
    assert_field(field, evaluate_filled)
    for name, values in {"b.tif": np.nan * VALUES, "c.tif": VALUES[:, :2]}.items():
        assert_refused("does not cover the mesh at all", write_tiff(folder / name, values), square)


@pytest.fixture
def small_tiles(monkeypatch):
    """A raster of some thousand cells is then treated as a huge one is."""
    limits = {"_MAX_EAGER_CELLS": 0, "_MAX_BROADCAST_CELLS": 0, "_MAX_MEMORY_BYTES": 5000}
    for name, value in (limits | {"_MARGIN": 3, "_TILE_SIZE": 16}).items():
        monkeypatch.setattr(raster_field, name, value)


@pytest.fixture
def block_shapes(monkeypatch):
    """The shapes of the blocks that have been read."""
    shapes, decode = [], Raster.decode
    monkeypatch.setattr(Raster, "decode", lambda *a: shapes.append(a[1].shape) or decode(*a))
    return shapes


@pytest.mark.ranks
def test_gaps_across_tiles_on_disk(folder, square, small_tiles):
    transform, random = Affine(1 / 90, 0, 0, 0, -1 / (70 + np.pi), 1), np.random.default_rng(2)
    x, values = get_centres(transform, 74, 90), random.random((74, 90))
    is_gap = (np.hypot(x[0] - 0.6, x[1] - 0.4) < 0.35) | (random.random(values.shape) < 0.2)
    path = write_tiff(folder / "k.tif", np.where(is_gap, np.nan, values), transform)
    with warns("does not cover"):
        field = read_field(path, square)
    actual, points = field(x.reshape(2, -1)), x.reshape(2, -1).T
    # Each value identifies its cell.
    error, cell = KDTree(values[~is_gap][:, None]).query(actual[:, None])
    assert error.max() < 1e-12
    nearest = KDTree(x[:, ~is_gap].T).query(points)[0]
    np.testing.assert_allclose(np.hypot(*(x[:, ~is_gap][:, cell] - points.T)), nearest, atol=1e-12)
    assert all(np.array_equal(actual, other) for other in COMM.allgather(actual))


@pytest.mark.ranks
def test_only_the_window_is_read_until_more_is_needed(folder, square, block_shapes):
    transform = Affine(0.02, 0, -15, 0, -0.02, 10)
    values = evaluate_bilinear(get_centres(transform, 1000, 1500))
    field = read_field(path := write_tiff(folder / "k.tif", values, transform), square)
    assert 0 < COMM.allreduce(sum(map(np.prod, block_shapes))) < 250**2
    if COMM.rank == COMM.size - 1:
        assert_field(field, x=X * 9 - 7, tolerance=1e-11)
    COMM.barrier()
    on_rank_0(path.unlink)
    assert_field(field, x=1.2 * X - 0.1)
    with pytest.raises(InputError, match="changed or gone"):
        field(X + 9)


def test_size_limits(folder, square, monkeypatch):
    options = {"count": 1, "dtype": "float32", "sparse_ok": True, "tiled": True}
    options["transform"] = Affine(1 / 30000, 0, 0, 0, -1 / 30000, 1)
    rasterio.open(folder / "a.tif", "w", "GTiff", 30000, 30000, **options).close()
    assert_refused("needs 900,000,000 cells.*limit is 400,000,000", folder / "a.tif", square)
    assert "30,000 × 30,000 cells" in "".join(describe_raster(folder / "a.tif"))
    options |= {"tiled": False, "blockysize": 9000, "compress": "deflate"}
    rasterio.open(folder / "b.tif", "w", "GTiff", 9000, 9000, **options).close()
    assert_refused("blocks of 309 MiB", folder / "b.tif", square)
    monkeypatch.setattr(formats, "_MAX_TEXT_BYTES", 100)
    path = write_ascii_grid(folder / "k.asc", "xllcorner 0\nyllcorner 0\ncellsize 1", VALUES)
    assert_refused("GiB of text", path, square)


def write_series(path, times, units="s", order=(0, 1, 2), first_gaps=False, **attributes):
    values = np.array([VALUES * (1 + n**2) for n in np.argsort(np.argsort(times))])
    values[0][first_gaps] = np.nan
    axes, attributes = [("time", times), *AXES.items()], {"time": {"units": units, **attributes}}
    variables = {"k": values.transpose(order)}
    return write_netcdf(path, dict(axes[n] for n in order), variables, attributes)


@pytest.mark.ranks
@pytest.mark.parametrize("order", [(1, 2, 0), (0, 1, 2)])
def test_series_in_time(folder, square, order):
    field = read_field(write_series(folder / "k.nc", [0, 3, 1], order=order), square)
    np.testing.assert_array_equal(field.times, [0, 1, 3])
    assert_field(field, lambda x: 5 * evaluate_bilinear(x))
    for t, factor in ((0, 1), (0.5, 1.5), (2, 3.5)):
        np.testing.assert_allclose(field(X, t), factor * evaluate_bilinear(X), atol=1e-12)


def test_many_frames_take_few_reads(folder, square, block_shapes):
    field = read_field(write_series(folder / "k.nc", np.arange(200)), square)
    np.testing.assert_allclose(field(X, 150), (1 + 150**2) * evaluate_bilinear(X), rtol=1e-12)
    assert block_shapes == [(1, 12, 8), (199, 12, 8)]


def test_each_frame_has_its_own_gaps(folder, square):
    field = read_field(write_series(folder / "a.nc", [0, 1], first_gaps=IS_MISSING), square)
    with warns("frame at t = 0 does not cover 25%"):
        expected = evaluate_filled(X) / 2 + evaluate_bilinear(X)
        np.testing.assert_allclose(field(X, 0.5), expected, atol=1e-12)
    field = read_field(write_series(folder / "b.nc", [0, 1], first_gaps=True), square)
    with pytest.raises(InputError, match="frame at t = 0 does not cover the mesh at all"):
        field(X, 0.5)


def read_dated_times(path, square):
    return read_field(path, square, start="2020-03-01", unit="day").times


@pytest.mark.parametrize(
    ("units", "first", "day"),
    [
        ("hours since 2020-02-28 12:00:00", 36, 24),
        ("days since 2020-3-1", 0, 1),
        ("seconds since 2020-03-01T02:00:00+02:00", 0, 86400),
        ("minutes since 2020-02-29 18:00 -6", 0, 1440),
        # 1 January 1 of the Julian calendar has the Julian day 1721424, and 1 March 2020 2458910.
        ("hours since 1-1-1 00:00:0.0", 24 * (2458910 - 1721424), 24),
    ],
)
def test_dates_are_counted_from_start(folder, square, units, first, day):
    path = write_series(folder / "k.nc", [first, first + day], units)
    np.testing.assert_allclose(read_dated_times(path, square), [0, 1], atol=1e-9)


def test_dated_netcdf_4_from_xarray(folder, square):
    dates = np.array(["2020-03-01T00", "2020-03-01T12"], "datetime64[s]")
    coordinates = AXES | {"time": dates, "lat": (("y", "x"), VALUES)}
    dataset = xarray.Dataset({"k": (("time", "y", "x"), [VALUES, VALUES])}, coordinates)
    dataset.to_netcdf(folder / "k.nc", engine="h5netcdf")
    assert read_dated_times(folder / "k.nc", square).tolist() == [0, 0.5]


def test_time_axis_is_converted_to_the_unit_of_t(folder, square):
    def read_series(units):
        return read_field(write_series(folder / f"{units}.nc", [0, 12], units), square, unit="day")

    assert read_series("hours").times.tolist() == [0, 0.5]
    assert read_series("1").times.tolist() == [0, 12]
    with warns("t counts from that date, in days"):
        actual = read_series("hours since 2020-01-01")(X, 0.25)
    np.testing.assert_allclose(actual, 1.5 * evaluate_bilinear(X))
    with pytest.raises(InputError, match="months differ in length"):
        read_series("months")(X, 0)


def test_times_without_start_and_invalid_times(folder, square):
    field = read_field(write_series(folder / "a.nc", [0, 6], "hours since 2020-01-01"), square)
    with warns("hours since 2020-01-01, and t counts from that date, in hours"):
        np.testing.assert_allclose(field(X, 3), 1.5 * evaluate_bilinear(X), atol=1e-12)
    path = write_series(folder / "b.nc", [0, 1], "days since 2020-01-01", calendar="360_day")
    with pytest.raises(InputError, match="360_day calendar, cannot be turned into dates"):
        read_dated_times(path, square)
    with pytest.raises(InputError, match="several frames for one time"):
        read_dated_times(write_series(folder / "c.nc", [0, 1, 1]), square)


def create_site(crs, longitude, latitude):
    """Return a mesh of 20 km around a location, points in it, and those in degrees."""
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    corner = np.array(to_degrees.transform(longitude, latitude, direction="INVERSE")) - 1e4
    points, cells = grid(2, 2)
    mesh, x = domain_of(corner + 2e4 * points, cells).mesh, corner[:, None] + 2e4 * X[:2]
    return Domain(mesh, crs=crs), x, np.array(to_degrees.transform(*x))


@pytest.mark.ranks
@pytest.mark.parametrize("declared", [None, "EPSG:4326"])
def test_raster_in_degrees_under_a_projected_mesh(folder, declared):
    domain, x, degrees = create_site(32632, 9.5, 50.5)
    transform = Affine(0.1, 0, 9, 0, -0.1, 51)
    values = evaluate_bilinear(get_centres(transform, 10, 10))
    field = read_field(write_tiff(folder / "k.tif", values, transform, crs=declared), domain)
    np.testing.assert_allclose(field(x), evaluate_bilinear(degrees), rtol=1e-12)


HEIGHT = 35786023.0
# The parameters of EPSG:32632 with the false easting in km, and of a geostationary satellite.
UTM_IN_KM = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 9.0}
UTM_IN_KM |= {"scale_factor_at_central_meridian": 0.9996, "false_easting": 500.0}
SATELLITE = {"grid_mapping_name": "geostationary", "sweep_angle_axis": "y"}
SATELLITE |= {"perspective_point_height": HEIGHT, "longitude_of_projection_origin": 20.0}


@pytest.mark.parametrize(
    ("mapping", "crs", "unit", "metres"),
    [
        ({"crs_wkt": pyproj.CRS(3035).to_wkt("WKT1_GDAL")}, 3035, "km", 1e3),
        (UTM_IN_KM, 32632, "kilometres", 1e3),
        (SATELLITE, f"+proj=geos +h={HEIGHT} +lon_0=20 +datum=WGS84", "radian", HEIGHT),
        ({}, 32632, "ft", 0.3048),
        ({}, 32632, "0.3048 metre", 0.3048),
    ],
)
def test_grid_mapping_and_units_of_the_axes(folder, mapping, crs, unit, metres):
    domain, x, _ = create_site(32632, 9.5, 50.5)
    local = np.array(pyproj.Transformer.from_crs(32632, crs, always_xy=True).transform(*x))
    xs, ys = (np.linspace(axis.min() - 5e3, axis.max() + 5e3, 7) for axis in local)
    attributes = {"x": {"units": unit}, "y": {"units": unit}, "k": {"grid_mapping": "map"}}
    variables = {"k": evaluate_bilinear(np.meshgrid(xs, ys)), "map": np.array(0, "int32")}
    axes = {"y": ys / metres, "x": xs / metres}
    path = write_netcdf(folder / "k.nc", axes, variables, attributes | {"map": mapping}, 4)
    np.testing.assert_allclose(read_field(path, domain)(x), evaluate_bilinear(local), rtol=1e-11)


def test_unknown_grid_mapping_or_unit(folder, square):
    variables = {"k": VALUES, "crs": np.array(0, "int32")}
    path = write_netcdf(folder / "a.nc", AXES, variables, {"crs": {"grid_mapping_name": "odd"}})
    assert_field(read_field(path, square))
    assert_refused("odd is not a known coordinate system", path, Domain(square.mesh, crs=32632))
    write_netcdf(path, AXES, variables, {"crs": UTM_IN_KM, "x": {"units": "furlong"}})
    assert_refused("unknown units.*furlong", path, square)


@pytest.mark.parametrize(("crs", "longitude"), [(32630, -3), (32631, -0.05)])
@pytest.mark.parametrize("count", [360, 361])
def test_longitudes_from_0_to_360(folder, crs, longitude, count):
    domain, x, degrees = create_site(crs, longitude, 50.5)
    lon, lat = np.arange(count), np.arange(55, 45, -1)
    values = evaluate_bilinear(np.meshgrid((lon + 180) % 360 - 180, lat))
    path = write_netcdf(folder / "k.nc", {"lat": lat, "lon": lon}, {"k": values})
    np.testing.assert_allclose(read_field(path, domain)(x), evaluate_bilinear(degrees), atol=1e-10)


def test_degrees_on_a_mesh_without_crs(folder, square):
    with warns("longitudes and latitudes are used as lengths"):
        assert_field(read_field(write_tiff(folder / "a.tif", crs="EPSG:4326"), square))
    points, cells = grid(2, 2)
    domain = domain_of(points + np.array([0, 50]), cells)
    path = write_netcdf(folder / "b.nc", {"lat": YS + 50, "lon": XS}, {"k": VALUES})
    assert_refused("the mesh has no crs", path, domain)
    field = read_field(path, Domain(domain.mesh, crs="none"))
    assert_field(lambda x: field(x + np.array([[0], [50], [0]])))


def test_field_on_a_mesh_in_degrees_is_projected(folder):
    domain, x, _ = create_site(32632, 9.5, 50.5)
    points, cells = grid(2, 2)
    points = np.pad(points + np.array([9, 50]), ((0, 0), (0, 1)))
    east = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*points.T)[0]
    triangles, frames = [("triangle", cells[:, [0, 1, 3, 0, 3, 2]].reshape(-1, 3))], ""
    for t in (0, 1):
        meshio.write_points_cells(folder / f"{t}.vtu", points, triangles, {"k": t * east})
        frames += f'<DataSet timestep="{t}" file="{t}.vtu"/>'
    path = folder / "k.pvd"
    path.write_text(f'<VTKFile type="Collection"><Collection>{frames}</Collection></VTKFile>')
    field = read_field(path, domain)
    np.testing.assert_allclose([field(x), 2 * field(x, 0.5)], [x[0], x[0]], rtol=1e-10)


def create_case(source, name="square", **tables):
    return {"mesh": {"shape": name, "n": 2}, "equation": {"s": 0.5, "source": source}} | tables


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("mesh", "tables"),
    [
        ("cube", {}),
        ("square", {"mesh": {"shape": "square", "n": 2, "refine": 1}}),
        ("disk", {"adapt": {"tolerance": 0.1}}),
    ],
)
@pytest.mark.slow
def test_case_agrees_with_its_formula(folder, small_tiles, mesh, tables):
    transform = Affine(0.1, 0, -4, 0, -0.1, 4)
    values = evaluate_bilinear(get_centres(transform, 80, 80))
    sources = {"file": write_tiff(folder / "k.tif", values, transform)}, FORMULA
    actual, expected = (solve_case(create_case(f, mesh, **tables)).summary for f in sources)
    assert actual["state_l2"] == pytest.approx(expected["state_l2"], rel=1e-8)


def test_case_in_time_and_study(folder):
    sources = {"file": write_series(folder / "k.nc", [0, 1])}, f"(1 + t)*({FORMULA})"
    actual, expected = (solve_case(create_case(f, time={"end": 1, "steps": 2})) for f in sources)
    assert actual.summary["state_l2"] == pytest.approx(expected.summary["state_l2"], rel=1e-8)
    sources = {"file": write_tiff(folder / "k.tif")}, FORMULA
    actual, expected = (fracopt.study(create_case(f), 2)[0] for f in sources)
    assert actual["state_l2"] == pytest.approx(expected["state_l2"], rel=1e-6)


@pytest.mark.slow
def test_restart_detects_a_changed_raster(folder):
    path = write_tiff(folder / "k.tif")
    solve_case(create_case({"file": path}, time={"end": 1, "steps": 2}), folder / "a")
    longer = create_case({"file": path}, time={"end": 2, "steps": 4})
    solve_case(longer, restart=folder / "a")
    write_tiff(path, VALUES + 1e-3)
    with pytest.raises(InputError, match="source"):
        solve_case(longer, restart=folder / "a")


def test_description(folder):
    path = write_tiff(folder / "k.tif", crs="EPSG:32632", nodata=-9999)
    assert describe_raster(path) == [
        f"{path}: a raster (GeoTIFF)",
        "8 × 12 cells of 0.25 × 0.125",
        "  x: -0.5 to 1.5",
        "  y: -0.25 to 1.25",
        "  system: EPSG:32632 (WGS 84 / UTM zone 32N)",
        "  band 1: no-data value -9999",
    ]
    *_, last = describe_raster(write_series(folder / "k.nc", [0, 6], "hours since 2020-01-01"))
    assert last.startswith("  'k'") and last.endswith("2 frames from 0 to 6 hours since 2020-01-01")
