"""Amplitudes of given shapes, against dense optima."""

import numpy as np
import pandas as pd
import pytest
from control.general import DENSE, END, SHAPES, STEPS, on_steps, posed, unknowns_of
from support import COMM, on_rank_0, relative_error, shape, values_at

import fracopt
from fracopt import ConvergenceError, InputError

pytestmark = pytest.mark.ranks
SPOTS = [f"exp(-20*((x - {x})^2 + (y - {y})^2))" for x in (0.3, 0.7) for y in (0.25, 0.5, 0.8)]


def heaters(n=8, **control):
    table = {
        "target": "0.3*sin(pi*x)*sin(pi*y)*(1 + x)",
        "mu": 1e-4,
        "lower": 0,
        "actuators": SPOTS,
    }
    return {"mesh": {"shape": "square", "n": n}, "equation": {"s": 0.5}, "control": table | control}


@pytest.mark.parametrize("optimizer", ["auto", "bqnls", "newton"])
@pytest.mark.parametrize(
    ("order", "nonlinear"), [(None, False), (0.6, False), (None, True), (1, True)]
)
@pytest.mark.slow
def test_against_the_dense_optimum(order, nonlinear, optimizer):
    bounds = {"lower": [0, -np.inf, -1], "upper": [6, 9, 9]}
    problem, program = posed(3e-3, order, nonlinear, True, 0.01, optimizer=optimizer, **bounds)
    result = problem.solve()
    expected = program.optimum(*(np.tile(each, STEPS if order else 1) for each in bounds.values()))[
        0
    ]
    assert relative_error(unknowns_of(result), expected) < 5e-6
    assert result.objective == pytest.approx(program.objective(expected), rel=1e-7)
    rows, samples = expected.reshape(-1, 3), np.array([*map(DENSE.sample, SHAPES)])
    means = rows @ np.array([*map(DENSE.means, SHAPES)])
    assert relative_error(on_steps(result, "control", DENSE.midpoints), means) < 5e-6
    squares = (np.tensordot(rows, samples, 1) ** 2 * DENSE.weights).sum(axis=(1, 2))
    assert result.summary["control_l2"] ** 2 == pytest.approx(
        program.equation.lengths @ squares, rel=1e-5
    )


def test_the_adjoint_is_the_whole_one():
    problem, program = posed(1e-2, actuators=True)
    result, (matrix, pull, _) = problem.solve(), program.misfit
    expected = program.equation.solver @ (matrix @ program.state(result.amplitudes) - pull)
    assert relative_error(values_at(result.adjoint, DENSE.points), expected) < 1e-7


def test_bounds_that_follow_the_time():
    result = posed(1e-3, 1, actuators=True, lower=0, upper=["t", "t/2", 0])[0].solve()
    middles = END / STEPS * (np.arange(STEPS) + 0.5)
    np.testing.assert_allclose(result.amplitudes, np.outer(middles, [1, 0.5, 0]), 1e-7)


@pytest.mark.parametrize("mu", [1e-2, 1e-7])
def test_each_costs_one_application_and_the_adjoint_another(mu):
    assert fracopt.solve_case(heaters(mu=mu)).summary["operator_applications"] == len(SPOTS) + 1


def test_sparsity_picks_a_few():
    counts = [
        np.count_nonzero(fracopt.solve_case(heaters(sparsity=each)).amplitudes)
        for each in (0, 0.004, 1)
    ]
    assert 6 == counts[0] > counts[1] > counts[2] == 0


@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_the_units_of_the_shapes_do_not_matter(scale):
    """One of them is given twice, and each copy then takes half."""
    usual = fracopt.solve_case(heaters(actuators=[*SPOTS, SPOTS[0]])).amplitudes
    shapes = [f"{scale}*{each}" for each in (*SPOTS, SPOTS[0])]
    scaled = fracopt.solve_case(heaters(actuators=shapes, mu=1e-4 * scale**2)).amplitudes
    assert relative_error(scale * scaled, usual) < 3e-6
    assert usual[0] == pytest.approx(usual[-1], rel=1e-5)


@pytest.mark.slow
def test_the_estimate_and_adapting_concern_the_amplitudes():
    exact = fracopt.solve_case(heaters(24) | {"solver": {"degree": 3}}).amplitudes
    result = fracopt.solve_case(heaters() | {"adapt": {"tolerance": 5e-3}})
    error = relative_error(result.amplitudes, exact)
    assert error < 7e-3
    assert 0.5 < result.summary["error_estimate"]["control"] / error < 2


def test_a_study():
    assert fracopt.study(heaters(), levels=3)[1]["control_l2_rate"] == pytest.approx(2, abs=0.4)


@pytest.mark.draws
@pytest.mark.parametrize("time", [{}, {"time": {"end": 1, "steps": 4}}])
@pytest.mark.slow
def test_files_and_restarts(time, folder):
    with pytest.raises(ConvergenceError):
        fracopt.solve_case(heaters(4) | time | {"solver": {"max_iterations": 1}}, folder)
    result = fracopt.solve_case(heaters(4) | time, folder, restart=folder)
    table = pd.read_csv(folder / "amplitudes.csv")
    np.testing.assert_allclose(np.squeeze(table.iloc[:, 1:].to_numpy()), result.amplitudes)
    assert not time or [*table["t"]] == [0.25, 0.5, 0.75, 1]
    assert (folder / "amplitudes.png").stat().st_size > 5000
    np.testing.assert_array_equal(fracopt.load_result(folder).amplitudes, result.amplitudes)
    assert fracopt.solve_case(heaters(4) | time, restart=folder).iterations <= 1


def test_only_an_earlier_results_amplitudes_are_removed(folder):
    plain = {key: table for key, table in heaters(4).items() if key != "control"}
    fracopt.solve_case(heaters(4), folder)
    fracopt.solve_case(plain, folder)
    assert not (folder / "amplitudes.csv").exists()
    COMM.barrier()
    on_rank_0(lambda: (folder / "amplitudes.csv").write_text("mine"))
    fracopt.solve_case(plain, folder)
    assert (folder / "amplitudes.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("control", "message"),
    [
        ({"actuators": []}, "is empty"),
        ({"actuators": [0, "0*x"]}, "Every actuator is 0"),
        ({"actuators": ["t"]}, "'t' is unknown"),
        ({"upper": [1, 2]}, "2 entries, and there are 6"),
        ({"upper": "1 + x"}, "cannot vary in space"),
        ({"upper": [1, 1, -1, 1, 1, 1]}, "for actuator 3"),
        ({"actuators": None, "upper": [1]}, "needs actuators"),
    ],
)
def test_refusals(control, message):
    with pytest.raises(InputError, match=message):
        fracopt.solve_case(heaters(4, **control))


def test_bounds_may_be_an_array():
    operator = fracopt.FractionalLaplacian(shape("interval", 8), 0.5)
    problem = fracopt.ControlProblem(
        operator, 9, 1e-3, actuators=["x", "1 - x"], upper=np.array([1, 2])
    )
    assert list(problem.solve().amplitudes) == [1, 2]
