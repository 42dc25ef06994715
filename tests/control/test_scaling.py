"""Badly scaled and ill-conditioned control problems: what is called converged is right."""

from contextlib import nullcontext

import numpy as np
import pytest
import random_problems
from exact_qp import exact_optimum
from oracles import Dense
from support import WAVE, domain_of, jittered, relative_error, shape, values_at, warns

from fracopt import ControlProblem, ConvergenceError, Dirichlet, FractionalLaplacian, Neumann

pytestmark = pytest.mark.ranks
POINTS, CELLS = MESH = jittered(6)
OPTIMIZERS = ["auto", "bqnls", "blmvm"]


def signal(x):
    return 6 * x[0] * (1 - x[0]) - 1.5 * x[1]


def check(result, oracle, s, mu, lower=-np.inf, length=1.0, size=1.0):
    found = values_at(result.control, length * oracle.midpoints) / size
    zero, everywhere = np.zeros((2, len(POINTS))), np.ones(len(CELLS), bool)
    settings = {"level": 0, "lifting": zero, "upper": np.inf, "sparsity": 0, "seen": everywhere}
    control, objective = exact_optimum(oracle, s, signal, mu, lower=lower, start=found, **settings)
    assert result.summary["control_error_bound"] <= 1e-6 * result.summary["control_l2"]
    assert relative_error(found, control) < 2e-6
    assert result.objective == pytest.approx((length * size) ** 2 * objective, rel=1e-7)


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("size", [0.01, 0.1])
@pytest.mark.slow
def test_an_offset_changes_neither_the_answer_nor_the_work(size, optimizer):
    def solve(level):
        operator = FractionalLaplacian(domain_of(*MESH), 0.75, boundary=Dirichlet("all", level))
        return ControlProblem(
            operator, lambda x: level + size * signal(x), 1e-4, lower=0, optimizer=optimizer
        ).solve()

    plain, raised = solve(0), solve(1e5)
    check(raised, Dense(*MESH), 0.75, 1e-4, lower=0, size=size)
    assert raised.summary["operator_applications"] <= 1.5 * plain.summary["operator_applications"]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("lower", [-np.inf, 0])
@pytest.mark.slow
def test_insulated_walls_with_a_small_reaction(lower, optimizer):
    operator = FractionalLaplacian(domain_of(*MESH), 0.9, reaction=1e-6, boundary=Neumann("all"))
    problem = ControlProblem(operator, signal, 1e-3, lower=lower, optimizer=optimizer)
    with nullcontext() if optimizer == "auto" else warns("Newton's method took over"):
        result = problem.solve()
    oracle = Dense(*MESH, reaction=lambda x: 1e-6 + 0 * x[0], dirichlet=None).sharpened()
    check(result, oracle, 0.9, 1e-3, lower)
    assert result.iterations <= 15


@pytest.mark.parametrize("optimizer", ["auto", "bqnls"])
@pytest.mark.parametrize(("length", "diffusion"), [(1, 1e-6), (1000, 1)])
@pytest.mark.filterwarnings("ignore:The optimiser bqnls gave up")
@pytest.mark.slow
def test_a_small_diffusion_in_any_units(length, diffusion, optimizer):
    operator = FractionalLaplacian(domain_of(length * POINTS, CELLS), 0.75, diffusion=diffusion)
    problem = ControlProblem(
        operator, lambda x: signal(x / length), 1e-3, lower=0, optimizer=optimizer
    )
    result = problem.solve()
    check(result, Dense(*MESH, diffusion=lambda x: 1e-6 + 0 * x[0]), 0.75, 1e-3, 0, length)
    assert optimizer != "auto" or result.summary["operator_applications"] <= 1000


@pytest.mark.parametrize("kind", ["insulated", "tiny mu"])
@pytest.mark.slow
def test_a_variational_control_in_the_same_straits(kind):
    """Without bounds it is a nodal function, and solves a linear system."""
    insulated = {"reaction": 1e-6, "boundary": Neumann("all")} if kind == "insulated" else {}
    theirs = {"reaction": lambda x: 1e-6 + 0 * x[0], "dirichlet": None} if insulated else {}
    oracle, mu = Dense(*MESH, lumped=False, **theirs).sharpened(), 1e-3 if insulated else 1e-12
    operator = FractionalLaplacian(domain_of(*MESH), 0.9, mass="consistent", **insulated)
    result = ControlProblem(operator, signal, mu, discretization="variational").solve()
    gains = oracle.eigenvalues**-0.9
    expected = oracle.modes @ (gains / (gains**2 + mu) * (oracle.load(signal) @ oracle.modes))
    assert relative_error(values_at(result.control, POINTS), expected) < 2e-6


@pytest.mark.parametrize("optimizer", ["bqnls", "blmvm", "newton"])
def test_a_sweep_to_a_target_of_zero(optimizer):
    problem = ControlProblem(
        FractionalLaplacian(shape("square", 8), 0.5), WAVE, 0.01, optimizer=optimizer
    )
    problem.solve()
    problem.target = 0
    result = problem.solve()
    assert (result.iterations, result.summary["control_l2"]) == (0, 0)


def test_a_loose_operator_is_tightened_for_the_goal():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5, tolerance=1e-3)
    check(ControlProblem(operator, signal, 0.01).solve(), Dense(*MESH), 0.5, 0.01)


def test_error_bound_covers_the_rounding_of_a_large_offset():
    def solve(offset):
        operator = FractionalLaplacian(domain_of(*MESH), 0.5, boundary=Dirichlet("all", offset))
        return ControlProblem(operator, lambda x: offset + (1 + lost) + 0 * x[0], 0.01).solve()

    # In IEEE arithmetic the target loses exactly this part, and the control is linear in it.
    lost = 0.49 * np.spacing(1e11)
    with warns("Rounding limits"):
        result = solve(1e11)
    error = relative_error(result.control.x.array, solve(0).control.x.array)
    relative_bound = result.summary["control_error_bound"] / result.summary["control_l2"]
    assert lost / 2 < error < relative_bound < 1e-3
    with pytest.raises(ConvergenceError, match="Rounding limits"):
        solve(3e13)


def test_the_papers_rule_says_when_it_has_stopped_far_away():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5)
    with warns("depends on the units"):
        ControlProblem(operator, "1e-6*x", 0.1, stopping="paper").solve()


def test_a_run_that_is_cut_short_returns_its_best_iterate():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5)
    with pytest.raises(ConvergenceError) as failure:
        ControlProblem(operator, signal, 1e-5, max_iterations=1).solve()
    first, last = (record["objective"] for record in failure.value.result.history)
    assert failure.value.result.objective == first < last


@pytest.mark.parametrize("seed", range(2000, 2016))
@pytest.mark.slow
def test_random_problems(seed):
    trial = random_problems.run(seed)
    assert not trial.wrong, trial
    assert trial.converged, trial
