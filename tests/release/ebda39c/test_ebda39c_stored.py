"""A result and a checkpoint of the first release open, and restart."""

from pathlib import Path

import pytest

import fracopt

STORED = Path(__file__).parent / "stored"
FIELDS = ["state", "adjoint", "control", "control_postprocessed", "target", "active_set"]


def test_result_opens_whole():
    result = fracopt.load_result(STORED / "result")
    assert all(getattr(result, name) is not None for name in FIELDS)
    assert result.state.x.array.max() == result.summary["state_max"]


@pytest.mark.parametrize("name", ["result", "interrupted"])
def test_restart_saves_iterations(name):
    stored = fracopt.load_result(STORED / "result")
    restarted = fracopt.solve_case(STORED / "case.toml", restart=STORED / name)
    assert restarted.objective == pytest.approx(stored.objective, rel=1e-7)
    assert restarted.iterations < stored.iterations
