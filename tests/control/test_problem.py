"""Control problems, against a dense solve of the same quadratic programme."""

from functools import cache

import numpy as np
import pytest
from controls import BOX, FEATURES, check, gradient_of, target
from oracles import Dense
from support import (
    COMM,
    MULTIGRIDS,
    WAVE,
    domain_of,
    grid,
    jittered,
    relative_error,
    shape,
    values_at,
)

from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Robin,
)
from fracopt.base.front import behind

pytestmark = pytest.mark.ranks
MESH = jittered(6)


@cache
def dense_optimum(feature):
    return Dense(*MESH).optimum(0.4, target, 0.01, **FEATURES[feature])


@pytest.mark.parametrize("optimizer", ["blmvm", "bqnls", "spg", "newton"])
@pytest.mark.parametrize("feature", FEATURES)
def test_features(feature, optimizer):
    operator = FractionalLaplacian(domain_of(*MESH), 0.4)
    result = ControlProblem(
        operator, target, 0.01, optimizer=optimizer, **FEATURES[feature]
    ).solve()
    check(result, Dense(*MESH), *dense_optimum(feature), feature in ("sparse", "together"))
    assert result.summary["optimizer"] == optimizer


@pytest.mark.parametrize(
    "mesh",
    [MESH, grid(5, 2), jittered(2, 3), jittered(20, 1)],
    ids=["triangles", "boxes", "3D", "1D"],
)
@pytest.mark.slow
def test_features_with_a_general_operator(mesh):
    def wanted(x):
        return 8 * x[0] * (1 - x[0])

    def left(x):
        return x[0] < 1e-9

    oracle = Dense(
        *mesh, None, lambda x: 1 + x[0], lambda x: x[0], left, lambda x: 2 + 0 * x[0], False
    )
    settings = {
        "lower": -1,
        "upper": lambda x: 3 + x[0],
        "sparsity": 0.02,
        "observe": lambda x: x[0] < 0.5,
    }
    boundary = [Robin("all", 2), Dirichlet(left, 0.3)]
    operator = FractionalLaplacian(
        domain_of(*mesh), 1.2, diffusion="1 + x", reaction="x", boundary=boundary, mass="consistent"
    )
    expected = oracle.optimum(1.2, wanted, 1e-3, lifting=oracle.lifting(lambda x: 0.3), **settings)
    check(ControlProblem(operator, wanted, 1e-3, **settings).solve(), oracle, *expected)


@pytest.mark.parametrize("s", [0.05, 0.5, 0.9])
@pytest.mark.parametrize("preconditioner", ["cholesky", MULTIGRIDS[-1]])
def test_small_mu(s, preconditioner):
    oracle, operator = (
        Dense(*MESH),
        FractionalLaplacian(domain_of(*MESH), s, preconditioner=preconditioner),
    )
    result = ControlProblem(operator, target, 1e-5, **BOX).solve()
    assert result.objective == pytest.approx(oracle.optimum(s, target, 1e-5, **BOX)[1], rel=1e-7)
    assert result.iterations <= 35


@pytest.mark.parametrize(("optimizer", "applications"), [("bqnls", 24), ("newton", 36)])
@pytest.mark.slow
def test_work_does_not_grow_with_the_mesh(optimizer, applications):
    for n in (32, 128):
        operator = FractionalLaplacian(shape("square", n), 0.25, preconditioner=MULTIGRIDS[-1])
        result = ControlProblem(operator, WAVE, 0.1, optimizer=optimizer, **BOX).solve()
        assert result.summary["operator_applications"] <= applications


def test_taylor_remainder_is_quadratic():
    problem = ControlProblem(FractionalLaplacian(domain_of(*MESH), 0.4), target, 0.1, source=1)
    reduced = behind(problem).reduced()
    space = reduced.space
    z, direction = np.random.default_rng(COMM.rank).standard_normal((2, len(space.sampling.cells)))
    base = reduced.evaluate(space.control(z))
    slope = space.sampling.integral(gradient_of(reduced, base) * direction)
    remainders = [
        reduced.evaluate(space.control(z + step * direction)).objective
        - base.objective
        - step * slope
        for step in (0.04, 0.02, 0.01)
    ]
    np.testing.assert_allclose(np.diff(np.log2(remainders)), -2, atol=1e-3)


def test_projection_formula_and_figures_at_the_optimum():
    (points, cells), oracle = MESH, Dense(*MESH)
    result = ControlProblem(FractionalLaplacian(domain_of(*MESH), 0.4), target, 0.05, **BOX).solve()
    control, adjoint = (
        values_at(result.control, oracle.midpoints),
        values_at(result.adjoint, points),
    )
    misfit = oracle.mass @ values_at(result.state, points) - oracle.load(target)
    assert relative_error(adjoint, oracle.inverse(0.4) @ misfit) < 2e-8
    np.testing.assert_allclose(
        control, np.clip(-adjoint[cells].mean(axis=1) / 0.05, -0.8, 0.8), atol=1e-5
    )
    np.testing.assert_allclose(
        values_at(result.control_postprocessed, points),
        np.clip(-adjoint / 0.05, -0.8, 0.8),
        atol=1e-12,
    )
    np.testing.assert_array_equal(
        values_at(result.active_set, oracle.midpoints), np.trunc(control / 0.8)
    )
    assert result.summary["active_fraction"] == pytest.approx(
        oracle.volumes @ (np.abs(control) == 0.8)
    )
    assert [record["iteration"] for record in result.history] == list(range(result.iterations + 1))


@pytest.mark.parametrize("sparsity", [0, 0.05])
def test_variational_optimum_satisfies_its_optimality_system(sparsity):
    (points, cells), oracle = MESH, Dense(*MESH)
    operator = FractionalLaplacian(domain_of(*MESH), 0.4)
    settings = {"sparsity": sparsity, "lower": "-0.5 - x/2", "upper": 0.8, "region": "x < 0.5"}
    result = ControlProblem(
        operator, target, 0.02, discretization="variational", **settings
    ).solve()
    state, adjoint = values_at(result.state, points), values_at(result.adjoint, points)

    # Integrate the projection formula by brute force.
    i, j = (each.ravel() for each in np.meshgrid(*[np.arange(150)] * 2))
    inner = [np.c_[i + t, j + t][i + j + 3 * t <= 150.5] / 150 for t in (1 / 3, 2 / 3)]
    basis = np.c_[1 - np.vstack(inner).sum(axis=1), np.vstack(inner)]
    x, linear = points[cells, 0] @ basis.T, -adjoint[cells] @ basis.T / 0.02
    shrunk = np.sign(linear) * np.maximum(np.abs(linear) - sparsity / 0.02, 0)
    z = np.clip(shrunk, -0.5 - x / 2, 0.8) * (x < 0.5)
    load = np.bincount(cells.ravel(), (oracle.volumes[:, None] * z @ basis / len(basis)).ravel())
    assert relative_error(state, oracle.inverse(0.4) @ load) < 1e-4
    assert result.summary["control_l2"] ** 2 == pytest.approx(
        oracle.volumes @ (z**2).mean(axis=1), rel=2e-4
    )
    # Every piecewise constant control within its bounds' means costs more.
    assert result.objective < ControlProblem(operator, target, 0.02, **settings).solve().objective


def test_the_papers_stack_and_stopping_rule():
    domain = shape("square", 32)
    fast = ControlProblem(FractionalLaplacian(domain, 0.25), WAVE, 0.1, **BOX).solve()
    operator = FractionalLaplacian(domain, 0.25, method="sinc")
    paper = ControlProblem(operator, WAVE, 0.1, optimizer="blmvm", stopping="paper", **BOX).solve()
    assert paper.objective == pytest.approx(fast.objective, rel=1e-3)
    assert paper.history[-1]["optimality"] <= 2e-5 < paper.history[-2]["optimality"]


def test_sweeps_reuse_the_assembly_and_the_last_solution():
    oracle, operator = Dense(*MESH), FractionalLaplacian(domain_of(*MESH), 0.4)
    problem = ControlProblem(operator, target, 0.01, **BOX)
    cold, matrix = problem.solve(), behind(operator).discretization.pencil.stiffness
    assert problem.solve().iterations == 0
    problem.mu = 0.0101
    warm = problem.solve()
    assert warm.summary["operator_applications"] < cold.summary["operator_applications"]
    check(warm, oracle, *oracle.optimum(0.4, target, 0.0101, **BOX))
    operator.s, problem.target = 0.7, "s*x"
    check(problem.solve(), oracle, *oracle.optimum(0.7, lambda x: 0.7 * x[0], 0.0101, **BOX))
    assert behind(operator).discretization.pencil.stiffness is matrix
    with pytest.raises(AttributeError):
        problem.targte = 1


@pytest.mark.parametrize("optimizer", ["blmvm", "bqnls", "spg", "newton"])
@pytest.mark.parametrize(("length", "size"), [(1e-6, 1e-9), (1e3, 1e8)])
def test_units_do_not_matter(optimizer, length, size):
    points, cells = MESH
    gain = length**0.8
    operator = FractionalLaplacian(domain_of(length * points, cells), 0.4)
    problem = ControlProblem(
        operator,
        lambda x: size * gain * target(x / length),
        0.01 * gain**2,
        lower=-0.8 * size,
        upper=0.8 * size,
        optimizer=optimizer,
    )
    found = values_at(problem.solve().control, length * points[cells].mean(axis=1))
    assert relative_error(found, size * dense_optimum("box")[0]) < 3e-6


@pytest.mark.parametrize("optimizer", ["auto", "blmvm", "newton"])
def test_a_control_of_zero_is_reached(optimizer):
    operator = FractionalLaplacian(shape("square", 20), 0.5, preconditioner="gamg")
    for settings in (
        {"target": 0},
        {"target": 1, "sparsity": 9},
        {"target": operator.solve(1), "source": 1},
    ):
        result = ControlProblem(operator, mu=0.1, optimizer=optimizer, **settings).solve()
        assert result.summary["control_l2"] < 1e-8


@pytest.mark.parametrize("optimizer", ["blmvm", "bqnls", "spg", "newton"])
def test_stopping_short_raises_with_the_last_iterate(optimizer):
    operator = FractionalLaplacian(domain_of(*MESH), 0.4)
    problem = ControlProblem(operator, target, 0.01, optimizer=optimizer, max_iterations=1, **BOX)
    with pytest.raises(ConvergenceError, match="max_iterations") as failure:
        problem.solve()
    last, oracle = failure.value.result, Dense(*MESH)
    assert (last.converged, last.iterations) == (False, 1)
    error = values_at(last.control, oracle.midpoints) - dense_optimum("box")[0]
    assert np.sqrt(oracle.volumes @ error**2) <= last.summary["control_error_bound"]


def test_auto_goes_on_when_quasi_newton_gives_up():
    operator = FractionalLaplacian(domain_of(*MESH), 0.4, petsc_options={"tao_max_it": 1})
    result = ControlProblem(operator, target, 0.05, **BOX).solve()
    assert result.summary["optimizer"] == "newton"
    check(result, Dense(*MESH), *Dense(*MESH).optimum(0.4, target, 0.05, **BOX))


def test_a_callbacks_error_reaches_every_rank():
    def callback(record):
        if record["iteration"] == 2 and COMM.rank == 0:
            raise KeyError("mine")

    problem = ControlProblem(
        FractionalLaplacian(domain_of(*MESH), 0.4), target, 0.01, optimizer="bqnls"
    )
    with pytest.raises(KeyError, match="mine"):
        problem.solve(callback=callback)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"mu": 0}, "mu must be"),
        ({"sparsity": -1}, "sparsity"),
        ({"lower": "x", "upper": 0.9}, "lower must not exceed upper"),
        ({"lower": np.inf}, "finite"),
        ({"target": "log(x)"}, "target is -inf"),
        ({"region": "x > 5"}, "region contains no cell"),
        ({"discretization": "variational", "optimizer": "blmvm"}, "vector of control values"),
    ],
)
def test_bad_arguments(settings, cause):
    with pytest.raises(InputError, match=cause):
        ControlProblem(
            FractionalLaplacian(domain_of(*MESH), 0.4), **{"target": 1, "mu": 1} | settings
        )


def test_data_is_integrated_once_for_the_first_solve_and_a_change_is_seen():
    asked, factor = [], 1

    def counted(x):
        asked.append(x.shape[1])
        return factor * target(x)

    problem = ControlProblem(FractionalLaplacian(domain_of(*MESH), 0.4), counted, 0.01)
    by_constructor = COMM.allreduce(sum(asked))
    first = problem.solve().objective
    assert COMM.allreduce(sum(asked)) - by_constructor == len(MESH[1]) < by_constructor / 10
    problem = ControlProblem(problem.operator, counted, 0.01)
    for factor in (2, 3):
        assert problem.solve().objective == pytest.approx(factor**2 * first, rel=1e-7)
