"""Files from VTK's own writers, and from DOLFINx, read back exactly."""

import locale
from contextlib import nullcontext
from itertools import product

import basix.ufl
import dolfinx
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plates import CELLS, POINTS, RIGHT, SPACE, check
from support import COMM, domain_of, grid, jittered, shape
from vtkmodules import vtkCommonDataModel as model
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray

from fracopt import FracoptWarning, FractionalLaplacian, InputError, read_field, read_mesh
from fracopt.readers.meshes.read import read_mesh_file

# VTK's type, the dimension, whether the cells are boxes, and VTK's order of their corners.
TYPES = {
    3: (1, False, [0, 1]),
    5: (2, False, [0, 1, 2]),
    8: (2, True, [0, 1, 2, 3]),
    9: (2, True, [0, 1, 3, 2]),
    10: (3, False, [0, 1, 2, 3]),
    11: (3, True, list(range(8))),
    12: (3, True, [0, 1, 3, 2, 4, 5, 7, 6]),
}
COMPRESSORS = ("None", "ZLib", "LZ4", "LZMA")
ENCODINGS = [("ascii", "None"), *product(("binary", "base64", "raw"), COMPRESSORS)]
ENCODINGS += [(f"legacy {kind}", version) for kind in ("ASCII", "Binary") for version in (42, 51)]


def filled(data_set, points, at_nodes=(), at_cells=()):
    if points is not None:
        data_set.SetPoints(vtkPoints())
        data_set.GetPoints().SetData(
            numpy_to_vtk(np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), deep=True)
        )
    for data, arrays in ((data_set.GetPointData(), at_nodes), (data_set.GetCellData(), at_cells)):
        for name, values in dict(arrays).items():
            array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
            array.SetName(name)
            data.AddArray(array)
    return data_set


def create_unstructured(number, points, cells, *arrays):
    mesh = model.vtkUnstructuredGrid()
    for cell in cells.tolist():
        mesh.InsertNextCell(number, len(cell), cell)
    return filled(mesh, points, *arrays)


def write(path, data_set, mode="raw", detail="ZLib", big=False):
    if mode.startswith("legacy"):
        writer = vtkIOLegacy.vtkDataSetWriter()
        getattr(writer, f"SetFileTypeTo{mode.split()[1]}")()
        writer.SetFileVersion(detail)
    else:
        writer = getattr(vtkIOXML, f"vtkXML{data_set.GetClassName()[3:]}Writer")()
        writer.SetDataMode({"ascii": 0, "binary": 1}.get(mode, 2))
        writer.SetEncodeAppendedData(mode == "base64")
        getattr(writer, f"SetCompressorTypeTo{detail}")()
        if big:
            writer.SetByteOrderToBigEndian()
            writer.SetHeaderTypeToUInt64()
    writer.SetFileName(str(path))
    writer.SetInputData(data_set)
    before = locale.setlocale(locale.LC_ALL)
    assert writer.Write()
    locale.setlocale(locale.LC_ALL, before)  # the legacy writer leaves it at "C"
    return path


@pytest.mark.parametrize("encoding", ENCODINGS, ids=str)
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(list(TYPES)), st.booleans())
def test_random_meshes_and_fields(tmp_path_factory, encoding, seed, number, big):
    random, (dimension, boxes, order) = np.random.default_rng(seed), TYPES[number]
    points, cells = jittered(2 * int(random.integers(1, 3)), dimension, boxes, seed)
    cells = random.permutation(cells)

    def short(values):
        """Legacy text has only six digits."""
        return np.round(values, 4) if encoding[0] == "legacy ASCII" else values

    def arrays(count, prefix):
        kinds = random.choice(["f8", "f4", "i4", "u1", "i8"], random.integers(1, 6))
        return {
            f"{prefix} {i}": short(random.uniform(0, 9, count)).astype(k)
            for i, k in enumerate(kinds)
        }

    points, at_nodes, at_cells = (
        short(points),
        arrays(len(points), "node"),
        arrays(len(cells), "cell"),
    )
    mesh, words = (
        create_unstructured(number, points, cells[:, order], at_nodes, at_cells),
        vtkStringArray(),
    )
    words.SetName("label")
    for _ in cells:
        words.InsertNextValue("some words")
    mesh.GetCellData().AddArray(words)
    actual = read_mesh_file(write(tmp_path_factory.mktemp("vtk") / "m", mesh, *encoding, big))

    np.testing.assert_array_equal(actual.mesh.points, points)
    np.testing.assert_array_equal(actual.mesh.cells, cells)
    for read, written in ((actual.node_fields, at_nodes), (actual.cell_fields, at_cells)):
        assert read.keys() == written.keys()
        for name, values in written.items():
            np.testing.assert_array_equal(read[name], values)


def create_structured(kind, dimension):
    points, counts = grid(3, dimension)[0], [4] * dimension + [1] * (3 - dimension)
    data_set = getattr(model, f"vtk{kind}")()
    data_set.SetDimensions(counts)
    if kind == "ImageData":
        data_set.SetSpacing([1 / 3] * 3)
    for axis, count in zip("XYZ", counts, strict=True) if kind == "RectilinearGrid" else ():
        getattr(data_set, f"Set{axis}Coordinates")(numpy_to_vtk(np.arange(count) / 3, deep=True))
    return filled(
        data_set,
        points if kind == "StructuredGrid" else None,
        {"heat": points @ [1, 2, 3][:dimension]},
    )


@pytest.mark.parametrize("encoding", [("raw", "ZLib"), ("legacy Binary", 51)], ids=str)
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "StructuredGrid"])
def test_images_and_grids(kind, dimension, encoding, folder):
    path = write(folder / "grid", create_structured(kind, dimension), *encoding)
    actual = read_mesh_file(path).mesh
    np.testing.assert_allclose(
        actual.points[actual.cells], grid(3, dimension)[0][grid(3, dimension)[1]], atol=1e-5
    )
    x = np.random.default_rng(0).uniform(0, 1, (3, 50)) * (np.arange(3) < dimension)[:, None]
    field = read_field(path, domain_of(*jittered(2, dimension)))
    # A legacy file has its spacing in text of six digits.
    np.testing.assert_allclose(
        field(x), [1, 2, 3] @ x, atol=1e-12 if encoding[0] == "raw" else 1e-5
    )


@pytest.mark.parametrize("encoding", [("base64", "LZ4"), ("legacy Binary", 42)], ids=str)
def test_polygons_and_strips(encoding, folder):
    (points, boxes), data_set = grid(3, 2), model.vtkPolyData()
    triangles = boxes[:, [[2, 0, 3], [0, 3, 1]]].reshape(-1, 3)
    data_set.AllocateEstimate(20, 8)
    for cell in triangles[6:].tolist():
        data_set.InsertNextCell(5, 3, cell)
    data_set.InsertNextCell(6, 8, [4, 0, 5, 1, 6, 2, 7, 3])
    check(write(folder / "m", filled(data_set, points), *encoding), points, triangles)


def pieces(folder):
    """Write the plate's halves, each with its own nodes."""
    for index, side in enumerate((~RIGHT, RIGHT)):
        used, cells = np.unique(CELLS[side], return_inverse=True)
        arrays = {"heat": POINTS[used, 1]}, {"material": np.full(side.sum(), index + 1.0)}
        yield write(
            folder / f"{index}.vtu",
            create_unstructured(5, POINTS[used], cells.reshape(-1, 3), *arrays),
            "ascii",
            "None",
        )


LISTS = {
    "pvtu": '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid><Piece Source="0.vtu"/>'
    '<Piece Source="1.vtu"/></PUnstructuredGrid></VTKFile>',
    "pvd": '<VTKFile type="Collection"><Collection><DataSet timestep="0" file="absent.vtu"/>'
    '<DataSet timestep="2" part="0" file="0.vtu"/><DataSet timestep="2" part="1" file="1.vtu"/>'
    "</Collection></VTKFile>",
}


@pytest.mark.parametrize("kind", ["vtu", *LISTS])
def test_pieces_are_joined(kind, folder):
    first, second = (path.read_text() for path in pieces(folder))
    both = first[: first.index("</Piece>")] + "</Piece>" + second[second.index("<Piece") :]
    (folder / "m").write_text(LISTS.get(kind, both))
    materials = {"diffusion": lambda x: np.where(x[0] > 0.5, 7.0, 1)}
    domain = check(folder / "m", POINTS, CELLS, ours={"diffusion": {1: 1, 2: 7}}, theirs=materials)
    np.testing.assert_allclose(
        read_field(folder / "m", domain, "heat")(SPACE.T), POINTS[:, 1], atol=1e-12
    )


@pytest.mark.ranks
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell_type", ["triangle", "quadrilateral"])
def test_what_dolfinx_writes(cell_type, degree, folder):
    mesh = dolfinx.mesh.create_unit_square(COMM, 5, 5, dolfinx.mesh.to_type(cell_type))
    element = basix.ufl.element("Lagrange", cell_type, degree, basix.LagrangeVariant.equispaced)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name="heat")
    function.interpolate(lambda x: (1 + x[0] - 2 * x[1]) ** degree)
    with dolfinx.io.VTKFile(COMM, folder / "f.pvd", "w") as file:
        file.write_function(function)
    del file  # DOLFINx writes the index once more when it goes, perhaps while another rank reads
    COMM.barrier()
    x = np.random.default_rng(0).uniform(0, 1, (3, 50)) * [[1], [1], [0]]
    actual = read_field(folder / "f.pvd", shape("square", 3))(x)
    np.testing.assert_allclose(actual, (1 + x[0] - 2 * x[1]) ** degree, atol=1e-12)
    whole = read_mesh_file(folder / "f.pvd").mesh
    assert (len(whole.points), len(whole.cells)) == (36, 50 if cell_type == "triangle" else 25)


def test_a_pvd_file_keeps_the_fields_of_separate_calls(folder):
    mesh, slopes = dolfinx.mesh.create_unit_square(COMM, 3, 3), {"heat": 2, "salt": -3}
    with dolfinx.io.VTKFile(COMM, folder / "f.pvd", "w") as file:
        for name, slope in slopes.items():
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1)), name=name)
            function.interpolate(lambda x, slope=slope: slope * x[0])
            file.write_function(function)
    actual = read_mesh_file(folder / "f.pvd")
    for name, slope in slopes.items():
        expected = slope * actual.mesh.points[:, 0]
        np.testing.assert_allclose(actual.node_fields[name].ravel(), expected, atol=1e-14)
    with pytest.raises(InputError, match="heat, salt"):
        read_field(folder / "f.pvd", shape("square", 2))


@pytest.mark.parametrize("parts", [1, 2])
def test_a_vtkhdf_series_gives_its_last_step(parts, folder):
    """Each part has every point, and its share of the cells."""
    count, steps, zeros = len(CELLS) // parts, np.array([1.0, 2, 5]), np.zeros(3, int)
    arrays = {
        "NumberOfPoints": [len(POINTS)] * parts,
        "NumberOfCells": [count] * parts,
        "NumberOfConnectivityIds": [3 * count] * parts,
        "Points": np.tile(SPACE, (parts, 1)),
        "Connectivity": CELLS.ravel().astype(np.int64),
        "Offsets": np.tile(3 * np.arange(count + 1), parts),
        "Types": np.full(len(CELLS), 5, np.uint8),
        "PointData/heat": np.outer(steps, np.tile(POINTS[:, 0], parts)).ravel(),
        "Steps/Values": [0, 0.5, 1],
        "Steps/NumberOfParts": zeros + parts,
        "Steps/PointDataOffsets/heat": parts * len(POINTS) * np.arange(3),
    }
    arrays |= {f"Steps/{k}Offsets": zeros for k in ("Part", "Point", "Cell", "ConnectivityId")}
    with h5py.File(folder / "s.vtkhdf", "w") as file:
        (root := file.create_group("VTKHDF")).update(arrays)
        root.attrs.update({"Version": [2, 0], "Type": np.bytes_("UnstructuredGrid")})
        root["Steps"].attrs["NSteps"] = 3
    x = np.random.default_rng(0).uniform(0, 1, (3, 50)) * [[1], [1], [0]]
    actual = read_field(folder / "s.vtkhdf", shape("square", 2))
    np.testing.assert_allclose(actual(x), 5 * x[0], atol=1e-12)


def test_a_legacy_file_of_several_blocks_is_not_called_damaged(folder):
    text = "# vtk DataFile Version 4.2\nblocks\nASCII\nDATASET MULTIBLOCK\nCHILDREN 0\n"
    (folder / "m.vtk").write_text(text)
    with pytest.raises(InputError, match=r"type MULTIBLOCK.*Merge Blocks"):
        read_mesh_file(folder / "m.vtk")


def test_several_arrays_of_labels_need_a_choice(folder):
    labels = {
        "zones": 1 + (POINTS[CELLS, 1].mean(axis=1) > 0.5),
        "material": 1 + RIGHT,
        "heat": 0.5 + RIGHT,
    }
    path = write(folder / "m.vtu", create_unstructured(5, POINTS, CELLS, {}, labels))
    with pytest.raises(InputError, match=r"'zones', 'material'. Choose one with mesh.tags"):
        FractionalLaplacian(read_mesh(path), 0.5, diffusion={1: 1, 2: 7})
    materials = {"diffusion": lambda x: np.where(x[0] > 0.5, 7.0, 1)}
    check(path, POINTS, CELLS, ours={"diffusion": {1: 1, 2: 7}}, theirs=materials, tags="material")
    for tags, cause in (("heat", "whole number"), ("materal", "Did you mean 'material'")):
        with pytest.raises(InputError, match=cause):
            read_mesh(path, tags=tags)


def test_a_field_without_all_the_nodes_of_its_order_warns(folder):
    corners = grid(1, 2)[0][[0, 1, 3, 2]]
    points = np.vstack([corners, (corners + np.roll(corners, -1, axis=0)) / 2])
    path = write(
        folder / "m.vtu",
        create_unstructured(23, points, np.arange(8)[None], {"heat": points[:, 0] ** 2}),
    )
    with pytest.warns(FracoptWarning, match="only the values at the corners"):
        read_field(path, shape("square", 2))


@pytest.mark.parametrize(
    "encoding", [("raw", "ZLib"), ("binary", "None"), ("legacy Binary", 51)], ids=str
)
def test_vtk_stays_silent_on_a_damaged_file(encoding, folder, capfd):
    path = write(folder / "m", create_unstructured(5, POINTS, CELLS), *encoding)
    whole = path.read_bytes()
    middle = len(whole) - 400
    path.write_bytes(whole[:middle] + whole[middle + 150 :])
    with pytest.raises(InputError, match=r"damaged|degenerate|refers to"):
        read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("length", [None, -30], ids=["whole", "truncated"])
def test_the_users_locale_is_kept(length, folder):
    path = write(folder / "m.vtk", create_unstructured(5, POINTS, CELLS), "legacy ASCII", 42)
    path.write_bytes(path.read_bytes()[:length])
    if (before := locale.setlocale(locale.LC_ALL)) == "C":
        pytest.skip("the locale is already the one that VTK sets")
    with pytest.raises(InputError) if length else nullcontext():
        read_mesh(path)
    assert locale.setlocale(locale.LC_ALL) == before


@pytest.mark.parametrize("binary", [False, True])
def test_an_array_that_is_cut_short_is_refused(binary, folder):
    values = np.arange(35) / 7 + 0.1
    head = "# vtk DataFile Version 3.0\nimage\n{}\nDATASET STRUCTURED_POINTS\nDIMENSIONS 5 7 1\n"
    head += (
        "SPACING 1 1 1\nORIGIN 0 0 0\nPOINT_DATA 35\nSCALARS heat double\nLOOKUP_TABLE default\n"
    )
    head = head.format("BINARY" if binary else "ASCII").encode()
    body = values.astype(">f8").tobytes() if binary else " ".join(map(str, values)).encode()
    (path := folder / "image.vtk").write_bytes(head + body)
    np.testing.assert_array_equal(read_mesh_file(path).node_fields["heat"], values)
    for length in range(0, len(body) - 20, 7):
        path.write_bytes(head + body[:length])
        with pytest.raises(InputError, match="truncated"):
            read_mesh_file(path)
