"""Solves on dolfinx-adjoint's tape, by pyadjoint's own Taylor test."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, ROOT, python

import fracopt
from fracopt import ControlProblem, Dirichlet, FractionalLaplacian, InputError, Neumann, Robin

pyadjoint = pytest.importorskip("pyadjoint")
adjoint = pytest.importorskip("dolfinx_adjoint")
pyadjoint.pause_annotation()  # the import has switched it on, for all other tests too
SENSORS = fracopt.Sensors([[0.3, 0.4], [0.7, 0.2], [0.55, 0.9]])
READINGS = fracopt.Sensors(SENSORS.points, [0.1, 0.1, 0.05], sigma=0.1)
TIME = fracopt.Time(1, 2)


@pytest.fixture
def square():
    pyadjoint.continue_annotation()
    with pyadjoint.set_working_tape():
        yield mesh.create_unit_square(COMM, 5, 5)
    pyadjoint.pause_annotation()


def function(domain, element, values):
    made = adjoint.Function(fem.functionspace(domain, element))
    made.interpolate(values)
    return made


def direction_for(given):
    if isinstance(given, float):
        return pyadjoint.AdjFloat(0.3)
    direction = given._ad_copy()
    direction.x.array[:] *= np.random.default_rng(COMM.rank).uniform(0.2, 1, len(given.x.array))
    direction.x.scatter_forward()
    return direction


def assert_rate_two(functional, *inputs):
    for given in inputs:
        reduced = pyadjoint.ReducedFunctional(functional, pyadjoint.Control(given))
        given, direction = given._ad_copy(), direction_for(given)
        assert pyadjoint.taylor_test(reduced, given, direction) > 1.95
        assert reduced(given) == pytest.approx(float(functional), rel=1e-9)
        slope = direction._ad_dot(reduced.derivative(apply_riesz=True))
        assert float(reduced.tlm(direction)) == pytest.approx(float(slope), rel=1e-7)


@pytest.mark.ranks
@pytest.mark.slow
def test_each_input_through_a_users_functional(square):
    source, reaction, value, flux, exchange = (
        function(square, ("Lagrange", 1), lambda x, n=n: n + x[0]) for n in range(1, 6)
    )
    diffusion, level = function(square, ("DG", 0), lambda x: x[1]), adjoint.Constant(square, 2.0)
    boundary = [
        Robin("all", exchange, level),
        Neumann("y < 1e-9", flux),
        Dirichlet("x < 1e-9", value),
    ]
    order = pyadjoint.AdjFloat(0.6)
    operator = FractionalLaplacian(
        square,
        order,
        diffusion=ufl.exp(diffusion),
        reaction=reaction,
        boundary=boundary,
        tolerance=1e-11,
    )
    functional = adjoint.assemble_scalar(operator.solve(level * source) ** 4 * ufl.dx)
    assert_rate_two(functional, source, diffusion, reaction, value, flux, exchange, level, order)


@pytest.mark.ranks
@pytest.mark.slow
def test_steps_in_time_with_sensors_and_a_constant_that_is_not_taped(square):
    order, rate = adjoint.Constant(square, 0.7), adjoint.Constant(square, 3.0)
    time, start = fem.Constant(square, 0.0), function(square, ("Lagrange", 1), lambda x: 1 + x[0])
    operator = FractionalLaplacian(square, order, nonlinear=lambda u: rate * u**3, tolerance=1e-11)
    state, functional = start, 0.0
    for time.value in (0.1, 0.2, 0.3):
        state = operator.solve(10 * state + time, shift=10)
        functional += np.sum((operator.probe(state, SENSORS, record=True) - 0.1) ** 2)
    assert_rate_two(functional, start, order, rate)
    assert (float(time.value), order.value[0]) == (0.3, 0.7)


def test_between_ordinary_solves_and_with_a_taped_condition(square):
    space, level = fem.functionspace(square, ("Lagrange", 1)), adjoint.Constant(square, 2.0)
    control = function(square, ("Lagrange", 1), lambda x: 1 + x[0])
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    smoothing = (u * v + ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx, control * v * ufl.dx
    smooth, direct = adjoint.Function(space), {"ksp_rtol": 1e-14}
    problem = adjoint.LinearProblem(
        *smoothing,
        u=smooth,
        petsc_options=direct,
        adjoint_petsc_options=direct,
        tlm_petsc_options=direct,
    )
    problem.solve()
    wall = adjoint.dirichletbc(
        level, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space
    )
    operator = FractionalLaplacian(
        space, 0.5, diffusion=smooth, boundary=[Neumann("all"), wall], tolerance=1e-11
    )
    functional = adjoint.assemble_scalar(operator.solve(1.0) ** 4 * ufl.dx)
    assert_rate_two(functional, control, wall.g)


def test_a_callable_source_stays_as_it_was_at_its_solve(square):
    diffusion, state = adjoint.Constant(square, 2.0), None
    operator, functional = (
        FractionalLaplacian(square, 0.5, diffusion=diffusion, tolerance=1e-11),
        0.0,
    )
    for t in (1.0, 2.0):
        state = operator.solve({"all": lambda x: t * x[0], "x > 0.6": diffusion})  # noqa: B023
        functional += adjoint.assemble_scalar(state**2 * ufl.dx)
    assert_rate_two(functional, diffusion)


def integrate_square(state):
    return adjoint.assemble_scalar(state**2 * ufl.dx)


def create_reduced(functional, control):
    return pyadjoint.ReducedFunctional(functional, pyadjoint.Control(control))


def assert_not_differentiable(functional, control, pattern):
    reduced, other = create_reduced(functional, control), control._ad_mul(1.5)
    for evaluate in (reduced.derivative, lambda: reduced.tlm(other), lambda: reduced(other)):
        with pytest.raises(InputError, match=pattern):
            evaluate()


def test_callable_that_has_changed_since_the_solve_is_refused(square):
    source, factors = adjoint.Constant(square, 2.0), [1.0]
    operator = FractionalLaplacian(square, 0.5, reaction=lambda x: factors[0] * x[0])
    state, factors[0] = operator.solve(source), 2.0
    with pytest.raises(InputError, match="callable in the operator"):
        create_reduced(integrate_square(state), source).derivative()


@pytest.mark.ranks
def test_plain_conditions_and_changing_coefficients_are_recorded(square):
    values = function(square, ("Lagrange", 1), lambda x: 1 + x[1])
    space, diffusion, level = (
        values.function_space,
        fem.Constant(square, 1.0),
        fem.Constant(square, 1.0),
    )
    left, right = (
        fem.locate_dofs_geometrical(space, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)
    )
    boundary = [fem.dirichletbc(values, left), fem.dirichletbc(level, right, space)]
    operator = FractionalLaplacian(
        space, 0.5, diffusion=diffusion, boundary=boundary, tolerance=1e-11
    )
    functional = 0.0
    for diffusion.value, level.value in ((1, 1), (3, 2)):
        functional += integrate_square(operator.linearize(1.0).state)
    assert_rate_two(functional, values)


def test_hessian_is_refused(square):
    source = function(square, ("Lagrange", 1), lambda x: 1 + x[0])
    operator = FractionalLaplacian(square, 0.5)
    assert type(operator.solve(1.0)) is fem.Function
    assert not pyadjoint.get_working_tape().get_blocks()
    reduced = create_reduced(integrate_square(operator.solve(source)), source)
    reduced.derivative()
    with pytest.raises(InputError, match="first derivatives only"):
        reduced.hessian(source)


def get_last_callback_state(operator, source):
    states = []
    operator.evolve(source, TIME, callback=lambda record: states.append(record["state"]))
    return states[-1]


def infer_state(operator, source):
    operator = FractionalLaplacian(operator.mesh, 1, prior=fracopt.Prior(mu=1))
    return operator.infer(READINGS, source).state


WITHOUT_DERIVATIVE = {
    "apply": lambda operator, source: operator.apply(source),
    "evolve": lambda operator, source: operator.evolve(source, TIME).state,
    "evolve callback": get_last_callback_state,
    "infer": infer_state,
    "Linearization.tangent": lambda operator, source: operator.linearize(source).tangent({"s": 1}),
    "ControlProblem.solve": lambda operator, source: (
        ControlProblem(operator, source, 1).solve().control
    ),
    "ControlProblem.solve series": lambda operator, source: (
        ControlProblem(operator, 1, source, time=TIME).solve().series[1]["state"]
    ),
}


@pytest.mark.parametrize("name", WITHOUT_DERIVATIVE)
def test_result_without_derivative_raises_only_if_it_is_used(square, name):
    source, operator = adjoint.Constant(square, 2.0), FractionalLaplacian(square, 0.5)
    result = WITHOUT_DERIVATIVE[name](operator, source)
    functional = integrate_square(state := operator.solve(source))
    reduced = create_reduced(functional, source)
    assert reduced(source._ad_mul(2.0)) == pytest.approx(4 * float(functional))
    assert reduced(source._ad_copy()) == pytest.approx(float(functional))
    assert reduced.derivative().x.array[0] == pytest.approx(float(functional))  # J = c·source²
    assert_not_differentiable(integrate_square(state + result), source, name.split()[0])


def test_objective_has_no_derivative(square):
    mu = pyadjoint.AdjFloat(0.5)
    result = ControlProblem(FractionalLaplacian(square, 0.5), 1, mu).solve()
    assert_not_differentiable(2 * result.objective, mu, "ControlProblem.solve")


def solve_with_matrix_power(operator, load):
    space = operator.function_space
    mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    return fracopt.MatrixPower(mass, None, 0.5).solve(load)


PLAIN_RESULTS = {
    "record=True": lambda operator, state: operator.probe(state, SENSORS),
    "fit": lambda operator, state: operator.fit(state, READINGS, {"s": (0.4, 0.6)}, estimate=False),
    "MatrixPower": solve_with_matrix_power,
}


@pytest.mark.filterwarnings("ignore::fracopt.FracoptWarning")
@pytest.mark.parametrize("pattern", PLAIN_RESULTS)
def test_plain_numbers_block_the_derivative_of_later_functionals(square, pattern):
    source, operator = adjoint.Constant(square, 2.0), FractionalLaplacian(square, 0.5)
    functional = integrate_square(state := operator.solve(source))
    PLAIN_RESULTS[pattern](operator, state)
    assert create_reduced(functional, source).derivative().x.array[0] == pytest.approx(
        float(functional)
    )
    assert_not_differentiable(2 * functional, source, pattern)


@pytest.mark.parametrize("name", ["shift", "mean", "reaction", "callable"])
def test_unsupported_input_raises_only_if_it_is_a_control(square, name):
    source = adjoint.Constant(square, 2.0)
    number = pyadjoint.AdjFloat(3) if name == "reaction" else adjoint.Constant(square, 3.0)
    arguments = {
        "mean": {"mean": number, "boundary": Neumann("all")},
        "reaction": {"reaction": number},
        "callable": {"reaction": lambda x: number.value[0] * x[0]},
    }
    operator = FractionalLaplacian(square, 0.5, tolerance=1e-11, **arguments.get(name, {}))
    load = source * (ufl.SpatialCoordinate(square)[0] - 0.5)
    functional = integrate_square(operator.solve(load, number if name == "shift" else 0))
    assert_rate_two(functional, source)
    assert_not_differentiable(functional, number, "cannot differentiate or replay a solve")


def test_the_manuals_example(square):
    page = (ROOT / "docs/derivatives.md").read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})


def test_a_solve_imports_no_tape():
    script = (
        "import sys, fracopt; from mpi4py import MPI; from dolfinx import mesh\n"
        "fracopt.FractionalLaplacian(mesh.create_unit_interval(MPI.COMM_SELF, 4), 0.5).solve(1)\n"
        "print('pyadjoint' in sys.modules)"
    )
    assert python("-c", script).stdout.strip() == "False"
