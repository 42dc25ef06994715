"""Fields from CSV files and from stored meshes."""

import meshio
import numpy as np
import pytest
from support import domain_of, grid, jittered, on_rank_0, shape

from fracopt import FracoptWarning, InputError, read_field, solve_case

ROWS = [(x, y, 1.5 + 2 * x - 3.25 * y) for x, y in jittered(4)[0].round(4).tolist()]
CLEAN = "x,y,value\n" + "".join(f"{x},{y},{value}\n" for x, y, value in ROWS)
PROBES = np.random.default_rng(0).uniform(0, 1, (3, 200))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN.encode(),
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("value", "Wärme (°C)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "letter case": CLEAN.upper().encode(),
    "semicolons": EUROPEAN.encode(),
    "separator line": f"sep=;\n{EUROPEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n").encode(),
    "title": f"Run 3, probe B\n2026,12\n\n{CLEAN}".encode(),
    "quoted": ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1]).encode(),
    "no header": CLEAN.split("\n", 1)[1].encode(),
    "numpy": ("# " + CLEAN.replace(",", "  ")).encode(),
    "reordered": (
        "Value,Y [m],X [m]\n" + "".join(f"{v},{y},{x}\n" for x, y, v in ROWS * 2)
    ).encode(),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_a_csv_file(name, folder):
    (folder / "data.csv").write_bytes(SPELLINGS[name])
    field = read_field(folder / "data.csv", shape("square", 4))
    np.testing.assert_allclose(field(PROBES), 1.5 + 2 * PROBES[0] - 3.25 * PROBES[1], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no row of numbers"),
        (CLEAN.replace(".", ","), "line 2 has 6 columns.*semicolons"),
        (EUROPEAN + "0;0;1.234\n", "one decimal mark"),
        ('x,y,value\n0,0,"1,234"\n1,0,5\n0,1,7\n', "thousands"),
        ("x;y;value\n0;0;1.234\n1;0;5\n0;1;7\n", "thousands"),
        (CLEAN + "#DIV/0!,0.5,1\n", "line 27 has '#DIV/0!'"),
        (CLEAN + "0.5,0.5,3 K\n", "line 27 has '3 K'"),
        ("x,y,value,date\n0,0,1,May\n0,0,2,June\n1,0,2,June\n", "column date has 2 times"),
        (CLEAN.replace("x,y", "east,north"), "header"),
        ("x,y,a,b\n0,0,1,2\n", "columns a, b"),
        ("x,value\n0,1\n1,2\n", "1 coordinate"),
        ("x,y\n0,1\n", "only coordinates"),
    ],
    ids=lambda text: text[-12:],
)
def test_ambiguous_files_are_refused(text, cause, folder):
    (folder / "data.csv").write_text(text)
    with pytest.raises(InputError, match=f"data.csv.*{cause}"):
        read_field(folder / "data.csv", shape("square", 2))


def test_points_that_do_not_cover_the_mesh(folder):
    (folder / "half.csv").write_text("x,y,a,b\n0,0,0,1\n0.5,0,0,2\n0,1,0,3\n0.5,1,0,4\n")
    with pytest.warns(FracoptWarning, match="50%"):
        field = read_field(folder / "half.csv", shape("square", 4), "B")
    assert field(np.array([[0.9], [0.9], [0]])) == 4
    control = {"target": {"file": folder / "half.csv", "name": "a"}, "mu": 1, "observe": "x < 0.5"}
    case = {"mesh": {"shape": "square", "n": 4}, "equation": {"s": 0.5}, "control": control}
    assert solve_case(case).objective == 0


@pytest.mark.ranks
def test_data_that_misses_the_mesh_is_refused(folder):
    points, cells = jittered(2)
    distant = np.c_[points + 5, points[:, 0]]
    mesh = distant * [1, 1, 0], [("triangle", cells)], {"k": points[:, 0]}
    on_rank_0(lambda: np.savetxt(folder / "a.csv", distant, delimiter=","))
    on_rank_0(lambda: meshio.write_points_cells(folder / "a.vtu", *mesh))
    for name in ("a.csv", "a.vtu"):
        with pytest.raises(InputError, match="does not cover the mesh at all"):
            read_field(folder / name, shape("square", 2))


@pytest.mark.parametrize("rows", [slice(None), np.arange(9**3) != 400], ids=["full", "with a hole"])
def test_grid_in_3d_gives_no_flat_simplices(rows, folder):
    """At a flat simplex, SciPy would search all simplices for each point."""
    points = grid(8, 3)[0][rows]
    np.savetxt(folder / "grid.csv", np.c_[points, points @ [1, 2, 3]], delimiter=",")
    x = np.hstack([PROBES, grid(3, 3)[0].T])
    field = read_field(folder / "grid.csv", domain_of(*grid(2, 3)))
    assert field._simplices is None or not np.isnan(field._simplices.transform).any()
    np.testing.assert_allclose(field(x), [1, 2, 3] @ x, atol=1e-12 if len(points) == 9**3 else 1e-5)


def test_points_on_a_tilted_plane(folder):
    points, cells = jittered(4)
    tilted = np.c_[points, points @ [0.3, 0.7]]
    np.savetxt(folder / "plane.csv", np.c_[tilted, 2 * points[:, 0]], delimiter=",")
    midpoints = tilted[cells].mean(axis=1).T
    field = read_field(folder / "plane.csv", domain_of(tilted, cells))
    np.testing.assert_allclose(field(midpoints), 2 * midpoints[0], atol=1e-12)


@pytest.mark.ranks
@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize(
    ("kind", "mesh"),
    [("triangle", jittered(6)), ("quad", jittered(6, 2, True)), ("tetra", jittered(4, 3))],
)
def test_fields_stored_on_another_mesh(kind, mesh, suffix, folder):
    (points, cells), path = mesh, folder / f"field{suffix}"
    dimension, side = points.shape[1], points[cells, 0].mean(axis=1) > 0.5
    blocks = [(kind, cells[:, [0, 1, 3, 2]] if kind == "quad" else cells)]
    data = {
        "point_data": {"ramp": points @ [2, -1, 3][:dimension]},
        "cell_data": {"side": [1.0 * side]},
    }
    on_rank_0(
        lambda: meshio.write_points_cells(
            path, np.pad(points, ((0, 0), (0, 3 - dimension))), blocks, **data
        )
    )
    domain, x = domain_of(*grid(3, dimension)), PROBES * (np.arange(3) < dimension)[:, None]
    np.testing.assert_allclose(read_field(path, domain, "ramp")(x), [2, -1, 3] @ x, atol=1e-12)
    np.testing.assert_array_equal(read_field(path, domain, "side")(x), x[0] > 0.5)
    with pytest.raises(InputError, match="Did you mean 'ramp'"):
        read_field(path, domain, "ramb")
    with pytest.raises(InputError, match="Choose one"):
        read_field(path, domain)


@pytest.mark.ranks
def test_a_result_serves_as_data_on_its_own_mesh(folder):
    mesh = {"shape": "disk", "n": 8}
    solve_case({"mesh": mesh, "equation": {"s": 0.5, "source": "x"}}, folder)
    stored = {"file": folder / "solution.xdmf", "name": "state"}
    case = {"mesh": mesh, "equation": {"s": 0.5, "source": "x"}, "exact": {"state": stored}}
    assert solve_case(case).summary["errors"]["state_l2"] < 1e-12
