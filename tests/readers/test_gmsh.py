"""Files that Gmsh itself writes, compared with the mesh that its API reports."""

from contextlib import contextmanager

import gmsh
import numpy as np
import pytest
from support import shape

from fracopt import Dirichlet, FractionalLaplacian, InputError, read_field, read_mesh
from fracopt.mesh.groups.members import unpack
from fracopt.mesh.soundness import facets_of
from fracopt.readers.meshes.read import read_mesh_file


@contextmanager
def open_model(**mesh_options):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in mesh_options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.add("model")
        yield gmsh.model
    finally:
        gmsh.finalize()


def mesh_unit_box(model, dimension):
    """Mesh a box that is periodic in x, with an embedded point and the groups body and wall."""
    occ, translation = model.occ, np.eye(4)
    translation[0, 3] = 1
    if dimension == 1:
        occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(1, 0, 0))
    elif dimension == 2:
        occ.addRectangle(0, 0, 0, 1, 1)
    else:
        occ.addBox(0, 0, 0, 1, 1, 1)
    point = occ.addPoint(*[0.4] * dimension, *[0] * (3 - dimension))
    occ.synchronize()
    if dimension > 1:
        model.mesh.embed(0, [point], dimension, 1)
        model.mesh.setPeriodic(
            dimension - 1, [2], [4 if dimension == 2 else 1], translation.ravel()
        )
    model.addPhysicalGroup(dimension, [1], 7, "body")
    model.addPhysicalGroup(dimension - 1, [1 if dimension < 3 else 3], 8, "wall")
    model.mesh.setSize(model.getEntities(0), 0.3 if dimension < 3 else 0.6)
    model.mesh.generate(dimension)


def sort_rows(points):
    return np.unique(points.round(9) + 0.0, axis=0)


def get_centroids(model, dimension, tag):
    (element_type,) = model.mesh.getElementTypes(dimension, tag)
    centroids = model.mesh.getBarycenters(element_type, tag, False, True).reshape(-1, 3)
    return sort_rows(centroids[:, : model.getDimension()])


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "options", "partition_count"),
    [
        ("m.msh", {}, 0),
        ("m.msh", {"Binary": 1, "ElementOrder": 2, "SaveAll": 1, "SaveParametric": 1}, 0),
        ("m.msh", {"PartitionCreateGhostCells": 1, "ElementOrder": 3}, 2),
        ("m.msh", {"Binary": 1, "SaveAll": 1}, 3),
        ("m.msh", {"Binary": 1, "MshFileVersion": 4.1}, 2),
        ("m.med", {}, 0),
        ("m.med", {"ElementOrder": 2}, 0),
    ],
    ids=str,
)
def test_cells_and_groups_match_the_model(name, options, partition_count, dimension, tmp_path):
    with open_model(**options) as model:
        mesh_unit_box(model, dimension)
        expected_cells = get_centroids(model, dimension, 1)
        expected_facets = get_centroids(model, dimension - 1, 1 if dimension < 3 else 3)
        if partition_count:
            model.mesh.partition(partition_count)
        gmsh.write(str(tmp_path / name))
    mesh = read_mesh_file(tmp_path / name).mesh
    cells, facets = mesh.groups.cells, mesh.groups.facets
    assert len(mesh.cells) == len(expected_cells)
    body = mesh.cells[cells.members[cells.names["body"]] > 0]
    np.testing.assert_allclose(sort_rows(mesh.points[body].mean(axis=1)), expected_cells, atol=1e-8)
    is_wall = unpack(facets.members[facets.names["wall"]], dimension + 1).ravel()
    wall = facets_of(mesh.cell_type, mesh.cells)[is_wall]
    np.testing.assert_allclose(
        sort_rows(mesh.points[wall].mean(axis=1)), expected_facets, atol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [("m.msh", {}), ("m.msh", {"Binary": 1}), ("m.msh", {"MshFileVersion": 4.1}), ("m.med", {})],
    ids=str,
)
def test_a_vector_field_keeps_its_components(name, options, tmp_path):
    with open_model(**options) as model:
        mesh_unit_box(model, 3)
        tags, coordinates, _ = model.mesh.getNodes()
        view = gmsh.view.add("position")
        gmsh.view.addHomogeneousModelData(view, 0, "model", "NodeData", tags, coordinates)
        gmsh.view.write(view, str(tmp_path / name))
    stored = read_mesh_file(tmp_path / name)
    np.testing.assert_allclose(stored.node_fields["position"], stored.mesh.points, atol=1e-14)


@pytest.mark.parametrize("binary", [0, 1])
def test_element_data_gives_its_last_step(binary, tmp_path):
    with open_model(Binary=binary) as model:
        mesh_unit_box(model, 2)
        tags, x = model.mesh.getElementsByType(2)[0], model.mesh.getBarycenters(2, -1, 0, 1)[::3]
        view = gmsh.view.add("heat")
        for step in range(3):
            gmsh.view.addHomogeneousModelData(view, step, "model", "ElementData", tags, step * x)
        gmsh.view.write(view, str(tmp_path / "m.msh"))
    stored = read_mesh_file(tmp_path / "m.msh")
    expected = 2 * stored.mesh.points[stored.mesh.cells, 0].mean(axis=1)
    np.testing.assert_allclose(stored.cell_fields["heat"].ravel(), expected)


def test_polygons_are_refused(tmp_path):
    with open_model() as model:
        surface = model.addDiscreteEntity(2)
        corners = [0, 0, 0, 1, 0, 0, 1, 1, 0, 0.5, 2, 0, 0, 1, 0, 2, 0, 0]
        model.mesh.addNodes(2, surface, range(1, 7), corners)
        model.mesh.addElementsByType(surface, 2, [], [2, 6, 3])
        model.mesh.addPolygons(surface, [], [1, 2, 3, 4, 5], [5])
        gmsh.write(str(tmp_path / "m.msh"))
    with pytest.raises(InputError, match="polygons"):
        read_mesh_file(tmp_path / "m.msh")


@pytest.mark.parametrize(("version", "partition_count"), [(4.1, 0), (4.2, 0), (4.2, 2)])
@pytest.mark.parametrize("binary", [0, 1])
def test_periodic_boundaries_are_joined(version, binary, partition_count, tmp_path):
    with open_model(MshFileVersion=version, Binary=binary) as model:
        mesh_unit_box(model, 2)
        if partition_count:
            model.mesh.partition(partition_count)
        gmsh.write(str(tmp_path / "m.msh"))
    state = FractionalLaplacian(read_mesh(tmp_path / "m.msh"), 1, degree=2).solve(2)
    y = state.function_space.tabulate_dof_coordinates()[:, 1]
    np.testing.assert_allclose(state.x.array, y * (1 - y), atol=1e-8)


def test_a_copied_surface_mesh_is_not_periodic(tmp_path):
    with open_model(MeshSizeMax=0.4) as model:
        for x in (0, 2):
            model.occ.addRectangle(x, 0, 0, 1, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(2, [2], [1], [1, 0, 0, 2, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        model.mesh.generate(2)
        node_count = len(model.mesh.getNodes()[0])
        gmsh.write(str(tmp_path / "m.msh"))
    space = FractionalLaplacian(read_mesh(tmp_path / "m.msh"), 1).function_space
    assert space.dofmap.index_map.size_global == node_count


@pytest.mark.parametrize(
    ("dimension", "version", "cause"),
    [(3, 4.2, "put the volume in a"), (2, 4.1, "put the surface in a"), (2, 2.2, "only curves")],
)
def test_a_mesh_of_only_the_boundary_is_refused(dimension, version, cause, tmp_path):
    with open_model(MshFileVersion=version) as model:
        mesh_unit_box(model, dimension)
        model.removePhysicalGroups()
        model.addPhysicalGroup(dimension - 1, [1, 2, 3])
        gmsh.write(str(tmp_path / "m.msh"))
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / "m.msh")


def test_a_field_on_a_face_of_a_solid_is_read(tmp_path):
    with open_model() as model:
        mesh_unit_box(model, 3)
        model.removePhysicalGroups()
        model.addPhysicalGroup(2, [5])
        tags, coordinates, _ = model.mesh.getNodes()
        view = gmsh.view.add("x")
        gmsh.view.addHomogeneousModelData(view, 0, "model", "NodeData", tags, coordinates[::3])
        gmsh.view.write(view, str(tmp_path / "m.msh"))
    field = read_field(tmp_path / "m.msh", shape("square", 2))
    assert field(np.array([[0.3], [0.6], [0]])) == pytest.approx(0.3)


def test_a_single_partition_is_refused(tmp_path):
    with open_model(PartitionSplitMeshFiles=1) as model:
        mesh_unit_box(model, 2)
        model.mesh.partition(2)
        gmsh.write(str(tmp_path / "m.msh"))
    with pytest.raises(InputError, match="lacks its partition 2"):
        read_mesh(tmp_path / "m_1.msh")


def test_a_point_that_is_not_embedded_is_refused_when_used(tmp_path):
    with open_model(MeshSizeMax=0.4) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        point = model.occ.addPoint(0.4, 0.4, 0)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1])
        model.addPhysicalGroup(0, [1, point], name="wells")
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / "m.msh"))
    domain = read_mesh(tmp_path / "m.msh")
    with pytest.raises(InputError, match="embed them"):
        FractionalLaplacian(domain, 1, boundary=Dirichlet("wells"))
