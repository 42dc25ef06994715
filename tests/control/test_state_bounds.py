"""Bounds on the state, against dense optima and an obstacle problem's closed form."""

import numpy as np
import pytest
from control.general import DENSE, on_steps, posed, unknowns_of
from support import relative_error, shape, values_at, warns

import fracopt
from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Time,
)

pytestmark = pytest.mark.ranks


def capped(n, **control):
    table = {"target": "0.3*sin(pi*x)*sin(pi*y)*(1 + x)", "mu": 1e-3, "state_upper": 0.25}
    return {"mesh": {"shape": "square", "n": n}, "equation": {"s": 0.5}, "control": table | control}


@pytest.mark.parametrize("actuators", [False, True])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("order", [None, 0.6, 1])
@pytest.mark.slow
def test_against_the_dense_optimum(order, nonlinear, actuators):
    obstacle = "y*(1 - y)*x*(1 - x)*5" + " - 9*(t < 0.7/3)" * bool(order)
    bounds = {"lower": -8, "upper": 8, "state_lower": obstacle, "state_upper": 0.5}
    problem, program = posed(1e-3, order, nonlinear, actuators, 1e-3, **bounds)
    result, (x, y) = problem.solve(), DENSE.points.T
    expected, multipliers = program.optimum(-8, 8, y * (1 - y) * x * (1 - x) * 5, 0.5)
    assert relative_error(unknowns_of(result), expected) < 2e-5
    assert result.objective == pytest.approx(program.objective(expected), rel=2e-6)
    assert result.summary["state_violation"] <= 1e-6 * 0.5
    densities = multipliers / np.outer(program.equation.lengths, DENSE.used_mass.diagonal())
    assert relative_error(on_steps(result, "state_multiplier", DENSE.points), densities) < 1e-3


@pytest.mark.parametrize(
    ("degree", "discretization"), [(1, "p0"), (1, "variational"), (2, "variational")]
)
@pytest.mark.slow
def test_the_least_control_that_lifts_the_state_over_an_obstacle(degree, discretization):
    """For s = 1/2 its square is ∫u′², so the state follows the obstacle's tangents."""
    operator = FractionalLaplacian(shape("interval", 128), 0.5, degree=degree)
    result = ControlProblem(
        operator, mu=1, state_lower="3/16 - (x - 0.5)^2", discretization=discretization
    ).solve()
    assert result.objective == pytest.approx(1 / 16 + 1 / 48, rel=2e-3)
    x = np.array([[0.125], [0.375], [0.5]])
    np.testing.assert_allclose(values_at(result.state, x), [1 / 16, 11 / 64, 3 / 16], 2e-3)


def test_bounds_that_do_not_act_change_nothing():
    free, bounded = (fracopt.solve_case(capped(8, state_upper=each)) for each in (None, 9))
    assert bounded.objective == pytest.approx(free.objective, rel=1e-8)
    assert bounded.summary["state_violation"] == 0 and not bounded.state_multiplier.x.array.any()


def test_at_a_jump_the_tighter_side_holds():
    result = fracopt.solve_case(capped(8, state_upper={"all": 1e30, "x < 0.5": 0.1}))
    middle, beside = values_at(result.state, np.array([[0.5, 0.5], [0.75, 0.5]]))
    assert middle == pytest.approx(0.1, abs=1e-6) and beside > 0.2


@pytest.mark.slow
def test_other_units_and_an_offset():
    usual = fracopt.solve_case(capped(8)).summary
    case = capped(8, target="300 + 30*sin(pi*x)*sin(pi*y)*(1 + x)", state_upper=325, mu=1e-9)
    case["equation"]["diffusion"], case["boundary"] = 1e6, [{"where": "all", "value": 300}]
    found = fracopt.solve_case(case).summary
    assert found["control_l2"] == pytest.approx(1e5 * usual["control_l2"], rel=1e-5)
    assert found["state_violation"] <= 25e-6


@pytest.mark.slow
def test_iterations_hardly_grow_with_the_mesh():
    coarse, fine = (fracopt.solve_case(capped(n)).iterations for n in (16, 48))
    assert fine <= 2 * coarse


@pytest.mark.slow
def test_adapting_and_the_stored_multiplier(folder):
    finer, coarse = (capped(n, discretization="variational") for n in (48, 6))
    exact = fracopt.solve_case(finer).summary
    result = fracopt.solve_case(coarse | {"adapt": {"tolerance": 0.1}}, folder)
    for name, estimate in result.summary["error_estimate"].items():
        assert estimate <= 0.1
        assert result.summary[f"{name}_l2"] == pytest.approx(exact[f"{name}_l2"], rel=estimate)
    stored = fracopt.load_result(folder).state_multiplier
    assert stored.function_space.mesh.comm.allreduce(stored.x.array.sum()) > 0


@pytest.mark.parametrize(
    "control",
    [
        {"lower": 2},
        {
            "lower": 0,
            "upper": 1,
            "state_lower": "where(hypot(x - 0.5, y - 0.5) < 0.1, 0.24, -1)",
            "region": "x < 0.25",
        },
        {"actuators": ["sin(2*pi*x)"], "state_lower": "0.2*sin(pi*x)*sin(pi*y)"},
    ],
)
@pytest.mark.parametrize("time", [{}, {"time": {"end": 2, "steps": 3}}])
def test_bounds_that_cannot_be_met_are_infeasible(control, time):
    if time and "state_lower" in control:
        control = control | {"state_lower": f"{control['state_lower']} - 9*(t < 2/3)"}
    with pytest.raises(ConvergenceError, match="are infeasible") as failure:
        fracopt.solve_case(capped(8, **control) | time)
    assert not failure.value.result.converged
    assert failure.value.result.summary["state_violation"] > 0.01


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        (
            {"state_upper": "0.5 + x"},
            r"at \(0, 0, 0\), the Dirichlet value passes state_upper by 0.5",
        ),
        (
            {"state_lower": "8*x*(1 - x)", "state_upper": 1.5},
            "state_lower exceeds state_upper by 0.5",
        ),
    ],
)
def test_what_no_control_can_mend_is_refused_at_once(bounds, cause):
    operator = FractionalLaplacian(shape("interval", 4), 0.5, boundary=Dirichlet("all", 1))
    with pytest.raises(InputError, match=f"infeasible.*{cause}"):
        ControlProblem(operator, 0, 1, **bounds)


def test_initial_value_beyond_the_bounds_is_refused():
    operator = FractionalLaplacian(shape("interval", 8), 0.5)
    with pytest.raises(InputError, match=r"time\.initial passes state_upper by 0\.9"):
        ControlProblem(operator, 0, 1, state_upper=0.1, time=Time(0.1, 2, "sin(pi*x)"))


@pytest.mark.parametrize(
    "bound",
    [
        "where(0.45 < t < 0.45 + 1e-6, 1, -1e30)",
        pytest.param(lambda x, t: (0.45 < t < 0.47) + 0 * x[0], marks=pytest.mark.slow),
    ],
)
def test_bound_between_step_ends_is_enforced(bound):
    """The cheapest control is constant until the state is 1 at t = 0.45."""
    operator = FractionalLaplacian(
        shape("interval", 2), 0.5, boundary=Neumann("all"), transient=True
    )
    result = ControlProblem(operator, mu=1, state_lower=bound, time=Time(1, 1)).solve()
    assert result.objective == pytest.approx(0.5 / 0.45, rel=1e-4)


def test_bound_between_nodes_is_enforced():
    operator = FractionalLaplacian(shape("interval", 4), 1)
    result = ControlProblem(operator, mu=1, state_lower="abs(x - 0.337) < 1e-4").solve()
    assert values_at(result.state, np.array([[0.25], [0.5]])).min() == pytest.approx(1, abs=1e-5)


def test_offset_hides_no_violation():
    wall = Dirichlet("all", 101325)
    operator = FractionalLaplacian(shape("interval", 8), 0.5, boundary=wall)
    with pytest.raises(InputError, match="Dirichlet value passes state_upper"):
        ControlProblem(operator, mu=1, state_upper=101325 - 1e-5)
    with pytest.raises(ConvergenceError, match="infeasible"):
        ControlProblem(operator, mu=1, lower=1e-3, state_upper=101325 + 3.3e-4).solve()


def test_a_weak_actuator_is_not_taken_for_an_infeasible_one():
    operator = FractionalLaplacian(shape("interval", 20), 1, diffusion=1e-2, reaction=1)
    response = values_at(operator.solve("x < 0.1"), np.array([[0.9]]))[0]
    bound = {"all": -1e30, "0.85 < x < 0.9": 1}
    result = ControlProblem(operator, mu=1e-3, state_lower=bound, actuators=["x < 0.1"]).solve()
    assert result.amplitudes == pytest.approx([1 / response], rel=1e-5) and response < 1e-4


@pytest.mark.slow
def test_a_state_that_lies_flat_on_its_bound():
    operator = FractionalLaplacian(shape("interval", 10), 0.6)
    result = ControlProblem(operator, mu=1e-3, source=-1, state_lower=0, actuators=[1]).solve()
    assert result.amplitudes == pytest.approx([1], rel=1e-6)
    with warns("leave no control"):
        result = ControlProblem(operator, 1, 1e-3, state_upper=0).solve()
    assert result.objective == pytest.approx(0.5) and result.summary["control_l2"] < 1e-6
