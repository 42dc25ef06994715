"""The results that this release stored open whole, and its checkpoints restart.

The release wrote `stored/` from `cases/`; the plots were left out. SIGUSR1 ended the runs in
`*_stopped` at their fifth callback, except `adapted_stopped`, which reached `max_nodes = 150`.
`stored.json` has the moments of each field as that release loaded it.
"""

import csv
import json
import shutil
import tomllib
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import fracopt

RELEASE = Path(__file__).parent
MOMENTS = json.loads((RELEASE / "stored.json").read_text())
COMM = MPI.COMM_WORLD

pytestmark = [pytest.mark.ranks, pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")]


@pytest.fixture
def copy_stored(folder, monkeypatch):
    """Change to the cases' directory, and return a function that copies a stored run."""
    monkeypatch.chdir(RELEASE / "cases")

    def copy(name):
        if COMM.rank == 0:
            (folder / name).mkdir()
            for path in (RELEASE / "stored" / name).iterdir():
                shutil.copyfile(path, folder / name / path.name)
        COMM.barrier()
        return folder / name

    return copy


def load_case(name):
    case = tomllib.loads((RELEASE / "cases" / f"{name}.toml").read_text())
    if name == "lifted_flux":  # upgrade step
        case["boundary"][0]["lifting"] = True
    return case


def load_summary(name):
    return json.loads((RELEASE / "stored" / name / "summary.json").read_text())


def compute_moments(result, path):
    """Return sums that tie a field's values to their points, in any order of the nodes."""
    match path.split("."):
        case ["series", index, name]:
            function = result.series[int(index)][name]
        case _:
            function = getattr(result, path)
    space = function.function_space
    owned_count = space.dofmap.index_map.size_local
    (x, y, z), values = space.tabulate_dof_coordinates()[:owned_count].T, function.x.array
    values = values[:owned_count]
    terms = values * np.exp(x + 0.37 * y + 0.21 * z), values**2 * (2 + np.sin(5 * x + 3 * y))
    return [COMM.allreduce(float(term.sum())) for term in terms]


def assert_moments(result, expected, **tolerances):
    for path, moments in expected.items():
        assert compute_moments(result, path) == pytest.approx(moments, **tolerances), path


@pytest.mark.parametrize("name", MOMENTS)
def test_result_opens_whole(name, copy_stored):
    result = fracopt.load_result(copy_stored(name))
    assert_moments(result, MOMENTS[name], rel=1e-10, abs=1e-12)
    for key, value in load_summary(name).items():
        assert key == "format_version" or result.summary[key] == value


def test_tables_and_amplitudes_open(copy_stored):
    directory = copy_stored("kriging")
    result = fracopt.load_result(directory)
    for name, columns in (("probes", ["model", "sd"]), ("sensors", ["value", "left_out"])):
        with (directory / f"{name}.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        for column in columns:
            expected = [float(row[column]) for row in rows]
            assert list(getattr(result, name)[column]) == pytest.approx(expected, rel=1e-8)
    amplitudes = fracopt.load_result(copy_stored("actuators")).amplitudes
    assert amplitudes[-1] == pytest.approx([0.38325501, 0.55702748], rel=1e-7)


@pytest.mark.parametrize("name", ["lifted_flux", "flux", "fisher", "chosen_steps"])
def test_stopped_evolution_continues_in_place(name, copy_stored):
    directory, entries = copy_stored(f"{name}_stopped"), []
    result = fracopt.solve_case(
        load_case(name), directory, restart=directory, callback=entries.append
    )
    assert entries[0]["step"] in (4, 5, 6)
    assert_moments(result, MOMENTS[name], rel=3e-6, abs=1e-8)
    assert_moments(fracopt.load_result(directory), MOMENTS[name], rel=3e-6, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["actuators", "state_bounds"])
def test_stopped_control_continues_in_place(name, copy_stored):
    directory, case = copy_stored(f"{name}_stopped"), load_case(name)
    result = fracopt.solve_case(case, directory, restart=directory)
    assert result.objective == pytest.approx(load_summary(name)["objective"], rel=1e-5)
    assert result.history[0]["objective"] < 0.9 * fracopt.solve_case(case).history[0]["objective"]


@pytest.mark.slow
def test_stopped_adaptive_run_continues_on_its_mesh(copy_stored):
    directory = copy_stored("adapted_stopped")
    summary = fracopt.solve_case(load_case("adapted"), directory, restart=directory).summary
    assert summary["adapt_history"][0]["nodes"] == load_summary("adapted_stopped")["nodes"]
    assert summary["error_estimate"]["state"] <= 5e-3


def test_restart_takes_the_fitted_values(copy_stored):
    summary = fracopt.solve_case(load_case("kriging"), restart=copy_stored("kriging")).summary
    assert summary["fitted"] == {"sd": load_summary("kriging")["fit"]["sd"]["value"]}


@pytest.mark.parametrize("name", ["curved", "tetrahedra", "periodic"])
def test_result_directory_is_solved_into_again(name, copy_stored):
    directory = copy_stored(name)
    summary = fracopt.solve_case(load_case(name), directory).summary
    assert summary["state_l2"] == pytest.approx(load_summary(name)["state_l2"], rel=1e-6)
