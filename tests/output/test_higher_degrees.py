"""Results of a higher degree, in files: shown, read back, used as data, and restarted from."""

import meshio
import numpy as np
import pytest
from support import COMM, domain_of, evaluated, jittered, shape

from fracopt import (
    ControlProblem,
    ConvergenceError,
    FractionalLaplacian,
    InputError,
    Time,
    load_result,
    read_field,
    save_result,
    solve_case,
)

pytestmark = pytest.mark.ranks


def some_points(dimension):
    return np.random.default_rng(0).uniform(0, 1, (30, dimension))


@pytest.mark.parametrize(
    ("dimension", "boxes", "degree"),
    [
        (1, False, 2),
        (1, False, 4),
        (2, True, 2),
        (2, True, 3),
        (3, False, 2),
        (3, False, 3),
        (3, True, 2),
        (3, True, 3),
        (2, False, 2),
        (2, False, 5),
    ],
)
def test_a_result_is_stored_whole(dimension, boxes, degree, folder):
    domain = domain_of(*jittered(2 if dimension == 3 else 4, dimension, boxes))
    operator = FractionalLaplacian(domain, 0.5, degree=degree)
    result, x = ControlProblem(operator, "x", 0.01, upper=2).solve(), some_points(dimension)
    save_result(result, folder)
    loaded = load_result(folder)
    assert loaded.state.ufl_element().degree == degree
    for name in ("state", "control"):
        expected = evaluated(getattr(result, name), x)
        np.testing.assert_allclose(evaluated(getattr(loaded, name), x), expected, atol=1e-9)
        field = read_field(folder / "solution.xdmf", domain, name)
        np.testing.assert_allclose(
            field(np.pad(x.T, ((0, 3 - dimension), (0, 0)))), expected, atol=1e-7
        )


@pytest.mark.parametrize(
    ("dimension", "boxes", "degree"),
    [(2, True, 4), (3, True, 2), (3, False, 4), (2, False, 2), (2, False, 3)],
)
def test_paraview_shows_every_node(dimension, boxes, degree, folder):
    operator = FractionalLaplacian(domain_of(*jittered(2, dimension, boxes)), 0.5, degree=degree)
    save_result(state := operator.solve(1), folder)
    shown = meshio.read(folder / "solution.xdmf")
    assert len(np.unique(shown.cells[0].data)) == (2 * degree + 1) ** dimension
    np.testing.assert_allclose(
        shown.point_data["state"].ravel(), evaluated(state, shown.points[:, :dimension]), atol=1e-8
    )
    if not boxes:
        corners = shown.points[shown.cells[0].data[:, : dimension + 1], :dimension]
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
        assert volumes.sum() == pytest.approx(np.prod(range(1, dimension + 1)))


def test_a_curved_result_keeps_its_shape(folder):
    case = {
        "mesh": {"shape": "disk", "n": 4},
        "equation": {"s": 1, "source": 4},
        "solver": {"degree": 4},
    }
    solve_case(case, folder)
    state = load_result(folder).state
    x = state.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(state.x.array, 1 - (x**2).sum(axis=1), atol=1e-4)
    assert COMM.allreduce(np.isclose((x**2).sum(axis=1), 1, 1e-9).sum()) >= 4 * 12


def test_a_control_in_time_has_a_series(folder):
    operator = FractionalLaplacian(shape("square", 3), 0.5, degree=3)
    result, x = ControlProblem(operator, "x*t", 0.01, time=Time(1, 3)).solve(), some_points(2)
    save_result(result, folder)
    frame = load_result(folder).series[2]
    for name in ("state", "control"):
        np.testing.assert_allclose(
            evaluated(frame[name], x), evaluated(result.series[2][name], x), atol=1e-12
        )
    field = read_field(folder / "solution.xdmf", operator.mesh, "state")
    np.testing.assert_allclose(
        field(np.vstack([x.T, 0 * x[:, 0]]), 2 / 3), evaluated(frame["state"], x), atol=1e-9
    )


@pytest.mark.slow
def test_a_run_in_time_restarts_only_at_its_degree(folder):
    def case(end, degree):
        return {
            "mesh": {"shape": "disk", "n": 4},
            "equation": {"s": 0.5, "source": "1 + x"},
            "time": {"end": end, "steps": 2 * end, "order": 0.6},
            "solver": {"degree": degree},
        }

    solve_case(case(1, 3), folder)
    with pytest.raises(InputError, match="another mesh or degree"):
        solve_case(case(2, 2), restart=folder)
    expected = solve_case(case(2, 3)).state.x.array
    np.testing.assert_allclose(
        solve_case(case(2, 3), restart=folder).state.x.array, expected, atol=1e-7
    )


def control_case(degree, **more):
    return {
        "mesh": {"shape": "square", "n": 4},
        "equation": {"s": 0.5},
        "control": {
            "target": "sin(pi*x)*y*(1 - y)",
            "mu": 1e-3,
            "upper": 1,
            "discretization": "variational",
        },
        "solver": {"degree": degree},
    } | more


def test_a_control_restarts_at_any_degree(folder):
    first = solve_case(control_case(3), folder)
    assert solve_case(control_case(3), restart=folder).iterations < first.iterations / 2
    for degree in (1, 4):
        again = solve_case(control_case(degree), restart=folder)
        assert again.objective == pytest.approx(solve_case(control_case(degree)).objective, 1e-7)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.slow
def test_adapting_goes_on_from_its_checkpoint(degree, folder):
    with pytest.raises(ConvergenceError, match="max_nodes"):
        solve_case(control_case(3, adapt={"tolerance": 1e-7, "max_nodes": 400}), folder)
    cells = load_result(folder).summary["cells"]
    summary = solve_case(control_case(degree, adapt={"tolerance": 2e-3}), restart=folder).summary
    assert summary["degree"] == degree
    assert summary["cells"] >= cells > 32
