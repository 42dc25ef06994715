"""Features that are narrower than the cells, in formulas other than the source."""

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from pytest import approx
from support import domain_of, evaluated, grid, jittered, shape

from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Robin,
    Time,
    solve_case,
)

pytestmark = pytest.mark.ranks
slow = pytest.mark.slow

LEFT, RIGHT = "x < 1e-9", "x > 1 - 1e-9"
THROUGH_FLOW = [Neumann("all"), Neumann(LEFT, inflow=1), Dirichlet(RIGHT)]
STRIP = "(abs(x - 0.337) < 1e-4)"
DISK, DISK_AREA = "(hypot(x - 0.52, y - 0.47) < 0.004)", np.pi * 0.004**2


def solve_summary(name, n, equation, **tables):
    case = {"mesh": {"shape": name, "n": n}, "equation": equation}
    return solve_case(case | tables).summary


@pytest.mark.parametrize(
    ("dimension", "strip"),
    [
        (1, "(x - 0.3334)^2 < 1e-8"),
        (1, "(x - 0.5001)^2 < 1e-8"),
        pytest.param(3, STRIP, marks=slow),
        (2, STRIP),
    ],
)
def test_adapt_resolves_barrier(dimension, strip):
    """The barrier's resistance is 2, and that of the rest 1."""
    domain = shape(["interval", "square", "cube"][dimension - 1], 2)
    diffusion, boundary = f"where({strip}, 1e-4, 1)", THROUGH_FLOW[dimension == 1 :]
    operator = FractionalLaplacian(domain, 1, diffusion=diffusion, boundary=boundary)
    assert operator.adapt(0, 1e-3).summary["state_max"] == approx(2.9998, 1e-4)


@pytest.mark.parametrize("boxes", [pytest.param(True, marks=slow), False])
def test_estimate_shows_unresolved_barrier(boxes):
    domain, diffusion = (
        domain_of(*(grid(4, 2) if boxes else jittered(4))),
        f"where({STRIP}, 1e-4, 1)",
    )
    operator = FractionalLaplacian(domain, 1, diffusion=diffusion, boundary=THROUGH_FLOW)
    x = np.linspace(0, 1, 10_001)
    jump = 2.0 * (x < 0.337)
    expected = np.linalg.norm(jump) / np.linalg.norm(1 - x + jump)
    assert 0.5 < operator.estimate_error(0) / expected < 2


@pytest.mark.parametrize("strip", ["abs(x - 0.5) < 1e-4", STRIP])
def test_unresolved_barrier_fails_case(strip):
    equation = {"s": 1, "diffusion": f"where({strip}, 1e-4, 1)"}
    boundary = [{"where": LEFT, "type": "neumann", "inflow": 1}]
    with pytest.raises(ConvergenceError, match=r"barrier .* error is \d+%. Use \[adapt") as failure:
        solve_summary("interval", 8, equation, boundary=boundary)
    assert not failure.value.result.converged


@slow
def test_unresolved_barrier_fails_python_solves():
    options = {"diffusion": f"where({STRIP}, 1e-4, 1)", "boundary": Neumann(LEFT, inflow=1)}
    operator = FractionalLaplacian(shape("interval", 8), 1, **options)
    problem = ControlProblem(operator, target=0, mu=10)
    for solve in (lambda: operator.solve(0), lambda: operator.evolve(0, Time(2, 4)), problem.solve):
        with pytest.raises(ConvergenceError, match="barrier"):
            solve()


@pytest.mark.parametrize(("radius", "is_estimated"), [(0.31, False), (0.004, True)])
def test_inclusion_does_not_fail(radius, is_estimated):
    """Only one that fills no cell needs the estimate, which `conftest` otherwise turns off."""
    diffusion = f"where(hypot(x - 0.52, y - 0.47) < {radius}, 1e-4, 1)"
    summary = solve_summary("square", 10, {"s": 1, "source": 1, "diffusion": diffusion})
    assert (summary["error_estimate"] is not None) == is_estimated


@pytest.mark.parametrize(("boxes", "degree"), [pytest.param(True, 2, marks=slow), (False, 1)])
def test_conducting_channel_is_integrated(boxes, degree):
    """The inflow equals the diffusion, so the state is 1 - x if both are integrated exactly."""
    domain = domain_of(*(grid(2, 2) if boxes else jittered(4)))
    conductivity = dolfinx.fem.Constant(domain.mesh, 1e4)
    y = ufl.SpatialCoordinate(domain.mesh)[1]
    diffusion = 1 + conductivity * ufl.conditional(abs(y - 0.437) < 1e-4, 1, 0)
    inflow = "1 + 1e4*(abs(y - 0.437) < 1e-4)"
    boundary = [Neumann("all"), Neumann(LEFT, inflow=inflow), Dirichlet(RIGHT)]
    options = {"diffusion": diffusion, "boundary": boundary, "degree": degree}
    linearization = FractionalLaplacian(domain, 1, **options).linearize(0)
    point = np.array([[0.0, 0.44]])
    assert evaluated(linearization.state, point) == approx(1, 1e-4)
    tangent, states = evaluated(linearization.tangent({conductivity: 20.0}), point), []
    for conductivity.value in (1e4 + 10, 1e4 - 10):
        states.append(evaluated(FractionalLaplacian(domain, 1, **options).solve(0), point))
    assert tangent == approx(states[0] - states[1], 1e-3)


@pytest.mark.parametrize(
    ("equation", "degree"),
    [({"reaction": DISK}, 2), ({"nonlinear": f"{DISK}*u"}, 2), ({"nonlinear": f"u*{DISK}"}, 1)],
)
def test_small_sink_balances_source(equation, degree):
    """The sink is so weak that the state is constant."""
    summary = solve_summary(
        "square",
        4,
        {"s": 1, "source": DISK_AREA} | equation,
        boundary=[{"where": "all", "type": "neumann"}],
        solver={"degree": degree},
    )
    assert summary["state_l2"] == approx(1, 1e-3)


@slow
def test_adapt_resolves_nonlinear_sink():
    """It takes 10·u² at a point, so the state there solves 10·u² = (1 - u)/(0.337·0.663)."""
    options = {"nonlinear": f"5e4*{STRIP}*u^2", "boundary": Dirichlet("all", 1)}
    state = FractionalLaplacian(shape("interval", 5), 1, **options).adapt(0, 1e-3).state
    conductance = 1 / (0.337 * 0.663)
    expected = np.roots([10, conductance, -conductance]).max()
    assert evaluated(state, np.array([[0.337]])) == approx(expected, 1e-2)


def test_moving_sink_is_integrated():
    """The state stays constant in space, and decays at the sink's integral."""
    equation = {"s": 1, "diffusion": 1e4, "nonlinear": "5e3*(abs(x - 0.337 - t/3) < 1e-4)*u"}
    boundary, time = [{"where": "all", "type": "neumann"}], {"end": 0.3, "steps": 3, "initial": 1}
    summary = solve_summary("interval", 4, equation, boundary=boundary, time=time)
    assert summary["state_l2"] == approx(np.exp(-0.3), 1e-3)


def test_nonlinear_table_with_many_regions_matches_formula():
    table = {f"x > {index / 128}": f"{1 + index}*u^3 + 0*sin(u)" for index in range(128)}
    actual, expected = (
        solve_summary("interval", 128, {"s": 0.5, "source": 1, "nonlinear": term})["state_l2"]
        for term in (table, "ceil(128*x)*u^3")
    )
    assert actual == approx(expected, 1e-7)


@pytest.mark.parametrize("offset", [0, 1e5])
def test_small_target_is_integrated(offset):
    control = {"target": f"{offset} + 100*{DISK}", "mu": 1}
    boundary = [{"where": "all", "value": offset}]
    summary = solve_summary("square", 4, {"s": 0.5}, control=control, boundary=boundary)
    assert summary["objective"] == approx(1e4 * DISK_AREA / 2, 1e-3)
    assert summary["control_l2"] > 0


@pytest.mark.parametrize("discretization", ["p0", "variational"])
def test_narrow_control_bound_is_integrated(discretization):
    """The control is a unit impulse, and the state is Green's function."""
    control = {"target": 0, "mu": 1, "lower": f"5e3*{STRIP}", "discretization": discretization}
    summary = solve_summary("interval", 40, {"s": 1}, control=control)
    assert summary["state_max"] == approx(0.337 * 0.663, 0.03)


def test_narrow_actuator_has_exact_norm():
    control = {"target": 0, "mu": 1, "lower": 1, "actuators": [f"100*{STRIP}", 1]}
    summary = solve_summary("interval", 4, {"s": 1}, control=control)
    assert summary["control_l2"] ** 2 == approx(2 + 2 * 0.02 + 1, 1e-6)


def create_curved_box(dimension):
    """Return the unit square or cube, of quadratic simplices that are curved along x."""
    create = dolfinx.mesh.create_unit_square if dimension == 2 else dolfinx.mesh.create_unit_cube
    straight = create(MPI.COMM_SELF, *[2] * dimension)
    space = dolfinx.fem.functionspace(straight, ("Lagrange", 2))
    x, cells = space.tabulate_dof_coordinates()[:, :dimension], space.dofmap.list.astype(np.int64)
    x[:, 0] += 0.05 * np.sin(np.pi * x).prod(axis=1)
    element = basix.ufl.element("Lagrange", straight.basix_cell(), 2, shape=(dimension,))
    rows = slice(0 if MPI.COMM_WORLD.rank else None)
    return dolfinx.mesh.create_mesh(MPI.COMM_WORLD, cells[rows], ufl.Mesh(element), x[rows])


def compute_mass(mesh, source, boundary=()):
    operator = FractionalLaplacian(mesh, 1, boundary=[Neumann("all"), *boundary], transient=True)
    return operator.evolve(source, Time(1, 1)).summary["time_history"][-1]["mass"]


@pytest.mark.parametrize("dimension", [2, 3])
def test_jump_is_integrated_on_curved_simplices(dimension):
    assert compute_mass(create_curved_box(dimension), "y < 0.41") == approx(0.41)


@pytest.mark.parametrize(
    "create_mesh",
    [
        lambda: domain_of(*jittered(2, 3)),
        lambda: domain_of(*jittered(2, 3, boxes=True)),
        lambda: create_curved_box(3),
    ],
    ids=["tetrahedra", "hexahedra", "curved"],
)
def test_narrow_inflow_is_integrated_in_3d(create_mesh):
    inflow = "5e4*(abs(y - 0.41) < 1e-5) + 1e6*(hypot(y - 0.7, z - 0.3) < 1e-3)"
    assert compute_mass(create_mesh(), 0, [Neumann(LEFT, inflow=inflow)]) == approx(1 + np.pi, 1e-5)


def test_narrow_robin_coefficient_is_integrated():
    """It is so weak that the state is constant, at the ambient value plus 1."""
    boundary = [Neumann("all"), Robin(LEFT, "0.5*(abs(y - 0.437) < 1e-4)", 2)]
    state = FractionalLaplacian(shape("square", 4), 1, boundary=boundary).solve(1e-4)
    assert evaluated(state, np.array([[0.5, 0.5]])) == approx(3, 1e-3)


def test_narrow_dirichlet_value_is_integrated():
    """The mean over y is linear in x, and the cosine modes have decayed at x = 1."""
    boundary = [Neumann("all"), Dirichlet(LEFT, "5e3*(abs(y - 0.437) < 1e-4)")]
    state = FractionalLaplacian(shape("square", 8), 1, boundary=boundary).solve(0)
    assert evaluated(state, np.array([[1.0, 0.5]])) == approx(1, 0.01)


def test_narrow_peak_of_exact_solution_is_integrated():
    exact = {"state": "exp(-((x - 0.337)/1e-4)^2)"}
    errors = solve_summary("interval", 4, {"s": 1}, exact=exact)["errors"]
    assert errors["state_l2"] ** 2 == approx(1e-4 * (np.pi / 2) ** 0.5, 1e-3)
    assert errors["state_h1"] ** 2 == approx(1e4 * (np.pi / 2) ** 0.5, 1e-3)


@pytest.mark.parametrize("name", ["diffusion", "reaction"])
def test_narrow_negative_coefficient_is_refused(name):
    with pytest.raises(InputError, match=f"{name} must be .* but reaches -1"):
        FractionalLaplacian(shape("interval", 4), 1, **{name: f"1 - 2*{STRIP}"})


@slow
def test_adaptive_mesh_fits_curved_barrier():
    """The flux 0.15 crosses the resistance 4, on top of the square's torsion function."""
    diffusion = "where(abs(hypot(x - 0.5, y - 0.5) - 0.3) < 1e-3, 5e-4, 1)"
    operator = FractionalLaplacian(shape("square", 24), 1, diffusion=diffusion)
    assert operator.adapt(1, 0.05).summary["state_max"] == approx(0.6737, 0.03)


def test_estimate_shows_misplaced_boundary_region():
    """This mesh and the halved one both select the length 0.5, where the region has 0.42."""
    boundary = [Neumann("all"), Neumann(f"{LEFT} and abs(y - 0.5) < 0.21", inflow=1)]
    operator = FractionalLaplacian(shape("square", 4), 1, reaction=1e-2, boundary=boundary)
    assert 0.5 < operator.estimate_error(0) / (0.5 / 0.42 - 1) < 2
