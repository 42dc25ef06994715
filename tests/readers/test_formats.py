"""The plate in the formats of other programs, with its groups."""

import gzip
import struct
import tracemalloc

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from gmsh_writer import write_gmsh
from oracles import Dense
from plates import CELLS, POINTS, RIGHT, SPACE, WALL, check, check_groups
from scipy.io import netcdf_file
from support import (
    COMM,
    domain_of,
    jittered,
    on_rank_0,
    relative_error,
    shape,
    values_at,
    warns,
)

from fracopt import (
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    read_field,
    read_mesh,
    solve_case,
)
from fracopt.base.front import behind
from fracopt.cli import main
from fracopt.readers.meshes.read import read_mesh_file

HALVES = [("triangle", CELLS[~RIGHT], [1]), ("triangle", CELLS[RIGHT], [2])]
PROBES = np.random.default_rng(0).uniform(0, 1, (3, 50)) * [[1], [1], [0]]
MATERIALS = {"diffusion": lambda x: np.where(x[0] > 0.5, 7.0, 1)}


def lines(rows, layout):
    return "".join(
        layout.format(*row, i=i, j=i + 1) + "\n" for i, row in enumerate(np.asarray(rows).tolist())
    )


def find_boundary_sides(cells):
    """Return the cells at y = 0, and which edge, from corner k to k + 1, lies there."""
    on_wall = POINTS[cells, 1] == 0
    return np.nonzero(on_wall & np.roll(on_wall, -1, axis=1))


@pytest.mark.ranks
@pytest.mark.parametrize("pruned", [False, True])
def test_the_pair_of_xdmf_files_from_meshio(pruned, folder):
    def write():
        data = {"name_to_read": [1 + RIGHT]}
        meshio.write_points_cells(folder / "m.xdmf", POINTS, [("triangle", CELLS)], cell_data=data)
        points, wall = (SPACE[4::-1], 4 - WALL) if pruned else (POINTS, WALL)
        data = {"boundaries": [np.full(4, 5)]}
        meshio.write_points_cells(folder / "f.xdmf", points, [("line", wall)], cell_data=data)

    on_rank_0(write)
    check_groups(folder / "m.xdmf", facet_file=folder / "f.xdmf")
    mesh = {"file": folder / "m.xdmf", "facet_file": folder / "f.xdmf"}
    case = {"mesh": mesh, "equation": {"s": 1}, "boundary": [{"where": 5, "value": 3}]}
    assert solve_case(case).summary["state_max"] == 3


def test_tags_of_another_mesh_are_refused(folder):
    meshio.write_points_cells(folder / "m.xdmf", POINTS, [("triangle", CELLS)])
    meshio.write_points_cells(
        folder / "f.xdmf", 1.1 * POINTS, [("line", WALL)], cell_data={"a": [[5] * 4]}
    )
    with pytest.raises(InputError, match=r"f\.xdmf.*nodes that the mesh does not have"):
        read_mesh(folder / "m.xdmf", facet_file=folder / "f.xdmf")


def test_mixed_xdmf_with_points_and_second_order_cells(folder):
    middles = (POINTS[CELLS] + POINTS[np.roll(CELLS, -1, axis=1)]).reshape(-1, 2) / 2
    points, cells = (
        np.vstack([POINTS, middles]),
        np.hstack([CELLS, 25 + np.arange(CELLS.size).reshape(-1, 3)]),
    )
    blocks = [("vertex", [[0], [4]]), ("line", WALL), ("triangle6", cells)]
    data = {"gmsh:physical": [[9, 9], [5] * 4, 1 + RIGHT]}
    meshio.write_points_cells(
        folder / "m.xdmf", points, blocks, {"heat": points.prod(axis=1)}, data
    )
    with warns("corners"):
        domain = check_groups(folder / "m.xdmf")
    np.testing.assert_allclose(
        read_field(folder / "m.xdmf", domain, "heat")(PROBES), PROBES[0] * PROBES[1], atol=1e-12
    )


def test_two_sets_of_tags_in_one_xdmf_are_not_merged(folder):
    mesh = domain_of(POINTS, CELLS).mesh
    midpoints = dolfinx.mesh.compute_midpoints(
        mesh, 2, cells := np.arange(len(CELLS), dtype=np.int32)
    )
    with dolfinx.io.XDMFFile(COMM, folder / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for name, values in (
            ("zones", 2 + (midpoints[:, 1] > 0.5)),
            ("materials", 1 + (midpoints[:, 0] > 0.5)),
        ):
            tags = dolfinx.mesh.meshtags(mesh, 2, cells, values.astype(np.int32))
            tags.name = name
            file.write_meshtags(tags, mesh.geometry)
    with pytest.raises(InputError, match=r"2 is ambiguous.*'zones', 'materials'"):
        FractionalLaplacian(read_mesh(folder / "m.xdmf"), 0.4, diffusion={1: 1, 2: 7})
    check(folder / "m.xdmf", POINTS, CELLS, ours={"diffusion": {"all": 7, 1: 1}}, theirs=MATERIALS)
    check(
        folder / "m.xdmf",
        POINTS,
        CELLS,
        ours={"diffusion": {1: 1, 2: 7}},
        theirs=MATERIALS,
        tags="materials",
    )


@pytest.mark.parametrize(("family", "degree"), [("DG", 0), ("CG", 1), ("CG", 2)])
def test_a_checkpoint_of_legacy_fenics(family, degree, folder):
    cells = np.sort(CELLS, axis=1)
    corners = POINTS[cells]
    middles = (corners[:, [1, 0, 0]] + corners[:, [2, 2, 1]]) / 2
    x = (corners[:, :1], corners, np.hstack([corners, middles]))[degree].reshape(-1, 2)
    values = (1 + x @ [1, -2]) ** degree if degree else 1.0 * RIGHT
    order = np.random.default_rng(0).permutation(len(values))
    arrays = {
        "topology": cells,
        "geometry": POINTS,
        "dofs": order[:, None],
        "vector": values[order.argsort(), None],
    }
    with h5py.File(folder / "f.h5", "w") as file:
        file.update(arrays)
    item = {name: f'<DataItem Format="HDF">f.h5:/{name}</DataItem>' for name in arrays}
    (folder / "f.xdmf").write_text(
        f"""<Xdmf Version="3.0"><Domain><Grid GridType="Collection" CollectionType="Temporal">
        <Grid Name="u_0" GridType="Uniform">
        <Topology TopologyType="Triangle">{item["topology"]}</Topology>
        <Geometry GeometryType="XY">{item["geometry"]}</Geometry><Time Value="0"/>
        <Attribute ItemType="FiniteElementFunction" ElementFamily="{family}"
          ElementDegree="{degree}" Name="u" Center="Other" AttributeType="Scalar">
        {item["dofs"]}{item["vector"]}</Attribute></Grid></Grid></Domain></Xdmf>"""
    )
    expected = (1 + PROBES[0] - 2 * PROBES[1]) ** degree if degree else PROBES[0] > 0.5
    np.testing.assert_allclose(
        read_field(folder / "f.xdmf", shape("square", 3))(PROBES), expected, atol=1e-12
    )


@pytest.mark.parametrize("packed", [False, True])
def test_legacy_fenics_xml(packed, folder):
    vertices = lines(POINTS, '<vertex index="{i}" x="{0!r}" y="{1!r}"/>')
    cells = lines(CELLS, '<triangle index="{i}" v0="{0}" v1="{1}" v2="{2}"/>')
    value = '<value cell_index="{0}" local_entity="{1}" value="{2}"/>'
    materials = lines([(i, 0, 1 + right) for i, right in enumerate(RIGHT)], value)
    rows = find_boundary_sides(CELLS)[0]
    wall = lines([(i, POINTS[np.sort(CELLS[i]), 1].argmax(), 5) for i in rows], value)
    text = f"""<?xml version="1.0"?><dolfin xmlns:dolfin="http://fenicsproject.org">
        <mesh celltype="triangle" dim="2"><vertices>{vertices}</vertices><cells>{cells}</cells>
        <domains><mesh_value_collection dim="2">{materials}</mesh_value_collection></domains>
        </mesh></dolfin>"""
    (folder / "m.xml").write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    tags = f'<mesh_value_collection dim="1">{wall}</mesh_value_collection>'
    (folder / "f.xml").write_text(f"<dolfin><mesh_function>{tags}</mesh_function></dolfin>")
    check_groups(folder / "m.xml", facet_file=folder / "f.xml")


@pytest.mark.parametrize("suffix", [".mesh", ".meshb"])
def test_medit(suffix, folder):
    data = {"medit:ref": [np.full(4, 5), 1 + RIGHT]}
    meshio.write_points_cells(
        path := folder / f"m{suffix}", POINTS, [("line", WALL), ("triangle", CELLS)], cell_data=data
    )
    if suffix == ".mesh":
        text = (
            path.read_text()
            .replace("Formatted 2", "Formatted 1")
            .replace("End", "Corners\n1\n1\n# done\nEnd")
        )
        path.write_text(text)
    check_groups(path)


def test_gmsh_writes_second_order_medit_cells_under_the_plain_keyword(folder):
    corners = [(0, 0), (2, 0), (2, 2), (0, 2)]
    nodes = "\n".join(f"{x} {y} 0" for x, y in [*corners, (1, 0), (2, 1), (1, 2), (0, 1), (1, 1)])
    (path := folder / "m.mesh").write_text(
        f"MeshVersionFormatted 2\nDimension 2\nVertices 9\n{nodes}\n"
        "Quadrilaterals 1\n1 2 3 4 5 6 7 8 9 3\nEnd\n"
    )
    mesh = read_mesh_file(path).mesh
    assert mesh.points[mesh.cells[0]].tolist() == [[0, 0], [2, 0], [0, 2], [2, 2]]
    assert list(mesh.groups.cells.members) == [3]


def test_med(folder):
    data = {"cell_tags": [np.full(4, -3), np.where(RIGHT, -2, -1)]}
    mesh = meshio.Mesh(
        POINTS, [("line", WALL), ("triangle", CELLS)], {"point_tags": 1 * (POINTS[:, 1] == 0)}, data
    )
    mesh.cell_tags, mesh.point_tags = (
        {-1: ["plate"], -2: ["plate", "Stahl 2"], -3: ["wall"]},
        {1: ["floor"]},
    )
    meshio.write(folder / "m.med", mesh)
    check_groups(folder / "m.med", "Stahl 2", "wall")
    check_groups(folder / "m.med", "Stahl 2", "floor")


def test_abaqus_with_instances_sets_and_surfaces(folder):
    # The part is drawn a quarter turn back, and moved.
    drawn = np.c_[POINTS[:, 1], -POINTS[:, 0]] - [3, 0]
    (folder / "nodes.inp").write_text(
        lines(np.c_[10 * np.arange(1, 26), drawn], "{0:.0f}, {1!r}, {2!r}")
    )
    cells = np.vstack([CELLS[~RIGHT], CELLS[RIGHT]])
    faces = lines(np.transpose(find_boundary_sides(cells)) + 1, "Plate-1.{0}, S{1}")
    (folder / "m.inp").write_text(
        "*Heading\n** Job name: plate\n*Part, name=Plate\n*Node\n*Include, input=nodes.inp\n"
        f"*Element, type=DC2D3\n{lines(10 * (cells + 1), '{j}, {0}, {1}, {2}')}"
        "*Elset, elset=_Picked, internal, generate\n17, 32, 1\n*Elset, elset=Steel\n_Picked,\n*End "
        "Part\n"
        "*Assembly, name=Assembly\n*Instance, name=Plate-1, part=Plate\n3., 0., 0.\n"
        "0., 0., 0., 0., 0., 1., 90.\n*End Instance\n"
        "*Nset, nset=Floor, instance=Plate-1\n10, 20, 30,\n40, 50\n"
        f"*Surface, type=ELEMENT, name=Wall\n{faces}*End Assembly\n*Step\n*Node Output\nNT\n"
    )
    check_groups(folder / "m.inp", "steel", "wall")
    check_groups(folder / "m.inp", "Steel", "Floor")


def create_exodus_variables(points, blocks, sides):
    def names(*words):
        return np.array([list(word.ljust(33, "\0")) for word in words], "S1")

    variables = {f"coord{axis}": x for axis, x in zip("xyz", points.T, strict=False)}
    variables |= {f"connect{i}": (cells + 1).astype("i4") for i, cells in enumerate(blocks, 1)}
    variables |= {"eb_prop1": np.array([1, 2], "i4")[: len(blocks)], "eb_names": names("", "steel")}
    variables |= {"ss_prop1": np.array([5], "i4"), "ss_names": names("wall")}
    variables |= {"elem_ss1": (sides[0] + 1).astype("i4"), "side_ss1": (sides[1] + 1).astype("i4")}
    variables |= {
        "ns_prop1": np.array([8], "i4"),
        "node_ns1": np.flatnonzero(points[:, 1] == 0).astype("i4") + 1,
    }
    return variables | {
        "name_nod_var": names("heat"),
        "vals_nod_var1": np.outer([0, 1], points[:, 0]),
    }


def write_exodus(path, variables, element, classic=True):
    with netcdf_file(path, "w", version=2) if classic else h5py.File(path, "w") as file:
        for name, values in variables.items():
            if not classic:
                file[name] = values
                file[name].attrs["elem_type"] = np.bytes_(element)
                continue
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            variable = file.createVariable(
                name, values.dtype, [f"{name}{a}" for a in range(values.ndim)]
            )
            variable[:], variable.elem_type = values, element


@pytest.mark.parametrize("classic", [True, False])
def test_exodus(classic, folder):
    blocks = [CELLS[~RIGHT], CELLS[RIGHT]]
    write_exodus(
        folder / "m.e",
        create_exodus_variables(POINTS, blocks, find_boundary_sides(np.vstack(blocks))),
        "TRI3",
        classic,
    )
    check_groups(folder / "m.e", "steel", "wall")
    domain = check_groups(folder / "m.e", 2, 8)
    np.testing.assert_allclose(read_field(folder / "m.e", domain)(PROBES), PROBES[0], atol=1e-12)


@pytest.mark.parametrize("classic", [True, False])
def test_exodus_with_an_empty_first_block(classic, folder):
    blocks = [CELLS[~RIGHT], CELLS[RIGHT]]
    variables = create_exodus_variables(POINTS, blocks, find_boundary_sides(np.vstack(blocks)))
    variables |= {"connect3": variables["connect2"], "connect2": variables.pop("connect1")}
    variables |= {"eb_prop1": np.array([9, 1, 2], "i4")}
    variables |= {"eb_names": variables["eb_names"][[0, 0, 1]]}
    write_exodus(folder / "m.e", variables, "TRI3", classic)
    check_groups(folder / "m.e", "steel", "wall")


def find_fixed_nodes(domain, where):
    operator = FractionalLaplacian(domain, 1, boundary=[Neumann("all"), Dirichlet(where)])
    return len(POINTS) - behind(operator).discretization.pencil.size


def test_exodus_with_a_side_set_and_a_node_set_of_one_number(folder):
    variables = create_exodus_variables(POINTS, [CELLS], find_boundary_sides(CELLS))
    variables["ns_prop1"] = variables["ss_prop1"]
    write_exodus(folder / "same.e", variables, "TRI3")
    assert find_fixed_nodes(read_mesh(folder / "same.e"), 5) == 5

    write_exodus(folder / "m.e", variables | {"node_ns1": np.array([24, 25], "i4")}, "TRI3")
    domain = read_mesh(folder / "m.e")
    assert [find_fixed_nodes(domain, name) for name in ("sideset_5", "wall", "nodeset_5")] == [
        5,
        5,
        2,
    ]
    with pytest.raises(InputError, match=r"5 is ambiguous.*'sideset_5' or 'nodeset_5'"):
        find_fixed_nodes(domain, 5)


def test_exodus_with_a_side_set_and_a_block_of_lines_of_one_number(folder):
    variables = create_exodus_variables(POINTS, [CELLS, WALL[:2] + 20], find_boundary_sides(CELLS))
    write_exodus(folder / "m.e", variables | {"eb_prop1": np.array([1, 5], "i4")}, "TRI3", False)
    with h5py.File(folder / "m.e", "a") as file:
        file["connect2"].attrs["elem_type"] = np.bytes_("BAR2")
    domain = read_mesh(folder / "m.e")
    names = ("sideset_5", "wall", "block_5", "steel")
    assert [find_fixed_nodes(domain, name) for name in names] == [5, 5, 3, 3]
    with pytest.raises(InputError, match=r"5 is ambiguous.*'sideset_5' or 'block_5'"):
        find_fixed_nodes(domain, 5)


def get_triangles(path):
    mesh = read_mesh_file(path).mesh
    return sorted(sorted(map(tuple, corners)) for corners in mesh.points[mesh.cells].tolist())


FAR = POINTS + np.array([5e5, 5e6])
SURFACES = {
    "text.stl": {},
    "text.obj": {},
    "text.ply": {"binary": False},
    "binary.ply": {"binary": True},
}


@pytest.mark.parametrize("name", SURFACES)
def test_surfaces_keep_their_digits(name, folder):
    points = np.pad(FAR, ((0, 0), (0, 1)))
    meshio.write_points_cells(
        folder / name, points, [("triangle", CELLS.astype("i4"))], **SURFACES[name]
    )
    assert get_triangles(folder / name) == sorted(
        sorted(map(tuple, c)) for c in FAR[CELLS].tolist()
    )
    assert len(read_mesh_file(folder / name).mesh.points) == 25


def test_binary_stl_that_begins_like_text(folder):
    points = POINTS.astype("f4").astype(float)
    records = (
        struct.pack("<12fH", 0, 0, 1, *np.pad(points[c], ((0, 0), (0, 1))).ravel(), 0)
        for c in CELLS
    )
    (folder / "m.stl").write_bytes(
        b"solid part".ljust(80) + struct.pack("<I", len(CELLS)) + b"".join(records)
    )
    check(folder / "m.stl", points, CELLS)


def test_obj_with_textures_and_groups(folder):
    text = (
        "# Blender\nmtllib m.mtl\no Plate\n"
        + lines(SPACE, "v {0!r} {1!r} {2!r}")
        + "vt 0 0\nvn 0 0 1\n"
    )
    text += "usemtl soft\n" + lines(CELLS[~RIGHT] + 1, "f {0}/1/1 {1}/1/1 {2}/1/1")
    text += (
        "usemtl steel\n"
        + lines(CELLS[RIGHT] - 25, "f {0}//1 {1}//1 {2}//1")
        + "g wall\nl 1 2 3 4 5\n"
    )
    (folder / "m.obj").write_text(text)
    check_groups(folder / "m.obj", "steel", "wall")


def test_obj_of_meshlab_with_a_normal_before_each_coloured_vertex(folder):
    text = "####\n#\n# OBJ File Generated by Meshlab\n#\n####\nmtllib ./m.obj.mtl\n\n"
    text += lines(SPACE, "vn 0.000000 0.000000 1.000000\nv {0!r} {1!r} {2!r} 0.75 0.75 0.75")
    (folder / "m.obj").write_text(text + lines(CELLS + 1, "f {0}//{0} {1}//{1} {2}//{2}"))
    check(folder / "m.obj", POINTS, CELLS)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_with_repeated_sections_and_data(version, folder):
    path, other = folder / "m.msh", folder / "other.msh"
    write_gmsh(path, POINTS, [("line", WALL, [5]), *HALVES], [(2, 2, "steel")], version)
    whole = path.read_text()
    if version == "2.2":
        write_gmsh(path, POINTS, [("line", WALL, [5]), HALVES[0]], [(2, 2, "steel")], version)
        write_gmsh(other, POINTS, HALVES[1:], version=version)
        whole = path.read_text() + "$Elements" + other.read_text().split("$Elements")[1]
    whole += '$PhysicalNames\n1\n1 5 "wall"\n$EndPhysicalNames\n'
    for step in (1, 0):
        rows = lines(step * POINTS[:, :1], "{j} {0!r}")
        whole += f'$NodeData\n1\n"heat"\n1\n{step}\n3\n{step}\n1\n25\n{rows}$EndNodeData\n'
    path.write_text(whole)
    domain = check_groups(path, "steel", "wall")
    np.testing.assert_allclose(read_field(path, domain)(PROBES), PROBES[0], atol=1e-12)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_a_huge_node_tag_takes_no_memory(version, binary, folder):
    write_gmsh(
        folder / "m.msh", POINTS, HALVES, (), version, binary, 500_000_000 - 7 * np.arange(25)
    )
    tracemalloc.start()
    mesh = read_mesh_file(folder / "m.msh").mesh
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22
    np.testing.assert_array_equal(mesh.points, POINTS)


@pytest.mark.ranks
def test_dirichlet_on_an_inner_line_and_on_a_point(folder):
    line, path = np.array([[2, 7], [7, 12]]), folder / "m.msh"
    entities = [
        ("point", np.array([[24]]), [5]),
        ("line", np.vstack([line, WALL[:1]]), [5]),
        *HALVES,
    ]
    on_rank_0(lambda: write_gmsh(path, POINTS, entities, [(1, 5, "electrodes"), (0, 5, "tip")]))
    domain, oracle = (
        read_mesh(path),
        Dense(POINTS, CELLS, dirichlet=None, held=[0, 1, 2, 7, 12, 24]),
    )
    walls = [Neumann("all"), Dirichlet("electrodes", "x"), Dirichlet("tip", "x")]
    actual = values_at(FractionalLaplacian(domain, 0.4, boundary=walls).solve(1), POINTS)
    assert relative_error(actual, oracle.lifting(lambda x: x[0]) + oracle.solve(0.4)) < 1e-8

    fine = FractionalLaplacian(domain.refined().refined(), 0.4, boundary=walls)
    assert behind(fine).discretization.pencil.size == 17**2 - (9 + 5 + 1)
    with warns("facets within the mesh"):
        FractionalLaplacian(domain, 0.4, boundary=Neumann("electrodes"))
    with pytest.raises(InputError, match="Only a Dirichlet part"):
        FractionalLaplacian(domain, 0.4, boundary=Neumann("tip"))


@pytest.mark.ranks
def test_a_line_in_a_solid_and_a_set_of_nodes_survive_refinement(folder):
    points, cells = jittered(2, 3)
    entities = [("line", np.array([[4, 13], [13, 22]]), [3]), ("tetra", cells, [1])]
    on_rank_0(lambda: write_gmsh(folder / "m.msh", points, entities))
    on_two_walls = lines(np.flatnonzero(points[:, :2].min(axis=1) == 0)[:, None] + 1, "{0}")
    deck = f"*NODE\n{lines(points, '{j},{0!r},{1!r},{2!r}')}*ELEMENT,TYPE=C3D4\n"
    deck += f"{lines(cells + 1, '{j},{0},{1},{2},{3}')}*NSET,NSET=walls\n{on_two_walls}"
    on_rank_0(lambda: (folder / "m.inp").write_text(deck))
    for name, group, nodes in (("m.msh", 3, 5), ("m.inp", "walls", 45)):
        walls = [Neumann("all"), Dirichlet(group)]
        operator = FractionalLaplacian(read_mesh(folder / name).refined(), 0.5, boundary=walls)
        assert behind(operator).discretization.pencil.size == 125 - nodes


@pytest.mark.parametrize(
    ("ending", "cause"),
    [("", "does not close with End"), ("TrianglesP3\n0\nEnd\n", "type trianglesp3")],
)
def test_an_incomplete_medit_mesh_is_refused(ending, cause, folder):
    meshio.write_points_cells(path := folder / "m.mesh", POINTS, [("triangle", CELLS)])
    path.write_text(path.read_text().replace("End", ending))
    with pytest.raises(InputError, match=cause):
        read_mesh(path)


def test_a_group_that_is_called_file(folder):
    write_gmsh(folder / "m.msh", POINTS, HALVES, [(2, 1, "handle"), (2, 2, "file")])
    expected = Dense(POINTS, CELLS, **MATERIALS).solve(0.4).max()
    for diffusion in ({"handle": 1, "file": 7}, {"all": 1, "file": "3 + 4"}):
        case = {
            "mesh": {"file": folder / "m.msh"},
            "equation": {"s": 0.4, "source": 1, "diffusion": diffusion},
        }
        assert solve_case(case).summary["state_max"] == pytest.approx(expected, rel=1e-8)


def test_info_shows_what_was_read(folder, capsys):
    entities = [("line", np.vstack([WALL, [2, 7]]), [5]), ("point", np.array([[3]]), [4]), *HALVES]
    write_gmsh(folder / "m.msh", 2 * POINTS, entities, [(2, 2, "steel"), (1, 5, "wall")])
    (folder / "t.csv").write_text("well,lat,lon,head\nA,1,2,3\nB,4,5,NA\n")
    assert main(["info", str(folder / "m.msh")]) == main(["info", str(folder / "t.csv")]) == 0
    printed = capsys.readouterr().out
    facts = ["25 nodes and 32 cells (triangle)", "y: 0 to 2", "2 'steel': 16 cells", "4: 1 nodes"]
    facts += ["5 'wall': 5 facets, 1 within the mesh", "2 rows", "'lat', coordinate y: 1 to 4"]
    facts += ["'head', values: 3 to 3, 1 missing"]
    assert not [fact for fact in facts if fact not in printed]
