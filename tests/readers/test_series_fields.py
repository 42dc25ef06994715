"""Fields that follow a file's times. Frames are linear in space, and not linear in time."""

import os
import shutil
from contextlib import chdir
from importlib import import_module

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from gmsh_writer import write_gmsh
from scipy.io import netcdf_file
from support import COMM, domain_of, grid, jittered, on_rank_0, shape, values_at, warns

import fracopt
from fracopt import InputError, read_field, solve_case
from fracopt.fem.fields import series
from fracopt.mesh.search.locator import Locator
from fracopt.readers.fields import unstructured
from fracopt.readers.meshes.formats import xdmf

POINTS, CELLS = jittered(4)
SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
TIMES = [0.0, 0.25, 0.375, 1.0]
X = np.random.default_rng(0).uniform(0, 1, (3, 40)) * [[1], [1], [0]]


def heat(x, t):
    return np.cos(3 * t) * (1 + x[0] - 2 * x[1] + 3 * x[-1] * (len(x) > 2))


def interpolate_in_time(x, t, times=TIMES):
    return heat(x, 0) * np.interp(t, times, np.cos(3 * np.array(times)))


def assert_series(field, times=TIMES, x=X):
    np.testing.assert_array_equal(field.times, times)
    for t in (0.9, 0, 0.1, 0.25, 0.3, 1):
        np.testing.assert_allclose(field(x, t), interpolate_in_time(x, t, times), atol=1e-11)


def write_meshio_series(folder, times=TIMES, values=heat):
    with chdir(folder), meshio.xdmf.TimeSeriesWriter("s.xdmf") as file:
        file.write_points_cells(POINTS, [("triangle", CELLS)])
        for t in times:
            file.write_data(t, {"heat": values(POINTS.T, t)})
    return folder / "s.xdmf"


def write_legacy_fenics(folder, checkpoint=False):
    """It writes the mesh again for each frame. Here that also changes."""
    steps = ""
    with h5py.File(folder / "s.h5", "w") as file:

        def item(values):
            file[name := str(len(file))] = values
            return f'<DataItem Format="HDF">s.h5:/{name}</DataItem>'

        for step, t in enumerate(TIMES):
            points, cells = jittered(2 + step // 2 * 2)
            data = item(heat(points.T, t)[:, None])
            kind = 'ItemType="FiniteElementFunction" ElementFamily="CG" ElementDegree="1"'
            steps += f"""<Grid><Topology TopologyType="Triangle">{item(cells)}</Topology>
            <Geometry GeometryType="XY">{item(points)}</Geometry><Time Value="{t}"/>
            <Attribute Name="heat" AttributeType="Scalar" {kind * checkpoint}>
            {item(cells.reshape(-1, 1)) * checkpoint}{data}</Attribute></Grid>"""
    (folder / "s.xdmf").write_text(
        f'<Xdmf><Domain><Grid CollectionType="Temporal">{steps}</Grid></Domain></Xdmf>'
    )
    return folder / "s.xdmf"


def write_checkpoints(folder):
    return write_legacy_fenics(folder, True)


def write_time_list(folder):
    path = write_meshio_series(folder)
    listed = f'<DataItem Dimensions="4">{" ".join(map(str, TIMES))}</DataItem>'
    text = path.read_text().replace("<Time ", "<Information ")
    path.write_text(
        text.replace('"Temporal">', f'"Temporal"><Time TimeType="List">{listed}</Time>')
    )
    return path


def write_vtkhdf(folder):
    path = folder / "s.vtkhdf"

    def vtk(module):
        return import_module(f"vtkmodules.{module}")

    meshio.write_points_cells(path.with_suffix(".vtu"), SPACE, [("triangle", CELLS)])
    reader = vtk("vtkIOXML").vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path.with_suffix(".vtu")))
    reader.Update()
    pipeline = vtk("vtkCommonExecutionModel").vtkStreamingDemandDrivenPipeline

    class Source(vtk("util.vtkAlgorithm").VTKPythonAlgorithmBase):
        def RequestInformation(self, request, inputs, outputs):
            outputs.GetInformationObject(0).Set(pipeline.TIME_STEPS(), TIMES, len(TIMES))
            outputs.GetInformationObject(0).Set(pipeline.TIME_RANGE(), [0, 1], 2)
            return 1

        def RequestData(self, request, inputs, outputs):
            t = outputs.GetInformationObject(0).Get(pipeline.UPDATE_TIME_STEP())
            mesh = self.GetOutputData(outputs, 0)
            mesh.ShallowCopy(reader.GetOutput())
            values = vtk("util.numpy_support").numpy_to_vtk(heat(POINTS.T, t), deep=True)
            values.SetName("heat")
            mesh.GetPointData().AddArray(values)
            mesh.GetInformation().Set(mesh.DATA_TIME_STEP(), t)
            return 1

    source, writer = Source(0, None, 1, "vtkUnstructuredGrid"), vtk("vtkIOHDF").vtkHDFWriter()
    writer.SetInputConnection(source.GetOutputPort())
    writer.SetFileName(str(path))
    writer.SetWriteAllTimeSteps(True)
    writer.Write()
    return path


def write_exodus(folder):
    variables = {
        "coord": POINTS.T,
        "connect1": (CELLS + 1).astype("i4"),
        "time_whole": np.array(TIMES, "f4"),
        "name_nod_var": np.array([list("heat\0")], "S1"),
        "vals_nod_var1": np.array([heat(POINTS.T, t) for t in TIMES]),
    }
    with netcdf_file(folder / "s.e", "w") as file:
        for name, values in variables.items():
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            axes = [f"{name}{axis}" for axis in range(values.ndim)]
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, "TRI3"
    return folder / "s.e"


def write_pvd(folder):
    """In two pieces, and out of order."""
    entries = ""
    for t in TIMES[::-1]:
        for part, cells in enumerate(np.array_split(CELLS, 2)):
            data, name = {"heat": heat(POINTS.T, t)}, f"{t}_{part}.vtu"
            meshio.write_points_cells(folder / name, SPACE, [("triangle", cells)], data)
            entries += f'<DataSet timestep="{t}" part="{part}" file="{name}"/>'
    (folder / "s.pvd").write_text(
        f'<VTKFile type="Collection"><Collection>{entries}</Collection></VTKFile>'
    )
    return folder / "s.pvd"


def write_gmsh_series(folder):
    write_gmsh(path := folder / "s.msh", POINTS, [("triangle", CELLS, [1])])
    with path.open("a") as file:
        for step, t in enumerate(TIMES):
            rows = "".join(f"{i} {v}\n" for i, v in enumerate(heat(POINTS.T, t), 1))
            file.write(f'$NodeData\n1\n"heat"\n1\n{t}\n3\n{step}\n1\n25\n{rows}$EndNodeData\n')
    return path


def write_med(folder):
    data = {"heat": heat(POINTS.T, 0)}, {"level": [np.ones(len(CELLS))]}
    meshio.write_points_cells(folder / "s.med", POINTS, [("triangle", CELLS)], *data)
    with h5py.File(folder / "s.med", "a") as file:
        for field in file["CHA"].values():
            (first,) = field
            for step, t in enumerate(TIMES[1:], 2):
                field.copy(first, key := f"{step:020}{1:020}")
                field[key].attrs["PDT"] = t
                (where,) = field[key].values()
                where["MED_NO_PROFILE_INTERNAL/CO"][...] *= np.cos(3 * t)
    return folder / "s.med"


def write_table(folder, label="t"):
    rows = np.vstack([np.c_[POINTS, heat(POINTS.T, t), np.full(len(POINTS), t)] for t in TIMES])
    header = f"x,y,heat,{label}"
    rows = np.random.default_rng(0).permutation(rows)
    np.savetxt(folder / "s.csv", rows, delimiter=",", header=header, comments="")
    return folder / "s.csv"


def write_on_root(write, folder, *arguments):
    return COMM.bcast(str(write(folder, *arguments)) if COMM.rank == 0 else None)


def case(end=1.0, steps=8, **tables):
    plain = {"mesh": {"shape": "square", "n": 4}, "equation": {"s": 0.5}}
    return plain | {"time": {"end": end, "steps": steps}, "solver": {"estimate": False}} | tables


WRITERS = [
    write_meshio_series,
    write_legacy_fenics,
    write_checkpoints,
    write_time_list,
    write_vtkhdf,
    write_exodus,
]
WRITERS += [write_gmsh_series, write_med, write_table, write_pvd]


@pytest.mark.ranks
@pytest.mark.parametrize("write", WRITERS)
def test_every_format_with_times(write, folder):
    path = write_on_root(write, folder)
    field = read_field(path, shape("square", 3), "heat")
    on_rank_0(lambda: shutil.rmtree(folder))
    assert_series(field)
    np.testing.assert_allclose(field(X), heat(X, 1), atol=1e-12)


def test_cell_data_of_med(folder):
    field = read_field(write_med(folder), shape("square", 3), "level")
    np.testing.assert_allclose(field(X, 0.3), interpolate_in_time(np.zeros((3, 1)), 0.3)[0])


@pytest.mark.ranks
@pytest.mark.parametrize("kind", ["XDMFFile", "VTKFile"])
def test_fields_that_dolfinx_writes_in_separate_calls(kind, folder):
    mesh, degree = dolfinx.mesh.create_unit_square(COMM, 4, 4), 1 + (kind == "VTKFile")
    path = folder / ("s.pvd" if kind == "VTKFile" else "s.xdmf")
    elements = {"heat": ("P", 1), "rare": ("P", 1), "power": ("P", degree), "level": ("DG", 0)}
    with getattr(dolfinx.io, kind)(COMM, path, "w") as file:
        file.write_mesh(mesh)
        for name, element in elements.items():
            function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element), name=name)
            for t in TIMES[: 2 if name == "rare" else 4]:
                function.interpolate(lambda x, t=t, p=element[1]: heat(x, 0) ** p * np.cos(3 * t))
                file.write_function(function, t)
    del file  # DOLFINx writes the index once more when it goes, perhaps while another rank reads
    COMM.barrier()
    domain = shape("square", 3)
    assert_series(field := read_field(path, domain, "heat"))
    np.testing.assert_allclose(field(X), heat(X, 1), atol=1e-12)
    for name, power in (("power", degree), ("level", 0)):
        expected = heat(X, 0) ** (power - 1) * interpolate_in_time(X, 0.5)
        np.testing.assert_allclose(read_field(path, domain, name)(X, 0.5), expected, atol=1e-12)
    rare = read_field(path, domain, "rare")
    assert list(rare.times) == TIMES[:2]
    np.testing.assert_allclose(rare(X), heat(X, 0.25), atol=1e-12)


@pytest.mark.parametrize(
    "points",
    [grid(4, 1)[0], grid(2, 3)[0], jittered(3, 3)[0]],
    ids=["line", "grid in space", "cloud"],
)
def test_tables_in_any_dimension(points, folder):
    dimension = points.shape[1]
    x = np.random.default_rng(1).uniform(0, 1, (3, 40)) * (np.arange(3) < dimension)[:, None]
    values = np.pad(points, ((0, 0), (0, 3 - dimension))).T
    rows = np.vstack([np.c_[points, heat(values, t), 0 * values[0] + t] for t in TIMES])
    header = ",".join([*"xyz"[:dimension], "heat", "day"])
    np.savetxt(folder / "s.csv", rows, delimiter=",", header=header)
    field = read_field(folder / "s.csv", domain_of(*grid(2, dimension)))
    np.testing.assert_allclose(field(x, 0.3), interpolate_in_time(x, 0.3), atol=1e-6)
    np.testing.assert_allclose(field(x + 2, 1), field(x + 2), atol=1e-12)


def test_a_frame_that_lacks_a_side_gives_a_warning(folder):
    lines = write_table(folder).read_text().splitlines()
    left_side = f"{0:.18e},", f",{0.25:.18e}"
    lines = [s for s in lines if not (s.startswith(left_side[0]) and s.endswith(left_side[1]))]
    (folder / "s.csv").write_text("\n".join(lines))
    with warns("frame at t = 0.25 does not cover 2[0-9.]+%"):
        solve_case(case(equation={"s": 0.5, "source": {"file": folder / "s.csv"}}))


def test_frames_out_of_order_and_repeated(folder):
    assert_series(
        read_field(write_meshio_series(folder, [1.0, 0.0, 0.375, 0.25, 0.375]), shape("square", 2))
    )


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cause", "write"),
    [
        ("counts steps", lambda folder: write_table(folder, label="step")),
        (
            "finite number everywhere at t = 0.25",
            lambda folder: write_meshio_series(
                folder, TIMES, lambda x, t: x[0] + [0, np.inf][t == 0.25]
            ),
        ),
        ("have a time", lambda folder: write_meshio_series(folder, [0, "", 1], lambda x, t: x[0])),
        (
            "different frames for t = 0.5",
            lambda folder: write_meshio_series(
                folder, [0, 0.5, 0.5, 1], lambda x, t: np.random.rand(25)
            ),
        ),
    ],
)
def test_what_is_refused_in_time_still_has_a_last_frame(cause, write, folder):
    path = write_on_root(write, folder)
    assert np.isfinite(read_field(path, shape("square", 2))(X)).all()
    with pytest.raises(InputError, match=cause):
        solve_case(case(equation={"s": 0.5, "source": {"file": path}}))


def create_case_with_data(data, last):
    control = {"target": {"all": 0, "x < 0.5": data}, "mu": 0.01, "upper": data}
    return case(
        equation={"s": 0.5, "source": data},
        boundary=[{"where": "x < 1e-9", "value": data}],
        time={"end": 0.75, "steps": 4, "initial": last},
        control=control | {"final_target": data, "final_weight": 1},
        exact={"state": data, "control": data},
    )


@pytest.mark.ranks
@pytest.mark.slow
def test_every_setting_follows_but_the_initial_value(folder):
    stored = {"file": write_on_root(write_meshio_series, folder)}
    actual = solve_case(create_case_with_data(stored, stored))
    expected = solve_case(
        create_case_with_data(lambda x, t: interpolate_in_time(x, t), lambda x: heat(x, 1))
    )
    assert actual.objective == pytest.approx(expected.objective, rel=1e-6)
    assert actual.summary["errors"] == pytest.approx(expected.summary["errors"], rel=1e-4)


@pytest.mark.ranks
def test_a_coefficient_and_a_stationary_problem_take_the_last_frame(folder):
    stored = {"file": write_on_root(write_meshio_series, folder, TIMES, lambda x, t: 1 + t * x[0])}
    for tables in (case(), {"mesh": case()["mesh"]}):
        given = ["reaction"] if "time" in tables else ["reaction", "source"]
        actual, expected = (
            solve_case(tables | {"equation": {"s": 0.5, "source": 1} | dict.fromkeys(given, data)})
            for data in (stored, "1 + x")
        )
        assert actual.summary["state_l2"] == pytest.approx(expected.summary["state_l2"], rel=1e-6)


@pytest.mark.ranks
def test_past_the_ends_the_nearest_frame_is_held(folder):
    times = [0.25, 0.5]
    stored = {"file": write_on_root(write_meshio_series, folder, times)}

    def solve(data):
        walls = [{"where": "all", "value": data}]
        return solve_case(case(equation={"s": 0.5, "source": data}, boundary=walls)).summary

    with warns(r"s.xdmf has frames from t = 0.25 to 0.5.*needs t = 0 to 1\b") as caught:
        actual = solve(stored)
    assert COMM.rank or len(caught) == 1
    expected = solve(lambda x, t: interpolate_in_time(x, t, times))
    assert actual["state_l2"] == pytest.approx(expected["state_l2"], rel=1e-6)


@pytest.mark.ranks
@pytest.mark.parametrize("times", [[1, 2], [-2, 0], [3600, 7200]])
def test_series_outside_the_time_span_is_refused(folder, times):
    stored = {"file": write_on_root(write_meshio_series, folder, times)}
    with pytest.raises(InputError, match="do not cover the run's t = 0 to 1 at all"):
        solve_case(case(equation={"s": 0.5, "source": stored}))


def test_no_warning_for_rounding_or_for_times_that_are_not_used(folder):
    stored = {"file": write_meshio_series(folder, [0, 0.333333])}
    solve_case(case(1 / 3, 2, equation={"s": 0.5, "source": stored}))
    solve_case(case(steps=2, exact={"state": {"file": write_meshio_series(folder, [0.5, 1])}}))


def test_from_python(folder):
    domain, time = shape("square", 4), fracopt.Time(1, 8)
    field = read_field(write_meshio_series(folder), domain)

    def solve(data, last):
        walls = [fracopt.Dirichlet("all", data)]
        operator = fracopt.FractionalLaplacian(domain, 0.5, boundary=walls, transient=True)
        state = operator.evolve(data, fracopt.Time(1, 8, last)).state.x.array
        return *state, fracopt.ControlProblem(
            operator, target=data, mu=0.1, time=time
        ).solve().objective

    expected = solve(lambda x, t: interpolate_in_time(x, t), lambda x: heat(x, 1))
    np.testing.assert_allclose(solve(field, field), expected, atol=1e-6)
    with warns("s.xdmf has frames from t = 0 to 1, and the problem needs t = 0 to 2") as caught:
        fracopt.FractionalLaplacian(domain, 0.5).evolve(field, fracopt.Time(2, 8))
    assert len(caught) == 1
    fixed = fracopt.FractionalLaplacian(domain, 0.5, boundary=[fracopt.Dirichlet("all", field)])
    with pytest.raises(InputError, match="transient=True"):
        fixed.evolve(0, time)


@pytest.mark.ranks
def test_a_control_as_the_source_gives_its_state(folder):
    first = solve_case(case(0.7, 7, control={"target": "sin(9*t)*x", "mu": 1e-3}), folder)
    source = {"file": folder / "solution.xdmf", "name": "control"}
    again = solve_case(case(0.7, 7, equation={"s": 0.5, "source": source}), folder / "again")
    actual, expected = (values_at(each.state, grid(4, 2)[0]) for each in (again, first))
    np.testing.assert_allclose(actual, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.slow
def test_a_control_that_was_saved_less_often_is_interpolated(folder):
    time = {"end": 1, "steps": 4, "save_every": 2}
    solve_case(case(time=time, control={"target": "t*x", "mu": 1e-3}), folder)
    field = read_field(folder / "solution.xdmf", shape("square", 4), "control")
    np.testing.assert_allclose(field(X, 0.75), (field(X, 0.5) + field(X, 1)) / 2)


@pytest.fixture
def reads(monkeypatch):
    names, read = [], xdmf.XdmfFile._read_array
    monkeypatch.setattr(
        xdmf.XdmfFile, "_read_array", lambda *a: names.append(a[1].text) or read(*a)
    )
    return names


def test_only_what_is_needed_is_read_and_searched(folder, reads, monkeypatch):
    path, searches, locate = write_meshio_series(folder, np.arange(200) / 8), [], Locator.locate
    monkeypatch.setattr(Locator, "locate", lambda *a: searches.append(1) or locate(*a))
    field = read_field(path, shape("square", 2))
    assert len(reads) == 3  # the points, the cells and the last frame
    del reads[:], searches[:]
    solve_case(case(steps=20, equation={"s": 0.5, "source": {"file": path}}))
    assert len(reads) == 3 + 9
    assert len(searches) < 5
    np.testing.assert_allclose(field(X, 20), heat(X, 20), atol=1e-12)


def test_a_long_series_that_has_changed_is_refused(folder):
    path = write_meshio_series(folder, range(130))
    used, unused = (read_field(path, shape("square", 2)) for _ in range(2))
    used(X, 1)
    os.utime(path, (0, 0))
    np.testing.assert_allclose(used(X, 100), heat(X, 100), atol=1e-12)
    with pytest.raises(InputError, match="has changed"):
        unused(X, 1)


def test_the_cache_is_bounded_and_tells_points_apart(folder, monkeypatch):
    monkeypatch.setattr(series, "_CACHED_BYTES", 50_000)
    field, x = read_field(write_meshio_series(folder), shape("square", 2)), np.tile(X, 5)
    for index in range(20):
        x[0, index] /= 2
        np.testing.assert_allclose(field(x, 0.3), interpolate_in_time(x, 0.3), atol=1e-12)
    assert 0 < field._frames.fields[0].func.__self__._bytes <= 50_000


@pytest.mark.ranks
def test_frames_that_do_not_fit_are_refused(folder, monkeypatch):
    monkeypatch.setattr(unstructured, "free_bytes", lambda comm: 1000)
    with pytest.raises(InputError, match=r"4 frames of .*s.xdmf.*memory"):
        solve_case(
            case(
                equation={"s": 0.5, "source": {"file": write_on_root(write_meshio_series, folder)}}
            )
        )
