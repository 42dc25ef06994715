"""A run replaces or removes only what an earlier run has written, and never one of its inputs."""

import shutil
from pathlib import Path

import h5py
import pytest
from support import COMM, ROOT, on_rank_0, shape

import fracopt
from fracopt import InputError, load_result, solve_case
from fracopt.output.manifest import MANIFEST
from fracopt.output.recognition import recognize_files

TABLE = "x,y,value\n0,0,1\n1,0,2\n0,1,3\n1,1,4\n"
STATE = {"mesh": {"shape": "square", "n": 3}, "equation": {"s": 1, "source": 1}}
TRANSIENT = STATE | {"time": {"end": 1, "steps": 2}}
CONTROL = STATE | {"control": {"target": "x", "mu": 1e-4}}
RELEASES = ROOT / "tests/release"
STORED = sorted({path.parent for path in RELEASES.glob("*/stored/*/*.h5")})


def write_files(directory, *names, text=TABLE):
    def write():
        for name in names:
            (directory / name).parent.mkdir(exist_ok=True)
            (directory / name).write_text(text)

    on_rank_0(write)


def read_files(directory):
    contents = {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}
    COMM.barrier()
    return contents


def assert_refused(directory, pattern, run):
    expected = read_files(directory)
    with pytest.raises(InputError, match=pattern):
        run()
    assert read_files(directory) == expected


def fail_if_called(record):
    pytest.fail("The solve has started.")


@pytest.mark.ranks
def test_unrelated_files_survive_every_kind_of_run(folder):
    names = ["sensors.csv", "probes.csv", "mu.png", "previous/summary.json"]
    write_files(folder, *names)
    for case in (TRANSIENT, TRANSIENT, STATE):
        solve_case(case, folder)
    assert not (folder / "series.h5").exists()
    assert not (folder / "previous-2").exists()
    write_files(folder, *(later_names := ["series.h5", "time.csv", "checkpoint.h5"]))
    solve_case(STATE, folder)
    fracopt.study(STATE, 1, folder)
    assert {(folder / name).read_text() for name in names + later_names} == {TABLE}


@pytest.mark.ranks
@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("summary.json", CONTROL),
        ("checkpoint.h5", CONTROL),
        ("adapt.png", CONTROL | {"adapt": {"tolerance": 0.1}}),
        ("series.h5", TRANSIENT),
        ("time.csv/notes", TRANSIENT),
    ],
)
def test_collision_is_refused_before_the_solve(name, case, folder):
    write_files(folder, name)
    pattern = f"{name.partition('/')[0]} .*Rename"
    assert_refused(folder, pattern, lambda: solve_case(case, folder, callback=fail_if_called))


@pytest.mark.slow
def test_other_entry_points_refuse_collisions(folder):
    write_files(folder, "solution.png", "study.csv", "wells.csv")
    operator, time = fracopt.FractionalLaplacian(shape("square", 3), 1), fracopt.Time(1, 2)
    fit = STATE | {"sensors": {"file": folder / "wells.csv"}, "fit": {"s": [0.1, 1]}}
    for name, run in [
        ("study.csv", lambda: fracopt.study(STATE, 1, folder)),
        ("solution.png", lambda: fracopt.save_result(operator.solve(1), folder)),
        ("solution.png", lambda: fracopt.fit_case(fit, folder, callback=fail_if_called)),
        ("solution.png", lambda: operator.evolve(1, time, folder=folder, callback=fail_if_called)),
    ]:
        assert_refused(folder, name, run)


def test_edited_results_are_not_replaced(folder):
    write_files(folder, "wells.csv")
    case = STATE | {"sensors": {"file": folder / "wells.csv"}}
    solve_case(case, folder)
    edited = (folder / "sensors.csv").read_bytes().replace(b"value", b"Value")
    (folder / "sensors.csv").write_bytes(edited)
    assert_refused(folder, "sensors.csv .changed since", lambda: solve_case(case, folder))
    solve_case(STATE, folder)
    assert (folder / "sensors.csv").read_bytes() == edited
    with h5py.File(folder / "solution.h5", "r+") as file:
        file["node_fields/state"][0] = 7
    assert_refused(folder, "solution.h5 .changed since", lambda: solve_case(STATE, folder))


def test_earlier_results_are_not_replaced_while_they_are_inputs(folder):
    write_files(folder, "wells.csv")
    solve_case(STATE | {"sensors": {"file": folder / "wells.csv"}}, folder)
    shutil.copy(folder / "solution.xdmf", folder / "copy.xdmf")
    (folder / "link.csv").symlink_to("sensors.csv")
    for name, tables in [
        ("sensors.csv", {"sensors": {"file": folder / "sensors.csv"}}),
        (
            "sensors.csv",
            {"equation": {"s": 1, "source": {"file": folder / "link.csv", "name": "model"}}},
        ),
        ("solution.h5", {"mesh": {"file": folder / "copy.xdmf"}}),
    ]:
        assert_refused(folder, f"reads .*{name}", lambda t=tables: solve_case(STATE | t, folder))
    assert fracopt.study(STATE | {"mesh": {"file": folder / "solution.xdmf"}}, 1, folder)


def test_file_created_during_the_solve_survives_and_so_does_the_result(folder):
    with pytest.raises(InputError, match=r"time\.csv.*files are in .*unsaved-"):
        solve_case(TRANSIENT, folder, callback=lambda record: write_files(folder, "time.csv"))
    assert (folder / "time.csv").read_text() == TABLE
    assert len(load_result(next(folder.glob("unsaved-*"))).series) == 3


def test_result_named_previous_is_not_used_as_backup(folder):
    expected = solve_case(STATE | {"mesh": {"shape": "square", "n": 2}}, folder / "previous")
    solve_case(STATE, folder)
    with pytest.raises(fracopt.ConvergenceError):
        solve_case(CONTROL | {"solver": {"max_iterations": 1, "optimizer": "spg"}}, folder)
    assert load_result(folder / "previous").summary["nodes"] == expected.summary["nodes"] == 9
    assert load_result(folder / "previous-2").summary["nodes"] == 16


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["replace", "rename"])
def test_directory_is_reusable_after_a_kill_at_any_file_operation(operation, folder, monkeypatch):
    original = getattr(Path, operation)
    for limit in range(100):
        remaining = iter(range(limit))

        def die_at_limit(*arguments, remaining=remaining, **options):
            if next(remaining, None) is None:
                raise SystemExit
            return original(*arguments, **options)

        solve_case(TRANSIENT, folder)
        with monkeypatch.context() as patch:
            patch.setattr(Path, operation, die_at_limit)
            try:
                solve_case(TRANSIENT, folder)
            except SystemExit:
                continue
        break
    assert 0 < limit < 99
    assert len(load_result(folder).series) == 3


def test_copied_directory_is_reusable(folder):
    solve_case(TRANSIENT, folder / "first")
    shutil.copytree(folder / "first", folder / "copy", copy_function=shutil.copyfile)
    assert solve_case(STATE, folder / "copy").converged
    assert not (folder / "copy/time.csv").exists()


@pytest.mark.parametrize("directory", STORED, ids=lambda path: path.name)
def test_released_files_are_recognized(directory):
    assert set(recognize_files(directory)) == {path.name for path in directory.iterdir()}


def test_edited_table_of_a_release_is_not_recognized(folder):
    shutil.copytree(
        RELEASES / "d9d87b3/stored/heat", folder, copy_function=shutil.copyfile, dirs_exist_ok=True
    )
    write_files(folder, "mu.png", "time.png")
    edited = (folder / "sensors.csv").read_bytes().replace(b"north", b"North")
    (folder / "sensors.csv").write_bytes(edited)
    solve_case(STATE, folder)
    remaining = {path.name for path in folder.glob("[!.]*") if path.stem != "solution"}
    assert remaining == {"summary.json", "sensors.csv", "mu.png", "time.png"}


@pytest.mark.slow
@pytest.mark.draws
def test_plots_and_studies_are_recognized_without_a_manifest(folder):
    write_files(folder, "wells.csv", text="x,y\n0.5,0.5\n")
    probes = {"probes": {"file": folder / "wells.csv"}}
    solve_case(TRANSIENT | probes, folder / "solve")
    fracopt.study(STATE | probes, 1, folder / "study")
    for command in ("solve", "study"):
        names = {path.name for path in (folder / command).iterdir()} - {MANIFEST}
        assert recognize_files(folder / command) == dict.fromkeys(names, command)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables",
    [
        {"time": {"end": 1, "steps": 2}, "control": {"target": 1, "mu": 1, "actuators": ["x"]}},
        {"control": {"mu": "auto"}},
        {"prior": {"range": 0.5, "sd": 1}},
    ],
    ids=["actuators", "mu", "prior"],
)
def test_every_output_file_is_checked_before_the_solve(tables, folder):
    text = "x,y,t,value\n0.4,0.4,0.5,1\n0.6,0.5,1,2\n0.5,0.7,1,3\n"
    text = text if "time" in tables else "x,y,value\n0.4,0.4,1\n0.6,0.5,2\n0.5,0.7,3\n"
    write_files(folder, "wells.csv", text=text)
    write_files(folder, "points.csv", text="x,y\n0.5,0.5\n")
    sensors = {"file": folder / "wells.csv", "sigma": 0.5, "radius": 0.1}
    case = STATE | tables | {"sensors": sensors, "probes": {"file": folder / "points.csv"}}
    solve_case(case, folder / "first")
    for path in (folder / "first").glob("[!.]*"):
        write_files(folder, f"{path.name}-collision/{path.name}")
        with pytest.raises(InputError, match=r"another output directory\.$"):
            solve_case(case, folder / f"{path.name}-collision")
