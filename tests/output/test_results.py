"""Stored results: other readers, loading them back, and what a failure leaves behind."""

import json
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from matplotlib.image import imread
from support import COMM, domain_of, grid, jittered, summary_of, values_at

import fracopt
from fracopt.control.result import FIELD_NAMES
from fracopt.output import result_folder as results

CASE = {
    "mesh": {"shape": "square", "n": 6},
    "equation": {"s": 0.5},
    "control": {"target": "x/4", "mu": 0.01, "upper": 1},
}
POINTS, CELLS = jittered(4)
MESHES = {
    "line": jittered(8, 1),
    "triangle": (POINTS, CELLS),
    "surface": (np.c_[POINTS, POINTS[:, 0] ** 2], CELLS),
    "quad": jittered(4, 2, True),
    "tetra": jittered(3, 3),
    "hexahedron": grid(3, 3),
}
CONTROL_FIELDS = [name for name in FIELD_NAMES if name != "state_multiplier"]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*") if path.is_file()}


@pytest.mark.ranks
@pytest.mark.parametrize("name", MESHES)
@pytest.mark.draws
def test_meshio_and_load_result_read_what_was_solved(name, folder):
    points, cells = MESHES[name]
    operator = fracopt.FractionalLaplacian(domain_of(points, cells), 0.5)
    result = fracopt.ControlProblem(operator, "x - 0.3", 0.01, upper=1).solve()
    fracopt.save_result(result, folder)
    stored, loaded = meshio.read(folder / "solution.xdmf"), fracopt.load_result(folder)
    assert stored.cells[0].type == name.replace("surface", "triangle")
    nodes = stored.points[:, : points.shape[1]]
    for field in CONTROL_FIELDS:
        at_nodes = field in stored.point_data
        x = nodes if at_nodes else nodes[stored.cells[0].data].mean(axis=1)
        values = (stored.point_data[field] if at_nodes else stored.cell_data[field][0]).ravel()
        assert len(values) == len(points if at_nodes else cells)
        np.testing.assert_array_equal(values, values_at(getattr(result, field), x))
        np.testing.assert_array_equal(values, values_at(getattr(loaded, field), x))
    assert loaded.history == result.history
    assert imread(folder / "solution.png")[..., :3].std() > 0.02

    again = fracopt.FractionalLaplacian(loaded.state.function_space.mesh, 0.5)
    assert (
        fracopt.ControlProblem(again, "x - 0.3", 0.01, upper=1).solve(start=loaded).iterations <= 1
    )


@pytest.mark.ranks
@pytest.mark.slow
def test_a_failed_write_leaves_the_earlier_result(folder, monkeypatch):
    fracopt.solve_case(CASE, folder)
    before = contents(folder)

    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(results, "write_json", full_disk)
    with pytest.raises(OSError, match="No space"):
        fracopt.solve_case(CASE | {"equation": {"s": 0.2}}, folder)
    COMM.barrier()
    assert contents(folder) == before
    assert len(list(folder.iterdir())) == 5  # with the manifest


@pytest.mark.parametrize("moves", range(4))
def test_a_commit_that_was_cut_short_is_finished(moves, folder, monkeypatch):
    fracopt.solve_case(CASE, folder)
    replace, left = Path.replace, iter(range(moves))

    def dying(path, target):
        if next(left, None) is None:
            raise SystemExit
        return replace(path, target)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Path, "replace", dying)
        fracopt.solve_case(CASE | {"mesh": {"shape": "square", "n": 4}}, folder)
    assert not (folder / "summary.json").exists()
    loaded = fracopt.load_result(folder)
    assert loaded.summary["nodes"] == len(loaded.state.x.array) == 25


@pytest.mark.ranks
@pytest.mark.parametrize("scheme", ["p0", "variational"])
@pytest.mark.slow
def test_an_unconverged_run_is_marked_keeps_the_earlier_result_and_can_go_on(scheme, folder):
    case = CASE | {"control": CASE["control"] | {"discretization": scheme, "mu": 1e-4}}
    whole = fracopt.solve_case(case, folder)
    before = contents(folder)
    with pytest.raises(fracopt.ConvergenceError):
        fracopt.solve_case(case | {"solver": {"max_iterations": whole.iterations - 2}}, folder)
    assert summary_of(folder)["converged"] is False
    assert contents(folder / "previous") == before
    resumed = fracopt.solve_case(case, folder, restart=folder)
    assert resumed.iterations <= 3 < whole.iterations
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)
    assert not (folder / "checkpoint.h5").exists()
    finer = fracopt.solve_case(case | {"mesh": {"shape": "square", "n": 9}}, restart=folder)
    assert finer.converged


def test_a_later_format_is_refused(folder):
    fracopt.solve_case(CASE, folder)
    with h5py.File(folder / "solution.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(fracopt.InputError, match="format_version 99"):
        fracopt.solve_case(CASE, restart=folder)
    (folder / "summary.json").write_text(json.dumps(summary_of(folder) | {"format_version": 98}))
    with pytest.raises(fracopt.InputError, match="format_version 98"):
        fracopt.load_result(folder)
