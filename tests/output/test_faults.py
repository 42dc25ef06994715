"""Faults of the machine: full disks, missing locks, damaged files."""

import resource
import shutil
import subprocess
from contextlib import contextmanager

import basix.ufl
import dolfinx
import h5py
import meshio
import numpy as np
import pytest
import ufl
from support import (
    COMM,
    PAPER_CASE,
    ROOT,
    cli,
    domain_of,
    grid,
    jittered,
    on_rank_0,
    summary_of,
    warns,
)

import fracopt
from fracopt.base.front import behind
from fracopt.cli import main
from fracopt.mesh.search.pieces import piece_around
from fracopt.mesh.serial import MeshWithFields, SerialMesh

CASE = {
    "mesh": {"shape": "square", "n": 24},
    "equation": {"s": 0.5},
    "control": {"target": "x", "mu": 0.1},
    "solver": {"checkpoint_seconds": 0},
}


@contextmanager
def files_end_at(size):
    """Writing past that size fails, as it does on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.ranks
@pytest.mark.parametrize("size", [1000, 30_000, 70_000])
def test_a_disk_that_fills_gives_one_error_and_leaves_nothing(size, folder, capfd):
    result = fracopt.solve_case(CASE, folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    capfd.readouterr()
    with files_end_at(size), pytest.raises(OSError, match=r"Cannot write to .*too large"):
        fracopt.save_result(result, folder)
    COMM.barrier()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.ranks
def test_a_checkpoint_that_cannot_be_written_warns_once_and_the_solve_goes_on(folder):
    whole, room = fracopt.solve_case(CASE), resource.getrlimit(resource.RLIMIT_FSIZE)

    def free_the_disk(record):
        if record["iteration"] == 2:
            resource.setrlimit(resource.RLIMIT_FSIZE, room)

    with files_end_at(20_000), warns("No checkpoint was written") as said:
        result = fracopt.solve_case(CASE, folder, callback=free_the_disk)
    assert said is None or len(said) == 1
    assert result.objective == summary_of(folder)["objective"]
    # Two partitions of one mesh may differ, and with them the order of sums.
    assert result.objective == pytest.approx(whole.objective, rel=1e-11)


def test_the_command_says_so_in_one_line(folder, capsys):
    words = ["solve", str(PAPER_CASE), "--set", "mesh.n=24", "-o", str(folder / "out")]
    assert main([*words[:-1], str(folder / "with room")]) == 0
    with files_end_at(30_000):
        assert main([*words, "--set", "solver.checkpoint_seconds=99"]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    assert not list((folder / "out").iterdir())


NO_LOCKS = "#include <errno.h>\nint flock(int file, int kind) { errno = ENOLCK; return -1; }\n"


@pytest.mark.slow
def test_a_file_system_without_locks(folder):
    (folder / "shim.c").write_text(NO_LOCKS)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "shim.so", "shim.c"], cwd=folder, check=True)
    stored = ROOT / "tests/release/ebda39c/stored/result/solution.xdmf"
    changes = ["--set", f"mesh.file={stored}", "--set", "solver.checkpoint_seconds=0"]
    done = cli(
        "solve", PAPER_CASE, *changes, "-o", folder, env={"LD_PRELOAD": str(folder / "shim.so")}
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert fracopt.load_result(folder).summary["nodes"] == 25


def spoil(name, change):
    def apply(file):
        values = change(file[name][()])
        del file[name]
        file[name] = values

    return apply


DAMAGE = {
    "index too large": spoil("cells", lambda cells: cells + 10**6),
    "negative index": spoil("cells", lambda cells: cells - 3),
    "zeroed cells": spoil("cells", lambda cells: cells * (np.arange(len(cells)) < 9)[:, None]),
    "one cell many times": spoil("cells", lambda cells: cells[np.arange(len(cells)) // 4]),
    "no cells": spoil("cells", lambda cells: cells[:0]),
    "zeroed points": spoil("points", lambda points: 0 * points),
    "points not finite": spoil("points", lambda points: points + np.nan),
    "state not finite": spoil("node_fields/state", lambda values: values + np.nan),
    "huge control": spoil("cell_fields/control", lambda values: values + 1e300),
    "short state": spoil("node_fields/state", lambda values: values[:-1]),
    "no state": lambda file: file.pop("node_fields"),
    "unknown cells": lambda file: file.attrs.update(cell_type="blob"),
}


@pytest.mark.ranks
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_is_bad_input(damage, folder):
    def prepare():
        shutil.copyfile(
            ROOT / "tests/release/ebda39c/stored/interrupted/checkpoint.h5",
            folder / "checkpoint.h5",
        )
        with h5py.File(folder / "checkpoint.h5", "r+") as file:
            DAMAGE[damage](file)

    on_rank_0(prepare)
    with pytest.raises(fracopt.InputError, match=r"damaged|does not hold"):
        fracopt.solve_case(ROOT / "tests/release/ebda39c/stored/case.toml", restart=folder)


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_result_that_h5py_has_open(mode, folder):
    result = fracopt.solve_case(CASE, folder)
    with h5py.File(folder / "solution.h5", mode):
        assert fracopt.load_result(folder).state.x.array.max() == result.summary["state_max"]
        assert fracopt.read_mesh(folder / "solution.xdmf").mesh.topology.dim == 2


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("cell_type", "degree", "variant"),
    [
        ("triangle", 2, "unset"),
        ("triangle", 3, "equispaced"),
        ("quadrilateral", 3, "gll_warped"),
        ("tetrahedron", 3, "equispaced"),
        ("hexahedron", 2, "equispaced"),
    ],
)
@pytest.mark.slow
def test_curved_cells_are_stored_as_they_are(cell_type, degree, variant, folder):
    dimension = 2 if cell_type in ("triangle", "quadrilateral") else 3
    points, cells = jittered(6 - dimension, dimension, cell_type in ("quadrilateral", "hexahedron"))
    element = basix.ufl.element(
        "Lagrange", cell_type, degree, basix.LagrangeVariant[variant], shape=(dimension,)
    )
    shapes = basix.ufl.element("Lagrange", cell_type, 1).tabulate(0, element.basix_element.points)[
        0
    ]
    x, nodes = np.unique(
        (shapes @ points[cells]).reshape(-1, dimension).round(9), axis=0, return_inverse=True
    )
    x[:, 0] *= 1 + 1.2 * x[:, 1] * (1 - x[:, 1])
    mine = slice(None if COMM.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(
        COMM, cells=nodes.reshape(len(cells), -1)[mine], x=x[mine], e=ufl.Mesh(element)
    )

    def figures(state):
        operator = fracopt.FractionalLaplacian(state.function_space.mesh, 0.5)
        discretization = behind(operator).discretization
        volume = COMM.allreduce(discretization.lumped.sum())
        return volume, discretization.norm(state.x.array[: len(discretization.lumped)])

    state = fracopt.FractionalLaplacian(mesh, 0.5).solve(1)
    fracopt.save_result(state, folder)
    assert figures(fracopt.load_result(folder).state) == pytest.approx(figures(state), rel=1e-12)
    assert figures(state)[0] == pytest.approx(1.2, rel=1e-3)
    assert len(meshio.read(folder / "solution.xdmf").points) == len(x)


@pytest.mark.ranks
def test_dolfinx_reads_the_mesh_of_a_result(folder):
    fracopt.solve_case(CASE, folder)
    with dolfinx.io.XDMFFile(COMM, folder / "solution.xdmf", "r") as file:
        assert file.read_mesh().topology.index_map(2).size_global == 2 * 24**2


@pytest.mark.ranks
def test_each_rank_gets_only_the_piece_that_it_needs():
    points, cells = grid(400, 2)
    whole = MeshWithFields(
        SerialMesh("quadrilateral", 2 * points, cells), {"x": 2 * points[:, 0]}, {}
    )
    own_points, own_cells = grid(64, 2)
    own = behind(domain_of(own_points, own_cells)).cells
    piece = piece_around(own, whole if COMM.rank == 0 else None)
    np.testing.assert_array_equal(piece.node_fields["x"], piece.mesh.points[:, 0])
    x = own.points(own.owned, own.corners)[0]
    assert piece.mesh.points[:, 0].min() <= x.min() <= x.max() <= piece.mesh.points[:, 0].max()
    assert len(piece.mesh.cells) <= len(cells) * (1 if COMM.size == 1 else 0.3)
