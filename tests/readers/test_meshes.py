"""Mesh files as people export them. Each is made here, and solved against a dense oracle."""

import dolfinx
import h5py
import meshio
import numpy as np
import pytest
from gmsh_writer import write_gmsh
from hypothesis import given, settings
from hypothesis import strategies as st
from plates import CELLS, POINTS, RIGHT, SPACE, WALL, WITH_GROUPS, check, check_groups
from scipy.spatial.transform import Rotation
from support import COMM, domain_of, grid, jittered, on_rank_0

from fracopt import FracoptWarning, FractionalLaplacian, InputError, Neumann, read_mesh, solve_case
from fracopt.readers.meshes.read import read_mesh_file

GMSH = [("2.2", False), ("2.2", True), ("4.1", False), ("4.1", True)]
ranks = pytest.mark.ranks


@ranks
@pytest.mark.parametrize(("version", "binary"), GMSH)
def test_gmsh_with_every_oddity(version, binary, folder):
    """Save all, two groups, a spare node, sparse tags, points and lines, and both orientations."""
    cells, path = CELLS.copy(), folder / "part.msh"
    cells[::2] = cells[::2, ::-1]
    entities = [
        ("point", np.array([[len(POINTS)]]), []),
        ("line", WALL, [5, 1]),
        ("line", WALL + 20, []),
        ("triangle", cells[~RIGHT], [1]),
        ("triangle", cells[RIGHT], [1, 2]),
    ]
    names = [(2, 2, "Stahl ö-2"), (1, 5, "wall"), (2, 1, "wall")]
    points, tags = np.vstack([POINTS, [9, 9]]), 1000 + 3 * np.random.default_rng(0).permutation(26)
    on_rank_0(lambda: write_gmsh(path, points, entities, names, version, binary, tags))
    check_groups(path)
    fine = check_groups(path, "stahl ö-2", "wall").refined().refined()

    by_groups = FractionalLaplacian(
        fine, 0.4, diffusion={"wall": 1, 2: 7}, boundary=Neumann("wall")
    )
    by_formulas = FractionalLaplacian(
        fine, 0.4, diffusion=WITH_GROUPS["diffusion"], boundary=Neumann("y < 1e-9")
    )
    np.testing.assert_allclose(by_groups.solve(1).x.array, by_formulas.solve(1).x.array, atol=1e-9)


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_gmsh_without_groups_from_windows(version, folder):
    path = folder / "part.MSH"
    write_gmsh(path, POINTS, [("triangle", CELLS, [])], version=version)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    check(path, POINTS, CELLS)


MESHIO = {
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.vtk": {"binary": False},
    "binary.vtk": {},
    "old.vtk": {"fmt_version": "4.2"},
    "inline.xdmf": {"data_format": "XML"},
    "heavy.xdmf": {},
}


def write_meshio(path):
    data = {"material": [np.full(4, 5), np.where(RIGHT, 2, 1)]}
    mesh = meshio.Mesh(SPACE, [("line", WALL), ("triangle", CELLS)], cell_data=data)
    getattr(meshio, path.suffix[1:]).write(path, mesh, **MESHIO[path.name])


@pytest.mark.parametrize("name", MESHIO)
def test_files_from_meshio(name, folder):
    write_meshio(folder / name)
    check_groups(folder / name)


@ranks
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_from_dolfinx_with_tags(encoding, folder):
    if encoding == "ASCII" and COMM.size > 1:
        pytest.skip("DOLFINx writes text on one rank only")
    mesh = domain_of(POINTS, CELLS).mesh
    mesh.name = "any name"
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.499)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[1] < 1e-9)
    mesh.topology.create_connectivity(1, 2)
    encoding = getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(COMM, folder / "m.xdmf", "w", encoding) as file:
        file.write_mesh(mesh)
        for dimension, entities, number in ((2, cells, 2), (1, facets, 5)):
            tags = dolfinx.mesh.meshtags(
                mesh, dimension, entities, np.full(len(entities), number, np.int32)
            )
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry, "/Xdmf/Domain/Grid/Geometry")
    COMM.barrier()
    check_groups(folder / "m.xdmf")


def test_xdmf_from_legacy_fenics(folder):
    with h5py.File(folder / "old.h5", "w") as file:
        file["Mesh/0/topology"], file["Mesh/0/geometry"] = CELLS.astype("u8"), POINTS
    step = f"""<Grid Name="mesh" GridType="Uniform">
        <Topology NumberOfElements="{len(CELLS)}" TopologyType="Triangle" NodesPerElement="3">
          <DataItem Dimensions="{len(CELLS)} 3" NumberType="UInt"
            Format="HDF">old.h5:/Mesh/0/topology</DataItem>
        </Topology>
        <Geometry GeometryType="XY">
          <DataItem Dimensions="25 2" Format="HDF">old.h5:/Mesh/0/geometry</DataItem>
        </Geometry></Grid>"""
    series = f'<Grid Name="T" GridType="Collection" CollectionType="Temporal">{step}{step}</Grid>'
    start = '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf Version="3.0"><Domain>'
    (folder / "old.xdmf").write_text(f"{start}{series}</Domain></Xdmf>")
    check(folder / "old.xdmf", POINTS, CELLS)
    (folder / "old.h5").unlink()
    with pytest.raises(InputError, match=r"old\.h5 is missing"):
        read_mesh(folder / "old.xdmf")


PLACEMENTS = {
    "xz plane": (SPACE[:, [0, 2, 1]], CELLS),
    "raised": (SPACE + np.array([0, 0, 3]), CELLS),
    "curved": (np.c_[POINTS, np.sin(2 * POINTS[:, 0]) * POINTS[:, 1]], CELLS),
    "millimetres": (1e3 * SPACE, CELLS),
    "micrometres": (1e-6 * SPACE, CELLS),
    "two parts": (
        np.vstack([SPACE, 0.1 * SPACE + np.array([3, 0, 0])]),
        np.vstack([CELLS, CELLS + 25]),
    ),
}


@ranks
@pytest.mark.parametrize("name", PLACEMENTS)
def test_placements(name, folder):
    points, cells = PLACEMENTS[name]
    on_rank_0(lambda: write_gmsh(folder / "m.msh", points, [("triangle", cells, [])]))
    check(folder / "m.msh", points, cells, 2)


@ranks
@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf"])
@pytest.mark.parametrize(
    ("kind", "mesh", "order"),
    [
        ("line", jittered(8, 1), [0, 1]),
        ("tetra", jittered(3, 3), [0, 1, 2, 3]),
        ("quad", grid(4, 2), [0, 1, 3, 2]),
        ("hexahedron", grid(3, 3), [0, 1, 3, 2, 4, 5, 7, 6]),
    ],
)
def test_cell_types(kind, mesh, order, suffix, folder):
    (points, cells), path = mesh, folder / f"m{suffix}"
    padded, blocks = np.pad(points, ((0, 0), (0, 3 - points.shape[1]))), [(kind, cells[:, order])]
    if suffix == ".msh":
        on_rank_0(lambda: write_gmsh(path, points, [(*blocks[0], [])]))
    else:
        on_rank_0(lambda: meshio.write_points_cells(path, padded, blocks))
    check(path, points, cells)


def test_second_order_cells_use_their_corners(folder):
    middles = (POINTS[CELLS] + POINTS[np.roll(CELLS, -1, axis=1)]).reshape(-1, 2) / 2 + 0.01
    cells = np.hstack([CELLS, len(POINTS) + np.arange(CELLS.size).reshape(-1, 3)])
    write_gmsh(folder / "m.msh", np.vstack([POINTS, middles]), [("triangle6", cells, [])])
    with pytest.warns(FracoptWarning, match="corners"):
        check(folder / "m.msh", POINTS, CELLS)


def test_quadrilaterals_among_triangles_are_split(folder):
    points, boxes = grid(4, 2)
    triangles = boxes[:, [[0, 1, 3], [0, 3, 2]]]
    entities = [
        ("quad", boxes[:5, [0, 1, 3, 2]], []),
        ("triangle", triangles[5:].reshape(-1, 3), []),
    ]
    write_gmsh(folder / "m.msh", points, entities)
    with pytest.warns(FracoptWarning, match="split"):
        check(folder / "m.msh", points, triangles.reshape(-1, 3))


def test_a_nonconvex_quadrilateral_is_split_along_its_inner_diagonal(folder):
    points = np.array([[0, 0], [1, 0.5], [2, 0], [1, 2]])
    entities = [("quad", np.array([[0, 1, 2, 3]]), []), ("triangle", np.array([[0, 2, 1]]), [])]
    write_gmsh(folder / "m.msh", points, entities)
    cells = read_mesh_file(folder / "m.msh").mesh.cells
    assert sorted(np.sort(cells).tolist()) == [[0, 1, 2], [0, 1, 3], [1, 2, 3]]


CUBE = grid(1, 3)[0]
REFUSED = {
    "mixed cells": (
        CUBE,
        [("tetra", np.array([[0, 1, 2, 4]]), []), ("wedge", np.array([[0, 1, 2, 4, 5, 6]]), [])],
    ),
    "degenerate.*repeated": (POINTS, [("triangle", np.vstack([CELLS, [0, 1, 1]]), [])]),
    "degenerate.*flat": (POINTS, [("triangle", np.vstack([CELLS, [0, 1, 2]]), [])]),
    "degenerate.*folded": (
        grid(1, 2)[0] * [[1], [1], [1], [2]],
        [("quad", np.array([[0, 1, 2, 3]]), [])],
    ),
    "more than two cells": (CUBE, [("triangle", np.array([[0, 1, 2], [0, 1, 4], [0, 1, 7]]), [])]),
    "no cells": (POINTS, [("point", np.array([[0]]), [1])]),
    "not finite": (POINTS * np.nan, [("triangle", CELLS, [])]),
    "no free node": (POINTS, [("triangle", CELLS[:1], [])]),
}


@ranks
@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause, folder):
    on_rank_0(lambda: write_gmsh(folder / "m.msh", *REFUSED[cause]))
    with pytest.raises(InputError, match=cause):
        FractionalLaplacian(read_mesh(folder / "m.msh"), 0.5)


@pytest.mark.parametrize("name", [*MESHIO, *GMSH], ids=str)
def test_a_truncated_file_never_gives_another_mesh(name, folder):
    path = folder / (name if name in MESHIO else "m.msh")
    if name in MESHIO:
        write_meshio(path)
    else:
        write_gmsh(path, POINTS, [("triangle", CELLS, [1])], (), *name)
    path_to_cut = path.with_suffix(".h5") if name == "heavy.xdmf" else path
    whole, refused = path_to_cut.read_bytes(), 0
    for length in range(0, len(whole), len(whole) // 150):
        path_to_cut.write_bytes(whole[:length])
        try:
            mesh = read_mesh_file(path).mesh
        except InputError as error:
            refused += "truncated" in str(error)
        else:
            np.testing.assert_allclose(mesh.points[mesh.cells], POINTS[CELLS], atol=1e-10)
    assert refused > 100


def test_scripts_are_never_run(folder):
    script = f'SystemCall "touch {folder}/ran";\n'
    (folder / "script.msh").write_text(script)
    with pytest.raises(InputError, match="never run"):
        read_mesh(folder / "script.msh")
    write_gmsh(folder / "m.msh", POINTS, [("triangle", CELLS, [])])
    (folder / "m.msh.opt").write_text(script)
    check(folder / "m.msh", POINTS, CELLS)
    assert not (folder / "ran").exists()


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([2, 3]), st.floats(-6, 4), st.floats(0.05, 1.5))
@pytest.mark.slow
def test_results_survive_renumbering_rotating_and_scaling(
    tmp_path_factory, seed, dimension, exponent, s
):
    random, c = np.random.default_rng(seed), 10.0**exponent
    points, cells = jittered(6 - dimension, dimension, seed=seed)
    padded = np.pad(points, ((0, 0), (0, 3 - dimension)))
    order = random.permutation(len(points))
    moved = c * (Rotation.from_rotvec(random.normal(size=3)).apply(padded) + random.normal(size=3))
    shuffled = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)

    def solve(points, cells, c):
        path = tmp_path_factory.mktemp("mesh") / "m.msh"
        write_gmsh(path, points, [("triangle" if dimension == 2 else "tetra", cells, [])])
        control = {"target": c ** (2 * s), "mu": 0.05 * c ** (4 * s), "upper": 0.9}
        return solve_case(
            {"mesh": {"file": path}, "equation": {"s": s}, "control": control}
        ).summary

    plain, changed = solve(padded, cells, 1.0), solve(moved[order], shuffled, c)
    assert changed["objective"] == pytest.approx(
        c ** (4 * s + dimension) * plain["objective"], rel=1e-7, abs=0
    )
    assert changed["state_max"] == pytest.approx(c ** (2 * s) * plain["state_max"], rel=1e-5, abs=0)
