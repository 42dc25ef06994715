"""Results as VTK's XDMF reader sees them, and fields that are limited to a region."""

import dolfinx
import numpy as np
import pytest
from support import COMM, domain_of, evaluated, jittered
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersGeneral import vtkTessellatorFilter
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import fracopt

pytestmark = pytest.mark.ranks
CELL_TYPES = {
    "interval": (1, False),
    "triangle": (2, False),
    "quadrilateral": (2, True),
    "tetrahedron": (3, False),
    "hexahedron": (3, True),
}
REFLECTIONS = {2: [1, 0], 3: [0, 2, 1], 4: [0, 2, 1, 3], 8: [0, 2, 1, 3, 4, 6, 5, 7]}


def create_mesh_of_mixed_orientation(cell_type):
    dimension, boxes = CELL_TYPES[cell_type]
    points, cells = jittered(2, dimension, boxes)
    cells[::2] = cells[::2][:, REFLECTIONS[cells.shape[1]]]
    return domain_of(points, cells, cell_type).mesh


def integrate_with_vtk(directory, tessellate=False):
    reader, integrator = vtkXdmfReader(), vtkIntegrateAttributes()
    reader.SetFileName(str(directory / "solution.xdmf"))
    output = (
        reader >> vtkTessellatorFilter() >> integrator if tessellate else reader >> integrator
    )()
    return {
        data.GetArrayName(index): vtk_to_numpy(data.GetArray(index)).item()
        for data in (output.GetPointData(), output.GetCellData())
        for index in range(data.GetNumberOfArrays())
    }


def pad(points):
    return np.pad(points.T, ((0, 3 - points.shape[1]), (0, 0)))


@pytest.mark.parametrize(
    "degree", [pytest.param(degree, marks=pytest.mark.slow) for degree in (2, 5)] + [1, 3]
)
@pytest.mark.parametrize("cell_type", CELL_TYPES)
def test_vtk_integrates_cells_of_any_orientation(cell_type, degree, folder):
    mesh = create_mesh_of_mixed_orientation(cell_type)
    state = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    state.interpolate(lambda x: 1 + 2 * x[0])
    fracopt.save_result(state, folder)
    # VTK's integrator skips quadratic edges.
    integrals = integrate_with_vtk(folder, tessellate=(cell_type, degree) == ("interval", 2))
    measure = ("Length", "Area", "Volume")[mesh.topology.dim - 1]
    assert (integrals[measure], integrals["state"]) == pytest.approx((1, 2), rel=1e-6)
    points = np.random.default_rng(0).uniform(0, 1, (9, mesh.topology.dim))
    loaded = fracopt.load_result(folder).state
    np.testing.assert_allclose(evaluated(loaded, points), 1 + 2 * points[:, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "degree", "in_time"),
    [
        ("interval", 1, False),
        pytest.param("cube", 2, False, marks=pytest.mark.slow),
        pytest.param("square", 3, True, marks=pytest.mark.slow),
        ("square", 1, False),
    ],
)
def test_fields_vanish_outside_their_regions(shape, degree, in_time, folder):
    control = {"target": "1 + x", "mu": 0.1, "region": "x < 0.5", "observe": "x > 0.5"}
    case = {"mesh": {"shape": shape, "n": 2}, "equation": {"s": 1}, "solver": {"degree": degree}}
    if in_time:
        case["time"] = {"end": 1, "steps": 2}
    else:
        control |= {"discretization": "variational", "lower": 1e-3}
    result = fracopt.solve_case(case | {"control": control}, folder)
    loaded, mesh = fracopt.load_result(folder), result.state.function_space.mesh
    points = np.random.default_rng(0).uniform(0, 1, (30, mesh.topology.dim))
    is_observed = points[:, 0] > 0.5
    expected = {"target": (1 + points[:, 0]) * is_observed}
    for name in () if in_time else ("control", "control_postprocessed"):
        expected[name] = evaluated(getattr(result, name), points)
        np.testing.assert_array_equal(expected[name] == 0, is_observed)
    for name, values in expected.items():
        functions = [getattr(result, name), getattr(loaded, name)]
        for function in functions + ([loaded.series[1][name]] if in_time else []):
            np.testing.assert_allclose(evaluated(function, points), values, atol=1e-12)
        field = fracopt.read_field(folder / "solution.xdmf", mesh, name)
        np.testing.assert_allclose(field(pad(points), 0.5), values, atol=1e-12)
    assert integrate_with_vtk(folder)["target"] == pytest.approx(0.875, rel=1e-6)
    if shape == "interval":
        x, target = loaded.plot().axes[0].lines[0].get_data()
        assert np.trapezoid(target, x) == pytest.approx(0.875)


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [("hexahedron", 2), ("triangle", 2), ("tetrahedron", 3), ("triangle", 4)],
)
def test_field_on_curved_cells_is_read_exactly(cell_type, degree, folder):
    """A linear function is in the isoparametric space, however the interior facets bend."""
    straight = create_mesh_of_mixed_orientation(cell_type)
    dimension = straight.topology.dim
    space = dolfinx.fem.functionspace(straight, ("Lagrange", degree, (dimension,)))
    element = space.ufl_element()
    mapping = dolfinx.fem.coordinate_element(element.basix_element)
    mesh = dolfinx.fem.interpolate_geometry(straight, mapping)
    x = mesh.geometry.x
    x[:, 0] += 0.8 * x[:, 1] * (1 - x[:, 1])
    state = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    state.interpolate(lambda x: x[0] - 2 * x[1])
    fracopt.save_result(state, folder)
    points = np.random.default_rng(COMM.rank).uniform(0.02, 0.98, (200, dimension))
    points[:, 0] += 0.8 * points[:, 1] * (1 - points[:, 1])
    field = fracopt.read_field(folder / "solution.xdmf", mesh, "state")
    np.testing.assert_allclose(field(pad(points)), points[:, 0] - 2 * points[:, 1], atol=1e-9)
