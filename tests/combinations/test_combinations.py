"""Every draw of combined features is right, or is refused with its reason.

For many draws: PYTHONPATH=tests python tests/combinations/test_combinations.py FIRST LAST
"""

import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from combinations.building import check_derivatives, check_matrix_power
from combinations.draws import Draw
from support import COMM, shape, values_at
from without_subgrid import disable_subgrid, without_subgrid  # noqa: F401

from fracopt import ConvergenceError, FracoptWarning, InputError, fit_case, solve_case
from fracopt.base.conflicts import CONFLICTS
from fracopt.mesh.flat import own_cells, own_points

pytestmark = pytest.mark.ranks
# Few draws are stationary and without a control, so some with derivatives are added.
SLOW = [*range(12, 50), 56, 115, 129, 143, 165, 170]
SEEDS = [*(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW), 60, *range(12)]


def whole(mesh):
    points, cells = (np.concatenate(COMM.allgather(own(mesh))) for own in (own_points, own_cells))
    return points[:, : mesh.geometry.dim], cells


def first_run(draw, folder):
    """Leave something to restart from: half the time, or a run that was cut short."""
    case = draw.tables(0.5 if draw.has("time") and not draw.has("control") else 1)
    if draw.has("adapt"):
        case["adapt"] = {"tolerance": 1e-6, "max_nodes": 40}
    else:
        case["solver"]["max_iterations"] = 1
    if draw.has("changed"):
        case["time"]["initial"] = 0.123
    with suppress(ConvergenceError):
        solve_case(case, folder)


def steps_of(draw, result):
    if not draw.has("time") or (draw.has("tolerance") and not draw.has("control")):
        return None
    return np.diff([entry["t"] for entry in result.summary["time_history"]])


def as_stated(draw):
    """Return the oracle on the case's built-in mesh, and its equal steps."""
    dense = draw.oracle(*whole(shape(draw.case["mesh"]["shape"], draw.case["mesh"]["n"]).mesh))
    steps = draw.case.get("time", {}).get("steps", 1)
    return dense, None if draw.has("tolerance") else np.full(steps, draw.end / steps)


def check_fit(draw, folder):
    """The readings are the oracle's, so the fit must come back to its s."""
    dense, lengths = as_stated(draw)
    draw.sensors[1] = draw.forward(dense, lengths)[1]
    case = draw.tables()
    case["equation"]["s"] = 0.9 * draw.s
    result = fit_case(case, folder)
    allowed = 3 * case.get("time", {}).get("tolerance", 1e-5) * np.abs(draw.sensors[1]).max()
    assert np.abs(result.sensors["residual"]).max() <= allowed
    fitted = result.summary["fit"]["s"]
    if fitted["standard_error"] is not None:  # a constant state says nothing of s
        assert abs(fitted["value"] - draw.s) <= 5 * allowed * fitted["standard_error"] + 1e-6
    check_probes(draw, result, dense)
    if draw.has("restart"):
        again = solve_case(case, restart=folder).summary
        assert again["state_l2"] == pytest.approx(result.summary["state_l2"], rel=1e-9)


def check_forward(draw, result, dense):
    state, readings = draw.forward(dense, steps_of(draw, result))
    allowed = 2 * draw.case.get("time", {}).get("tolerance", 1e-6)
    assert dense.norm(values_at(result.state, dense.points) - state) <= allowed * dense.norm(state)
    if draw.sensors:
        assert np.abs(result.sensors["model"] - readings).max() <= allowed * np.abs(readings).max()


def check_control(draw, result, dense):
    control, objective = draw.optimum(dense, steps_of(draw, result))
    assert result.objective == pytest.approx(objective, rel=2e-6)
    found, expected = values_at(result.control, dense.midpoints), np.atleast_2d(control)[-1]
    assert dense.volumes @ (found - expected) ** 2 <= 1e-8 * np.abs(control).max() ** 2 + 1e-24


def check_posterior(draw, result, dense):
    mu = result.summary["prior"]["mu"]
    exact = draw.conditioned(dense, mu)
    mean, covariance = exact.posterior()
    pairs = [(result.state, mean), (result.state_sd, covariance.diagonal() ** 0.5)]
    # Above degree 2 the oracle has other nodes, and a standard deviation is no polynomial.
    for found, expected in pairs[: 2 if draw.operator.get("degree", 1) <= 2 else 1]:
        assert dense.norm(values_at(found, dense.points) - expected) <= 1e-4 * dense.norm(expected)
    assert result.summary["log_likelihood"] == pytest.approx(exact.log_likelihood, 1e-5, 1e-3)
    if draw.has("fit"):
        others = (draw.conditioned(dense, other) for other in np.clip([mu / 2, 2 * mu], 1e-8, 1e3))
        assert max(each.log_likelihood for each in others) <= exact.log_likelihood + 1e-2


def check_probes(draw, result, dense):
    """Their last rows are those of the state at the end."""
    if draw.has("probes"):
        expected = dense.reader(draw.probes) @ values_at(result.state, dense.points)
        np.testing.assert_allclose(result.probes["model"][-3:], expected, 1e-9, 1e-12)


@patch("fracopt.control.forward.transient.needs_subdivision", lambda *_: False)
@patch("fracopt.control.dynamics.step_planner.needs_subdivision", lambda *_: False)
def outcome(draw, folder):
    """Return "right" or "refused", or else raise. Equal steps stay equal, as the oracle's do."""
    if draw.conflict:
        with pytest.raises(InputError) as refusal:
            (fit_case if draw.has("fit") else solve_case)(draw.tables())
        assert str(refusal.value) in CONFLICTS.values()
        return "refused"
    if draw.has("fit") and not draw.has("prior"):
        check_fit(draw, folder)
        return "right"
    if draw.has("state bound"):
        draw.bound_state(*as_stated(draw))
    if restart := (folder if draw.has("restart") else None):
        first_run(draw, folder)
    if draw.has("changed"):
        with pytest.raises(InputError, match=r"time\.initial changed"):
            solve_case(draw.tables(), restart=restart)
        return "refused"
    result = (
        fit_case(draw.tables()) if draw.has("fit") else solve_case(draw.tables(), restart=restart)
    )
    dense = draw.oracle(*whole(result.state.function_space.mesh))
    check = check_control if draw.has("control") else check_forward
    (check_posterior if draw.has("prior") else check)(draw, result, dense)
    check_probes(draw, result, dense)
    if draw.has("derivatives"):
        mesh = result.state.function_space.mesh
        check_derivatives(draw, mesh, *whole(mesh), dense)
    if draw.has("matrix power"):
        check_matrix_power(draw, dense)
    if draw.has("adapt"):
        assert result.summary["error_estimate"]["state"] <= draw.case["adapt"]["tolerance"]
    return "right"


@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
@pytest.mark.usefixtures("without_subgrid")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_draw(seed, folder):
    draw = Draw(seed, folder)
    is_refused = draw.conflict or draw.has("changed")
    assert outcome(draw, folder / "run") == ("refused" if is_refused else "right")


if __name__ == "__main__":
    import matplotlib.figure

    matplotlib.figure.Figure.savefig = lambda _, path: Path(path).touch()
    warnings.simplefilter("ignore", FracoptWarning)
    disable_subgrid(pytest.MonkeyPatch())
    outcomes, features = Counter(), Counter()
    for seed in range(*map(int, sys.argv[1:3])):
        with tempfile.TemporaryDirectory() as scratch:
            draw = Draw(seed, Path(scratch))
            features.update(draw.features)
            try:
                outcomes[outcome(draw, Path(scratch, "run"))] += 1
            except (Exception, pytest.fail.Exception) as error:
                outcomes["not converged" if isinstance(error, ConvergenceError) else "wrong"] += 1
                where = traceback.format_exception(error, limit=-1)[1:]
                print(seed, sorted(draw.features), *where, flush=True)
    print(dict(outcomes), dict(features))
