"""Adapting with an anisotropic diffusion, against the continuous problem's solution."""

from functools import partial

import numpy as np
import pytest
from anisotropic import box_state, by_region, circling, layered, sheared, turning
from continuum import true_error
from support import domain_of, jittered, shape

import fracopt
from fracopt import ControlProblem, ConvergenceError, FractionalLaplacian

ranks, slow = pytest.mark.ranks, pytest.mark.slow


def operator_of(arguments):
    return FractionalLaplacian(arguments.pop("domain"), **arguments)


@pytest.mark.parametrize(
    ("problem", "tolerance"),
    [
        pytest.param(partial(layered, 0.1, 1e-4), 0.03, marks=slow, id="small s"),
        pytest.param(partial(sheared, 1.5, 1e-4), 0.02, marks=slow, id="sheared"),
        pytest.param(partial(by_region, 1e-4), 0.02, marks=slow, id="by region"),
        pytest.param(partial(circling, 0.5, 0.1), 0.05, marks=slow, id="circling"),
        pytest.param(partial(layered, 1, 1e-4, 3), 0.15, marks=slow, id="cube"),
        pytest.param(partial(turning, 1e-4), 0.03, id="turning"),
        pytest.param(partial(layered, 1, 1e-4, regular=True), 0.03, marks=ranks, id="square"),
    ],
)
@pytest.mark.slow
def test_the_tolerance_is_met(problem, tolerance):
    arguments, source, exact = problem()
    result = operator_of(arguments).adapt(source, tolerance, max_nodes=6000)
    error = true_error(result.state, exact, samples=5000)
    assert error < 1.25 * tolerance
    assert 0.7 < result.estimate_error()["state"] / error < 1.5


@slow
def test_a_control_problem():
    arguments, _, state = layered(0.75, 1e-4)
    mu, bounds = 0.01, (0.08, 0.17)

    def control(x):
        return np.clip(state(x), *bounds)

    data = {"source": lambda x: 1 - control(x), "lower": bounds[0], "upper": bounds[1]}
    problem = ControlProblem(operator_of(arguments), lambda x: state(x) + mu, mu, **data)
    result = problem.adapt(0.05)
    projected = true_error(result.adjoint, control, lambda p: np.clip(-p / mu, *bounds))
    error = max(projected, true_error(result.state, state))
    assert error < 1.25 * 0.05
    assert 0.5 < max(result.estimate_error().values()) / error < 2


@slow
@ranks
def test_a_restart_goes_on_in_the_metric(folder):
    equation = {"s": 0.75, "source": 1, "diffusion": [[1, 0], [0, 1e-4]]}
    case = {"mesh": {"shape": "square", "n": 8}, "equation": equation}
    with pytest.raises(ConvergenceError, match="max_nodes"):
        fracopt.solve_case(case | {"adapt": {"tolerance": 0.03, "max_nodes": 300}}, folder)
    result = fracopt.solve_case(case | {"adapt": {"tolerance": 0.03}}, folder, restart=folder)
    assert true_error(result.state, box_state([1, 1e-4], 0.75)) < 1.25 * 0.03


def test_an_isotropic_matrix_gives_the_scalars_meshes():
    nodes = []
    for stiff in (50, 50 * np.eye(2)):
        diffusion = {"all": 1, "x > 0.5": stiff}
        result = FractionalLaplacian(domain_of(*jittered(4)), 0.3, diffusion=diffusion).adapt(
            1, 0.1
        )
        nodes.append([entry["nodes"] for entry in result.summary["adapt_history"]])
    assert len(nodes[0]) > 1
    assert nodes[0] == nodes[1]


@ranks
def test_a_locked_mesh_is_not_passed_in_silence():
    """The state rises from 1 to 2, but both meshes are too stiff to let it.

    Only the tolerance 1 accepts the estimate, which is relative to the variation.
    """
    arguments = circling(1, 1e-6)[0] | {"boundary": fracopt.Dirichlet("all", 1)}
    with pytest.raises(ConvergenceError, match="times softer") as failure:
        operator_of(arguments).adapt(4e-6, tolerance=1, max_nodes=200)
    assert failure.value.result.summary["state_max"] < 1.1


def test_flat_cells_are_not_passed_in_silence():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    diffusion = turn @ np.diag([1, 1e-10]) @ turn.T
    with pytest.raises(ConvergenceError, match="angle above"):
        FractionalLaplacian(shape("square", 8), 1, diffusion=diffusion).adapt(1, 0.3)
