"""Higher degrees: against dense solves, closed forms, and their rates."""

from functools import partial

import basix
import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from continuum import true_error, unit_source
from oracles import Dense, one
from scipy.special import j0, j1, jn_zeros
from support import (
    COMM,
    MULTIGRIDS,
    domain_of,
    evaluated,
    grid,
    jittered,
    relative_error,
    shape,
    warns,
)

from fracopt import (
    ControlProblem,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Robin,
    Sensors,
    WhiteNoise,
    solve_case,
    study,
)
from fracopt.base.front import behind

pytestmark = pytest.mark.ranks


def eigenfunction(dimension):
    return "*".join(f"sin(pi*{axis})" for axis in "xyz"[:dimension])


def l2_error(state, exact):
    dx = ufl.dx(degree=2 * state.ufl_element().degree + 2)
    return (
        COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form((state - exact) ** 2 * dx)))
        ** 0.5
    )


@pytest.mark.parametrize("solver", [*MULTIGRIDS, "cholesky"])
@pytest.mark.parametrize(
    ("dimension", "n", "degree"), [(1, 50, 5), (3, 3, 3), (2, 4, 5), (2, 9, 2)]
)
def test_the_state_is_the_dense_one(dimension, n, degree, solver):
    points, cells = jittered(n, dimension)
    dense = Dense(
        points,
        cells,
        diffusion=lambda x: 1 + x[0] ** 2,
        reaction=lambda x: 3 * x[0],
        dirichlet=lambda x: x[0] < 1e-9,
        robin=lambda x: 1 + x[0],
        inflow=lambda x: 5 * (1 + x[0]),
        degree=degree,
    )
    operator = FractionalLaplacian(
        domain_of(points, cells),
        0.3,
        degree=degree,
        diffusion="1 + x^2",
        reaction="3*x",
        boundary=[Robin("all", "1 + x", 5), Dirichlet("x < 1e-9", 2)],
        preconditioner=solver,
    )
    expected = dense.solve(0.3, lambda x: 7 * x[0] ** 2) + dense.lifting(lambda x: 2 * one(x))
    assert dense.norm(
        evaluated(operator.solve("7*x^2"), dense.points) - expected
    ) < 1e-8 * dense.norm(expected)


@pytest.mark.parametrize(
    ("dimension", "boxes", "degree", "n"),
    [
        *((1, False, degree, 4) for degree in (2, 3, 4, 5)),
        *((2, True, degree, 4) for degree in (2, 5)),
        *((3, False, degree, 4) for degree in (2, 3)),
        pytest.param(3, False, 5, 2, marks=pytest.mark.slow),
        pytest.param(3, True, 4, 2, marks=pytest.mark.slow),
        (3, True, 2, 4),
        *((2, False, degree, 4) for degree in (2, 3, 4, 5)),
    ],
)
def test_a_smooth_state_gains_the_degree_plus_one(dimension, boxes, degree, n):
    coarse, errors = domain_of(*jittered(n, dimension, boxes)), []
    for domain in (coarse, coarse.refined()):
        operator = FractionalLaplacian(domain, 0.4, degree=degree, tolerance=1e-11)
        state = operator.solve(f"({dimension}*pi^2)^s*{eigenfunction(dimension)}")
        x = ufl.SpatialCoordinate(domain.mesh)
        errors.append(l2_error(state, np.prod([ufl.sin(ufl.pi * x[k]) for k in range(dimension)])))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.3)


@pytest.mark.parametrize("degree", [2, 5, 3])
@pytest.mark.slow
def test_the_disk_is_curved(degree):
    root = jn_zeros(0, 1)[0]

    def bessel(x):
        return j0(root * np.hypot(x[0], x[1]))

    case = {
        "mesh": {"shape": "disk", "n": 4},
        "equation": {"s": 0.5, "source": lambda x: root * bessel(x)},
        "solver": {"degree": degree, "tolerance": 1e-11},
        "exact": {"state": bessel},
    }
    assert study(case, 2)[-1]["state_l2_rate"] == pytest.approx(degree + 1, abs=0.2)


def test_sinc_keeps_up_with_the_degree():
    operator = FractionalLaplacian(shape("square", 16), 0.4, degree=3, method="sinc")
    state = operator.solve(f"(2*pi^2)^s*{eigenfunction(2)}")
    x = ufl.SpatialCoordinate(operator.mesh)
    assert l2_error(state, ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) < 1e-5


@pytest.mark.parametrize("amg", MULTIGRIDS)
def test_iterations_grow_with_neither_mesh_nor_much_with_degree(amg):
    def iterations(n, degree):
        domain = domain_of(*jittered(n))
        operator = FractionalLaplacian(domain, 1, degree=degree, preconditioner=amg)
        operator.solve(1)
        solver = behind(operator).setup.solver._solver
        before = solver.iterations
        operator.solve("x")
        return solver.iterations - before

    coarse, fine = iterations(24, 2), iterations(96, 2)
    assert fine <= coarse + 6
    assert iterations(24, 5) <= 3 * coarse


def test_a_space_stands_for_the_mesh():
    mesh = shape("square", 6).mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 3))
    exact = dolfinx.fem.Function(space)
    exact.interpolate(lambda x: x[0] ** 3 - 3 * x[0] * x[1] ** 2)
    on_wall = dolfinx.fem.locate_dofs_geometrical(
        space, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0)
    )
    operator = FractionalLaplacian(space, 0.5, boundary=dolfinx.fem.dirichletbc(exact, on_wall))
    state = operator.solve(0)
    assert operator.function_space is space is state.function_space
    assert operator.degree == 3
    np.testing.assert_allclose(state.x.array, exact.x.array, atol=1e-7)
    assert operator.estimate_error(0) < 1e-7
    np.testing.assert_allclose(operator.apply(operator.solve(exact)).x.array[on_wall], 0)


def test_a_condition_of_degree_one_holds_whole_walls():
    mesh = shape("square", 4).mesh
    linear = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    left = dolfinx.fem.locate_dofs_geometrical(linear, lambda x: np.isclose(x[:2], 0).any(axis=0))
    walls = [dolfinx.fem.dirichletbc(2.0, left, linear), Dirichlet("min(x, y) < 1e-9", 2)]
    one, two = (
        FractionalLaplacian(mesh, 0.6, degree=3, boundary=[Neumann("all"), wall]).solve(1)
        for wall in walls
    )
    np.testing.assert_allclose(one.x.array, two.x.array, rtol=1e-7)


def test_the_degree_can_be_assigned():
    operator = FractionalLaplacian(shape("interval", 4), 1)
    before, operator.degree = operator.inverse, 2
    assert (before.getSize()[0], operator.inverse.getSize()[0]) == (5, 9)
    assert operator.probe(operator.solve(8), Sensors([0.3])) == pytest.approx(4 * 0.3 * 0.7)


def test_what_is_no_degree_is_refused():
    mesh = shape("square", 2).mesh
    space = partial(dolfinx.fem.functionspace, mesh)
    even = basix.ufl.element("Lagrange", "triangle", 3, basix.LagrangeVariant.equispaced)
    for other in (("DG", 1), ("Lagrange", 6), ("Lagrange", 1, (2,)), ("RT", 1), even):
        with pytest.raises(InputError, match="must be functionspace"):
            FractionalLaplacian(space(other), 0.5)
    with pytest.raises(InputError, match="the space has 2"):
        FractionalLaplacian(space(("Lagrange", 2)), 0.5, degree=3)
    for degree in (0, 6, 1.5, "auto", True):
        with pytest.raises(InputError, match="degree must be"):
            FractionalLaplacian(mesh, 0.5, degree=degree)
    case = {"mesh": {"shape": "square", "n": 2}, "equation": {"s": 0.5, "source": 1}}
    with pytest.raises(InputError, match=r"tolerance of \[adapt\]"):
        solve_case(case | {"solver": {"degree": "auto"}})
    with warns("Only degree 1 can be lumped"):
        solve_case(case | {"solver": {"degree": 2, "mass": "lumped"}})


@pytest.mark.parametrize("boxes", [True, False])
def test_sensors_read_the_polynomial(boxes):
    operator = FractionalLaplacian(domain_of(*jittered(4, 2, boxes)), 0.5, degree=3)
    points = np.array([[0.31, 0.42], [0.5, 0.5], [0.7, 0.27]])
    squares = (points**2).sum(axis=1)
    assert operator.probe("x^2 + y^2", Sensors(points)) == pytest.approx(squares, 1e-9)
    means = operator.probe("x^2 + y^2", Sensors(points, radius=0.2))
    assert means - squares == pytest.approx(0.2**2 / 2, 2e-3)


def test_white_noise_has_the_mass_matrix_for_its_covariance():
    operator = FractionalLaplacian(shape("square", 12), 1, degree=3, boundary=Robin("all", 1))
    discretization = behind(operator).discretization
    load = behind(operator).source_load(WhiteNoise(1))
    count = operator.function_space.dofmap.index_map.size_global
    square = COMM.allreduce(load @ discretization.projected(load))
    assert square == pytest.approx(count, abs=4 * (2 * count) ** 0.5)


def known_control(s, upper):
    """The state and the adjoint are the first eigenfunction, and the control is cut off."""
    wave, control = eigenfunction(2), f"min({eigenfunction(2)}, {upper})"
    return {
        "mesh": {"shape": "square", "n": 4},
        "equation": {"s": s, "source": f"(2*pi^2)^s*{wave} - {control}"},
        "control": {"target": f"(1 + 0.01*(2*pi^2)^s)*{wave}", "mu": 0.01, "upper": upper},
        "solver": {"tolerance": 1e-11, "gradient_tolerance": 1e-9},
        "exact": {"state": wave, "control": control},
    }


@pytest.mark.parametrize("degree", [2, 3])
def test_the_variational_control_keeps_up_with_the_state(degree):
    case = known_control(0.5, 0.6)
    case["control"]["discretization"], case["solver"]["degree"] = "variational", degree
    first, *_, last = study(case, 2)
    for error in ("state_l2", "control_l2"):
        assert np.log2(first[error] / last[error]) / 2 > degree + 0.75


def test_a_variational_control_on_quadrilaterals():
    case, errors = known_control(0.5, 0.6), []
    for n in (4, 8):
        operator = FractionalLaplacian(domain_of(*jittered(n, 2, True)), 0.5, degree=2)
        arguments = case["control"] | {"source": case["equation"]["source"]}
        result = ControlProblem(operator, discretization="variational", **arguments).solve()
        x = ufl.SpatialCoordinate(operator.mesh)
        errors.append(l2_error(result.state, ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])))
    assert errors[1] < errors[0] / 6


def test_a_cellwise_control_is_the_dense_one():
    points, cells = jittered(4)
    dense = Dense(points, cells, degree=3)
    given = {"mu": 1e-3, "lower": 0, "upper": 4, "sparsity": 1e-3}
    control, objective = dense.optimum(0.6, lambda x: x[0] * x[1], **given)
    operator = FractionalLaplacian(domain_of(points, cells), 0.6, degree=3)
    result = ControlProblem(operator, "x*y", **given).solve()
    assert result.objective == pytest.approx(objective, 1e-7)
    assert relative_error(evaluated(result.control, dense.midpoints), control) < 1e-5


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e4, 5e6)])
def test_units_and_offsets_change_nothing(scale, offset):
    points, cells = jittered(6)
    states = [
        FractionalLaplacian(domain_of(x, cells), 0.3, degree=3).solve(1)
        for x in (points, scale * points + offset)
    ]
    np.testing.assert_allclose(states[1].x.array / scale**0.6, states[0].x.array, atol=1e-8)


def test_stretched_cells():
    points, cells = jittered(8)
    dense = Dense(points * [1, 1e-3], cells, degree=2, dirichlet=lambda x: x[0] < 1e-9).sharpened()
    walls = [Neumann("all"), Dirichlet("x < 1e-9")]
    operator = FractionalLaplacian(
        domain_of(points * [1, 1e-3], cells), 0.5, degree=2, boundary=walls
    )
    assert relative_error(evaluated(operator.solve(1), dense.points), dense.solve(0.5)) < 1e-7


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("s", [0.05, 1.5, 0.5])
def test_the_estimate_is_near_the_true_error(s, degree):
    operator = FractionalLaplacian(domain_of(*jittered(6)), s, degree=degree)
    error = true_error(operator.solve(1), partial(unit_source, s=s, dimension=2))
    assert 0.5 < operator.estimate_error(1) / error < 2


@pytest.mark.slow
def test_adapting_reaches_four_digits_on_few_nodes():
    result = FractionalLaplacian(domain_of(*jittered(4)), 0.1).adapt(1, 1e-4, degree="auto")
    error = true_error(result.state, partial(unit_source, s=0.1, dimension=2), samples=40_000)
    assert result.summary["degree"] > 1
    assert error < 1.5e-4
    assert result.summary["nodes"] < 20_000


def test_adapting_keeps_the_disk_curved():
    """At the centre the series over Bessel's zeros alternates, and its means converge."""
    roots, s = jn_zeros(0, 400), 0.25
    squares = 4 * np.pi * roots ** (-2 - 4 * s)
    norm = (squares.sum() + 4 * (roots[-1] + np.pi / 2) ** (-1 - 4 * s) / (1 + 4 * s)) ** 0.5
    sums = np.cumsum(2 / (roots ** (1 + 2 * s) * j1(roots)))[-5:]
    case = {
        "mesh": {"shape": "disk", "n": 4},
        "equation": {"s": s, "source": 1},
        "solver": {"degree": 3},
        "adapt": {"tolerance": 1e-4},
    }
    result = solve_case(case)
    assert result.summary["state_l2"] == pytest.approx(norm, 2e-5)
    operator = FractionalLaplacian(result.domain, s, degree=3)
    assert operator.probe(result.state, Sensors([[0, 0]])) == pytest.approx(
        sums @ [1, 4, 6, 4, 1] / 16, 3e-4
    )
    # In the thin, curved layer the state depends on the radius alone.
    angles = np.linspace(0, 6, 40)
    ring = operator.probe(result.state, Sensors(0.999 * np.c_[np.cos(angles), np.sin(angles)]))
    assert np.ptp(ring) < 0.05 * ring.mean()


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.slow
def test_the_estimate_sees_an_error_that_is_even_in_each_cell(dimension):
    def exact(x):
        return np.sin(2 * np.pi * x[:dimension]).prod(axis=0) / (2 * np.pi * dimension**0.5)

    operator = FractionalLaplacian(domain_of(*grid(2, dimension)), 0.5, degree=2)
    source, x = (
        "*".join(f"sin(2*pi*{axis})" for axis in "xyz"[:dimension]),
        jittered(9, dimension)[0],
    )
    error = relative_error(evaluated(operator.solve(source), x), exact(x.T))
    assert 0.5 < operator.estimate_error(source) / error < 2


def test_adapting_from_a_mesh_whose_vertices_all_lie_on_walls():
    result = FractionalLaplacian(shape("square", 1), 0.25, degree=3).adapt(1, 1e-2)
    assert true_error(result.state, partial(unit_source, s=0.25, dimension=2)) < 1.5e-2


@pytest.mark.slow
def test_adapting_gives_up_layers_that_do_not_help():
    """The state is smooth, and its error at the walls has come from elsewhere."""
    operator = FractionalLaplacian(domain_of(*jittered(8)), 1.5, degree=2)
    assert operator.adapt("sin(2*pi*x)*sin(2*pi*y)", 1e-3).summary["nodes"] < 10_000
