"""What users' own DOLFINx code hands over, and changes later."""

from collections import namedtuple

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from oracles import Dense
from states import check, left, source
from support import domain_of, jittered, relative_error, values_at, warns

from fracopt import (
    ControlProblem,
    Dirichlet,
    Domain,
    FractionalLaplacian,
    InputError,
    Neumann,
    Time,
)
from fracopt.base.front import behind

pytestmark = pytest.mark.ranks
POINTS, CELLS = MESH = jittered(6)


def times(factor):
    return lambda x: factor + 0 * x[0]


def halves(x):
    return np.where(x[0] > 0.5, 7.0, 1)


@pytest.fixture
def mesh():
    return domain_of(*MESH).mesh


@pytest.mark.slow
def test_expressions_that_are_constant(mesh):
    x = ufl.SpatialCoordinate(mesh)
    check(
        FractionalLaplacian(mesh, 0.4, diffusion=3 * ufl.Identity(2)),
        Dense(*MESH, diffusion=times(3)),
    )
    operator = FractionalLaplacian(mesh, 0.4, diffusion=ufl.as_matrix([[1 + x[0], 0], [0, 2]]))
    oracle = Dense(
        *MESH, diffusion=lambda x: np.array([[1 + x[0], 0 * x[0]], [0 * x[0], 2 + 0 * x[0]]])
    )
    found = operator.solve(-ufl.div(ufl.grad(x[0] ** 2 + x[0] * x[1])))
    assert relative_error(values_at(found, POINTS), oracle.solve(0.4, times(-2))) < 1e-8


def test_an_expression_that_has_no_value_in_a_cell_is_bad_input(mesh):
    with pytest.raises(InputError, match="source cannot be evaluated"):
        FractionalLaplacian(mesh, 0.4).solve(ufl.FacetNormal(mesh)[0])


def test_quadrature_functions(mesh):
    def sampled(function):
        space = dolfinx.fem.functionspace(
            mesh, element := basix.ufl.quadrature_element("triangle", degree=4)
        )
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        reference = element.custom_quadrature()[0]
        x = np.c_[1 - reference.sum(axis=1), reference] @ corners
        field = dolfinx.fem.Function(space)
        field.x.array[space.dofmap.list] = function(np.moveaxis(x, 2, 0))
        return field

    def steep(x):
        return 0.01 + x[0] ** 4

    operator = FractionalLaplacian(
        mesh, 0.4, diffusion=2 * sampled(steep), reaction=sampled(halves)
    )
    oracle = Dense(*MESH, diffusion=lambda x: 2 * steep(x), reaction=halves)
    found = values_at(operator.solve(sampled(lambda x: x[1] ** 3)), POINTS)
    assert relative_error(found, oracle.solve(0.4, lambda x: x[1] ** 3)) < 1e-8


def test_arrays_of_values_and_of_indices(mesh):
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.499)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, left)
    on_the_right = np.isin(range(mesh.topology.index_map(2).size_local), cells)
    operator = FractionalLaplacian(
        mesh, 0.4, diffusion=1.0 + 6 * on_the_right, boundary=[Neumann("all"), Dirichlet(facets)]
    )
    oracle, x = (
        Dense(*MESH, diffusion=halves, dirichlet=left),
        operator.function_space.tabulate_dof_coordinates(),
    )
    assert (
        relative_error(
            values_at(operator.solve(x[:, 1]), POINTS), oracle.solve(0.4, lambda x: x[1])
        )
        < 1e-8
    )
    expected = oracle.optimum(0.4, source, 0.1, region=lambda x: x[0] > 0.5)[1]
    for region in (cells, on_the_right):
        assert ControlProblem(
            operator, source, 0.1, region=region
        ).solve().objective == pytest.approx(expected, rel=1e-7)
    with pytest.raises(InputError, match="a value for each"):
        operator.solve(np.ones(3))
    with pytest.raises(InputError, match="indices"):
        ControlProblem(operator, 1, 1, region=np.array([5000]))


@pytest.mark.parametrize("degree", [1, 2])
def test_a_dirichlet_condition_of_dolfinx(degree, mesh):
    values = dolfinx.fem.Function(space := dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))
    values.interpolate(lambda x: 1 + x[1])
    wall = dolfinx.fem.dirichletbc(values, dolfinx.fem.locate_dofs_geometrical(space, left))
    operator, oracle = (
        FractionalLaplacian(mesh, 0.4, boundary=[Neumann("all"), wall]),
        Dense(*MESH, dirichlet=left),
    )
    check(operator, oracle, lifting=oracle.lifting(lambda x: 1 + x[1]))
    values.x.array[:] = 2
    check(operator, oracle, lifting=2)
    alone = FractionalLaplacian(mesh, 0.4, boundary=wall)  # the other facets are natural
    check(alone, oracle, lifting=2)
    assert alone.boundary == (wall,)
    with pytest.raises(InputError, match="another mesh"):
        FractionalLaplacian(domain_of(*MESH), 0.4, boundary=wall)


def test_what_the_gmsh_import_returns(mesh):
    def tags(dimension, where):
        mesh.topology.create_connectivity(dimension, 2)
        return dolfinx.mesh.meshtags(
            mesh, dimension, dolfinx.mesh.locate_entities(mesh, dimension, where), 1
        )

    found = (
        tags(2, lambda x: x[0] > 0.499),
        tags(1, left),
        tags(0, lambda x: x[0] + x[1] > 1.999),
        None,
    )
    fields = "mesh cell_tags facet_tags ridge_tags peak_tags physical_groups"
    data = namedtuple("MeshData", fields)(
        mesh, *found, {"steel": (2, 1), "wall": (1, 1), "tip": (0, 1)}
    )
    walls = [Neumann("all"), Dirichlet(["wall", "tip"])]
    operator = FractionalLaplacian(data, 0.4, diffusion={"all": 1, "steel": 7}, boundary=walls)
    check(operator, Dense(*MESH, diffusion=halves, dirichlet=left, held=[48]))
    with pytest.raises(InputError, match="no group of cells called 'wall'"):
        FractionalLaplacian(data, 0.4, diffusion={"all": 1, "wall": 7})
    with warns("a group of cells and one of facets"):
        FractionalLaplacian(
            Domain(mesh, *found[:2], names={"wall": 1}), 0.4, diffusion={"all": 1, "wall": 7}
        )


def test_assignments_take_effect(mesh):
    operator = FractionalLaplacian(mesh, 0.4)
    problem, inverse = ControlProblem(operator, source, 0.1), operator.inverse
    operator.diffusion, operator.reaction, operator.boundary = 5, 2, Neumann("x > 1e-9")
    operator.mass = "consistent"
    oracle = Dense(*MESH, None, times(5), times(2), left, lumped=False)
    check(operator, oracle)
    assert problem.solve().objective == pytest.approx(oracle.optimum(0.4, source, 0.1)[1], rel=1e-7)
    with pytest.raises(InputError, match="greater than 0"):
        operator.diffusion = -1
    assert (operator.diffusion, operator.inverse) == (5, inverse)
    for name in ("difusion", "mesh"):
        with pytest.raises(AttributeError):
            setattr(operator, name, 1)


def test_natural_facets_carry_over_to_refined_meshes(mesh):
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    condition = dolfinx.fem.dirichletbc(
        0.0, dolfinx.fem.locate_dofs_geometrical(space, left), space
    )
    result = FractionalLaplacian(mesh, 1, boundary=condition).adapt(1, 3e-3)
    assert result.summary["state_max"] == pytest.approx(0.5, rel=1e-2)  # u = x − x²/2


def test_changed_constants_take_effect(mesh):
    s, diffusion, mu = (dolfinx.fem.Constant(mesh, value) for value in (0.4, 2.0, 0.1))
    operator = FractionalLaplacian(mesh, s, diffusion={"all": diffusion})
    problem, setup = ControlProblem(operator, source, mu), behind(operator).setup
    s.value = 0.7
    assert operator.s == 0.7
    check(operator, Dense(*MESH, diffusion=times(2)))
    assert behind(operator).setup is setup
    for mu.value, diffusion.value in ((0.1, 3), (0.01, 5)):
        oracle = Dense(*MESH, diffusion=times(float(diffusion.value)))
        expected = oracle.optimum(0.7, source, float(mu.value))[1]
        assert problem.solve().objective == pytest.approx(expected, rel=1e-7)
    diffusion.value = -1
    with pytest.raises(InputError, match="greater than 0"):
        operator.solve(1)
    diffusion.value = 5
    check(operator, oracle)


def multiply_by_inverse(operator):
    load, state = operator.inverse.createVecs()
    load.set(1)
    operator.inverse.mult(load, state)
    return state.array.copy()


METHODS = {
    "inverse": multiply_by_inverse,
    "apply": lambda operator: operator.apply("x*y").x.array,
    "linearize": lambda operator: operator.linearize(1).state.x.array,
    "evolve": lambda operator: operator.evolve(1, Time(1, 2)).state.x.array,
    "estimate_error": lambda operator: operator.estimate_error(1),
}


@pytest.mark.parametrize("method", METHODS)
def test_methods_use_a_changed_function(method, mesh):
    reaction = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    operator = FractionalLaplacian(mesh, 0.4, reaction=reaction)
    METHODS[method](operator)
    reaction.x.array[:] = 30
    expected = METHODS[method](FractionalLaplacian(mesh, 0.4, reaction=30))
    np.testing.assert_allclose(METHODS[method](operator), expected, rtol=1e-5, atol=1e-9)


def test_changed_mean_nonlinear_term_and_captured_constant_take_effect(mesh):
    constant, insulated = dolfinx.fem.Constant(mesh, 1.0), Neumann("all")
    operators_and_sources = [
        (FractionalLaplacian(mesh, 0.4, boundary=insulated, mean=constant), 0),
        (FractionalLaplacian(mesh, 0.4, boundary=insulated, nonlinear=lambda u: constant * u), 16),
        (FractionalLaplacian(mesh, 0.4, boundary=Dirichlet("all", lambda x: constant.value)), 0),
    ]
    constant.value = 4
    for operator, load in operators_and_sources:
        np.testing.assert_allclose(operator.solve(load).x.array, 4, rtol=1e-7)


def test_control_problem_uses_a_changed_nonlinear_term(mesh):
    rate = dolfinx.fem.Constant(mesh, 1.0)
    problem, expected = (
        ControlProblem(FractionalLaplacian(mesh, 0.4, nonlinear=term), source, 0.1)
        for term in (lambda u: rate * u, "9*u")
    )
    problem.solve()
    rate.value = 9
    assert problem.solve().objective == pytest.approx(expected.solve().objective, rel=1e-6)


def test_rebinding_a_loop_variable_does_not_change_an_operator(mesh):
    operators = []
    for k in (2.0, 3.0):
        operators.append(FractionalLaplacian(mesh, 0.4, reaction=lambda x: k))  # noqa: B023
    check(operators[0], Dense(*MESH, reaction=times(2)))


def test_moved_mesh_takes_effect(mesh):
    operator = FractionalLaplacian(mesh, 0.5)
    expected = 3 * operator.solve(1).x.array
    mesh.geometry.x[:] *= 3
    np.testing.assert_allclose(operator.solve(1).x.array, expected, rtol=1e-7)


def test_optional_time_is_passed_or_refused(mesh):
    def get_time(x, t=0.0):
        return t + 0 * x[0]

    time, boundary = Time(1, 2), Dirichlet("all", get_time)
    state = FractionalLaplacian(mesh, 0.4, boundary=boundary, transient=True).evolve(1, time).state
    np.testing.assert_allclose(state.x.array, 1, rtol=1e-6)  # u = t
    for name, value in {
        "boundary": boundary,
        "reaction": get_time,
        "nonlinear": lambda u, t=0: t * u,
    }.items():
        operator = FractionalLaplacian(mesh, 0.4, **{name: value})
        operator.solve(1)
        with pytest.raises(InputError, match=f"{name} is a callable .* not receive the time"):
            operator.evolve(1, time)
        with pytest.raises(InputError, match="not receive the time"):
            ControlProblem(operator, 1, 1, time=time)


def test_form_as_field_is_refused(mesh):
    form = ufl.SpatialCoordinate(mesh)[0] * ufl.dx
    with pytest.raises(InputError, match="target must be a field, not a UFL form"):
        ControlProblem(FractionalLaplacian(mesh, 0.4), form, 1)
    for name in ("diffusion", "reaction"):
        with pytest.raises(InputError, match=f"{name} must be a field, not a UFL form"):
            FractionalLaplacian(mesh, 0.4, **{name: form})


def test_apply_inverts_solve_with_an_inflow(mesh):
    operator = FractionalLaplacian(mesh, 0.4, reaction=1, boundary=Neumann("all", inflow="x"))
    np.testing.assert_allclose(operator.apply(operator.solve(2)).x.array, 2, rtol=1e-6)


def test_linearization_refuses_an_input_that_is_partly_hidden(mesh):
    constant = dolfinx.fem.Constant(mesh, 2.0)
    for reaction, shift in ((lambda x: constant.value, 0), (0, constant)):
        linearization = FractionalLaplacian(mesh, 0.4, reaction=reaction).linearize(constant, shift)
        with pytest.raises(InputError, match="has no derivative in these"):
            linearization.tangent({constant: 1.0})
