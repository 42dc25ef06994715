"""`scripts/install.sh` chooses a stack and rebuilds `.venv`. A mock conda tool installs nothing."""

import shutil
import subprocess

import pytest
from support import ROOT

INPUTS = ".python-version environment.yml pyproject.toml constraints.txt scripts/install.sh"
# Its arguments are: env create --quiet --prefix PREFIX --file FILE
MOCK_CONDA = """#!/bin/sh
echo "${0##*/}" >> builds.log
mkdir -p "$5/bin"
for name in python fracopt mpirun; do echo '#!/bin/sh' > "$5/bin/$name"; done
chmod +x "$5"/bin/*
exit "${MOCK_STATUS:-0}"
"""


@pytest.fixture
def checkout(tmp_path):
    for directory in ("scripts", "bin"):
        (tmp_path / directory).mkdir()
    for name in INPUTS.split():
        shutil.copyfile(ROOT / name, tmp_path / name)
    for name in ["sh", "cat", "chmod", "cksum", "dirname", "mkdir", "rm", "touch", "uname"]:
        (tmp_path / "bin" / name).symlink_to(shutil.which(name))
    return tmp_path


def add_conda_tool(checkout, name):
    (checkout / "bin" / name).write_text(MOCK_CONDA)
    (checkout / "bin" / name).chmod(0o755)


def run_install(checkout, **variables):
    environment = {"PATH": str(checkout / "bin"), "HOME": str(checkout)} | variables
    command = ["sh", checkout / "scripts/install.sh"]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def list_builds(checkout):
    return (checkout / "builds.log").read_text().split()


def test_missing_tools_are_named_before_anything_is_deleted(checkout):
    (checkout / ".venv").mkdir()
    process = run_install(checkout)
    assert process.returncode == 1
    assert "micromamba" in process.stderr
    assert (checkout / ".venv").exists()


@pytest.mark.parametrize("tool", ["micromamba", "mamba", "conda"])
def test_current_environment_is_built_once(tool, checkout):
    add_conda_tool(checkout, tool)
    assert [run_install(checkout).returncode for _ in range(2)] == [0, 0]
    assert list_builds(checkout) == [tool]


def test_rebuild_keeps_the_stack(checkout):
    add_conda_tool(checkout, "mamba")
    assert run_install(checkout).returncode == 0
    (checkout / "bin/mamba").unlink()
    (checkout / "constraints.txt").write_text("")
    assert "conda-forge stack needs" in run_install(checkout).stderr
    assert (checkout / ".venv/bin/fracopt").exists()


def test_failed_damaged_or_outdated_environment_is_rebuilt(checkout):
    add_conda_tool(checkout, "mamba")
    assert run_install(checkout, MOCK_STATUS="1").returncode == 1
    assert run_install(checkout).returncode == 0
    (checkout / ".venv/bin/mpirun").unlink()
    assert run_install(checkout).returncode == 0
    (checkout / ".venv/stale").touch()
    (checkout / "constraints.txt").write_text("")
    assert run_install(checkout).returncode == 0
    assert len(list_builds(checkout)) == 4
    assert not (checkout / ".venv/stale").exists()
