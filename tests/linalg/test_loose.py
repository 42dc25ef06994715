"""Applications that need few digits, and the optimisers that use them."""

import numpy as np
import pytest
from support import MULTIGRIDS, WAVE, domain_of, jittered, relative_error, shape

from fracopt import ControlProblem, ConvergenceError, FractionalLaplacian
from fracopt.base.front import behind
from fracopt.linalg.inverse import FractionalInverse

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("preconditioner", [*MULTIGRIDS, "cholesky"])
@pytest.mark.parametrize("s", [0.1, 0.6, 1.4])
def test_a_loose_application_keeps_its_promise(s, preconditioner):
    operator = FractionalLaplacian(domain_of(*jittered(40)), s, preconditioner=preconditioner)
    inverse = behind(operator).inverse
    norm = inverse.pencil.norm
    load = inverse.pencil.lumped * np.random.default_rng(0).normal(
        0.1, 1, len(inverse.pencil.lumped)
    )
    exact, shifts = inverse.apply(load), dict(inverse.setup.usage.shifts)
    for error in (1e-2, 1e-5):
        assert norm(inverse.apply(load, error * norm(exact)) - exact) <= error * norm(exact)
        assert (
            1e-4 * error < norm(inverse.loosened(error).apply(load) - exact) / norm(exact) <= error
        )
    assert norm(inverse.apply(load) - exact) <= 1e-8 * norm(exact)
    assert inverse.setup.usage.shifts["total"] == shifts["total"]


@pytest.mark.parametrize("preconditioner", MULTIGRIDS)
def test_the_fused_cycles_agree_with_petsc_s_and_need_fewer_iterations(preconditioner):
    domain, found = domain_of(*jittered(70)), []
    for options in ({}, {"ksp_max_it": 200}):
        operator = FractionalLaplacian(
            domain, 0.3, preconditioner=preconditioner, petsc_options=options
        )
        found.append(
            (operator.solve("1 + x").x.array, behind(operator).setup.solver._solver.iterations)
        )
    assert relative_error(found[0][0], found[1][0]) < 2e-8
    assert found[0][1] < found[1][1]


@pytest.mark.parametrize("s", [0.05, 0.5])
def test_rough_iterations_end_at_the_exact_optimum(s, monkeypatch):
    monkeypatch.setattr("fracopt.linalg.preconditioners.SMALL_SIZE", 0)
    operator = FractionalLaplacian(shape("square", 48), s, preconditioner=MULTIGRIDS[-1])
    results, work = [], []
    for optimizer in ("auto", "bqnls"):
        problem = ControlProblem(operator, WAVE, 0.1, lower=-0.8, upper=0.8, optimizer=optimizer)
        with monkeypatch.context() as patch:
            calls, apply = [], FractionalInverse.apply
            patch.setattr(
                FractionalInverse,
                "apply",
                lambda i, *a, c=calls, f=apply: c.append(i.looseness) or f(i, *a),
            )
            results.append(problem.solve())
        work.append(calls.count(0))
    rough, plain = results
    assert 2 * work[0] <= work[1]
    assert rough.summary["control_error_bound"] <= 1e-6 * rough.summary["control_l2"]
    assert relative_error(rough.control.x.array, plain.control.x.array) < 2e-6
    assert relative_error(rough.state.x.array, operator.solve(rough.control).x.array) < 2e-8

    with pytest.raises(ConvergenceError, match="max_iterations = 2") as stopped:
        ControlProblem(
            operator, WAVE, 0.1, lower=-0.8, upper=0.8, max_iterations=2, optimizer="spg"
        ).solve()
    assert stopped.value.result.iterations == 2
