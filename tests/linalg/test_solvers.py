"""The shifted solvers, against dense eigendecompositions and sine transforms."""

import numpy as np
import pytest
from oracles import Dense, sine_transform_solve
from petsc4py import PETSc
from states import KINDS, MESHES, apply_to_grid_values, check
from support import COMM, MULTIGRIDS, domain_of, jittered, relative_error, shape, values_at

from fracopt import (
    ConvergenceError,
    FractionalLaplacian,
)
from fracopt.base.front import behind
from fracopt.linalg import preconditioners
from fracopt.linalg.paper import multishift

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("name", MESHES)
def test_every_cell_type_order_and_preconditioner(name, mass):
    oracle, domain = Dense(*MESHES[name], lumped=mass == "lumped"), domain_of(*MESHES[name])
    # On a distorted box the stiffness is rational, and the oracle's quadrature is not fracopt's.
    tolerance = 1e-6 if name in ("quadrilaterals", "hexahedra") else 1e-8
    for preconditioner in (*MULTIGRIDS, "cholesky"):
        operator = FractionalLaplacian(domain, 0.5, mass=mass, preconditioner=preconditioner)
        for operator.s in (0.01, 0.5, 0.99, 1, 2.3):
            check(operator, oracle, tolerance)
        assert operator.statistics["preconditioner"] == preconditioner
        assert operator.statistics["amg_setups"] <= 1


@pytest.mark.parametrize("preconditioner", MULTIGRIDS)
def test_a_reaction_that_leaves_nothing_to_coarsen(preconditioner):
    operator = FractionalLaplacian(
        domain_of(*MESHES["triangles"]), 0.5, reaction=1e9, preconditioner=preconditioner
    )
    check(operator, Dense(*MESHES["triangles"], reaction=lambda x: 1e9 + 0 * x[0]))


def test_strongly_graded_mesh():
    points, cells = jittered(18)
    points = points * (points**2).sum(axis=1, keepdims=True)
    for preconditioner in MULTIGRIDS:
        operator = FractionalLaplacian(domain_of(points, cells), 0.3, preconditioner=preconditioner)
        check(operator, Dense(points, cells))


@pytest.mark.parametrize("preconditioner", MULTIGRIDS)
@pytest.mark.parametrize(("name", "n", "dimension"), [("square", 128, 2), ("cube", 16, 3)])
def test_tolerance_holds_for_smooth_and_rough_loads(name, n, dimension, preconditioner):
    size = [n - 1] * dimension
    checkerboard = (-1.0) ** np.indices(size).sum(axis=0)
    loads = [np.ones(size), np.random.default_rng(0).standard_normal(size), checkerboard]
    operator = FractionalLaplacian(shape(name, n), 0.5, preconditioner=preconditioner)
    for operator.s in (0.05, 0.5, 0.95):
        for values in loads:
            expected = np.pad(sine_transform_solve(values, operator.s), 1)
            assert relative_error(apply_to_grid_values(operator, values), expected) <= 1e-8
    assert behind(operator).setup.solver._solver.iterations <= 9 * 45


@pytest.mark.parametrize("s", [0.01, 0.5, 0.99])
@pytest.mark.parametrize("mass", ["lumped", "consistent"])
def test_sinc_within_its_own_error(s, mass):
    mesh = MESHES["triangles"]
    operator = FractionalLaplacian(domain_of(*mesh), s, method="sinc", mass=mass)
    with np.errstate(over="raise", invalid="raise"):
        # The rule's error is about exp(−π²/4k) against a solution of size λ^(−s).
        check(operator, Dense(*mesh, lumped=mass == "lumped"), 4e-3 * 20**s)
    assert operator.statistics["shifts"]["preconditioned"] == operator.statistics["amg_setups"] == 0


@pytest.mark.parametrize("preconditioner", [*MULTIGRIDS, "cholesky"])
@pytest.mark.parametrize("basis_bytes", [0, 2**28])
def test_both_of_the_papers_algorithms_sum_the_rule(preconditioner, basis_bytes, monkeypatch):
    monkeypatch.setattr(multishift, "BASIS_BYTES", basis_bytes)
    n, values = 3000, np.random.default_rng(1).uniform(0, 1, 2999)
    operator = FractionalLaplacian(
        shape("interval", n), 0.5, method="sinc", preconditioner=preconditioner
    )
    found = apply_to_grid_values(operator, values)
    assert relative_error(found, np.pad(sine_transform_solve(values, 0.5), 1)) < 1e-7
    work = operator.statistics
    assert min(work["shifts"]["krylov"], work["shifts"]["preconditioned"]) > 100
    assert work["amg_setups"] <= 3
    apply_to_grid_values(operator, values)
    assert operator.statistics["amg_setups"] == work["amg_setups"]


@pytest.mark.parametrize("method", ["sinc", "rational"])
@pytest.mark.parametrize(
    "options",
    [{"ksp_max_it": 1, "pc_type": "jacobi"}, {"ksp_type": "preonly", "pc_type": "jacobi"}],
)
def test_a_failed_solve_raises_and_leaves_no_options(method, options):
    operator = FractionalLaplacian(
        shape("interval", 3000), 0.5, method=method, petsc_options=options
    )
    with pytest.raises(ConvergenceError, match="did not converge") as failure:
        operator.solve(1)
    assert failure.value.result.function_space == operator.function_space
    assert not [name for name in PETSc.Options().getAll() if name.startswith("fracopt")]


@pytest.mark.parametrize("small", [False, True])
def test_auto_turns_to_factors_only_when_they_pay(small, monkeypatch):
    monkeypatch.setattr(preconditioners, "SMALL_SIZE", 1000 if small else 900)
    operator = FractionalLaplacian(shape("square", 32), 0.5)
    first = operator.solve(1).x.array
    assert operator.statistics["preconditioner"] in MULTIGRIDS
    for _ in range(10):
        last = operator.solve(1).x.array
    assert (operator.statistics["preconditioner"] == "cholesky") == (COMM.size == 1 or small)
    assert relative_error(last, first) < 1e-8


def test_a_loop_over_meshes_frees_its_petsc_objects():
    held = []
    for _ in range(3):
        operator = FractionalLaplacian(shape("square", 20), 0.5)
        operator.solve(1)
        # A second handle on the same matrix.
        solver = PETSc.KSP().create(COMM)
        solver.setOperators(behind(operator).setup.solver._solver._hierarchy.levels[1].matrix)
        held.append(solver.getOperators()[0])
        solver.destroy()
    assert [matrix.getRefCount() > 1 for matrix in held[::2]] == [False, True]


def test_the_tightest_tolerance():
    operator = FractionalLaplacian(domain_of(*MESHES["triangles"]), 0.7, tolerance=1e-12)
    check(operator, Dense(*MESHES["triangles"]), 1e-12)


@pytest.mark.parametrize("kind", ["constant", "neumann"])
def test_sinc_with_a_small_step_and_a_general_operator(kind):
    (ours, theirs), mesh = KINDS[kind], MESHES["triangles"]
    operator = FractionalLaplacian(domain_of(*mesh), 1.4, method="sinc", sinc_step=0.11, **ours)
    check(operator, Dense(*mesh, **theirs), 1e-7)


@pytest.mark.parametrize("preconditioner", [*MULTIGRIDS, "cholesky"])
@pytest.mark.parametrize("diffusion", [1e-22, 1e22])
def test_the_units_of_the_coefficient_do_not_matter(diffusion, preconditioner):
    points, cells = MESHES["triangles"]
    settings = {"diffusion": diffusion, "preconditioner": preconditioner}
    state = FractionalLaplacian(domain_of(points, cells), 1.5, **settings).solve(1)
    expected = Dense(points, cells).solve(1.5)
    assert relative_error(diffusion**1.5 * values_at(state, points), expected) < 1e-8


def test_factors_that_the_ranks_share(monkeypatch):
    monkeypatch.setattr(preconditioners, "SMALL_SIZE", 0)
    operator = FractionalLaplacian(domain_of(*MESHES["triangles"]), 0.5, preconditioner="cholesky")
    check(operator, Dense(*MESHES["triangles"]))
