"""Tangents and gradients of a solve, by Taylor's remainder and against closed forms."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from support import COMM, domain_of, sphere

import fracopt
from fracopt import Dirichlet, FractionalLaplacian, InputError, Neumann, Robin


def function(domain, element, values):
    made = fem.Function(fem.functionspace(domain, element))
    made.interpolate(lambda x: np.array(values(x)))
    return made


def owned(function):
    return function.x.array[: function.x.index_map.size_local * function.x.block_size]


def inner(left, right):
    return COMM.allreduce(owned(left) @ owned(right))


@dataclass
class Problem:
    domain: object
    s: float
    source: object
    inputs: dict
    options: dict = field(default_factory=dict)
    shift: float = 0.0
    agreement: float = 1e-7

    def operator(self, s=None):
        options = {"tolerance": 1e-11} | self.options
        return FractionalLaplacian(self.domain, s or self.s, **options)

    def moved(self, wanted, direction, step):
        """Solve with a new operator, and put the input back."""
        if isinstance(wanted, str):
            return self.operator(self.s + step * direction).solve(self.source, self.shift)
        is_constant = isinstance(wanted, fem.Constant)
        values = wanted.value if is_constant else wanted.x.array
        before = values.copy()
        values += step * (direction if is_constant else direction.x.array)
        try:
            return self.operator().solve(self.source, self.shift)
        finally:
            values[...] = before


def direction_for(wanted):
    """Rough, and everywhere of the input's size: a far lower jump is integrated less finely."""
    if isinstance(wanted, str):
        return -1.0
    if isinstance(wanted, fem.Constant):
        return wanted.value * np.linspace(1, 2, wanted.value.size).reshape(wanted.value.shape)
    direction = wanted.copy()
    direction.x.array[:] *= np.random.default_rng(COMM.rank).uniform(0.5, 2, len(wanted.x.array))
    direction.x.scatter_forward()
    return direction


def check(problem):
    """The remainder falls with the rate 2, and the gradient is the tangent's transpose."""
    linear = problem.operator().linearize(problem.source, problem.shift)
    weights = linear.state.copy()
    weights.x.array[:] = np.random.default_rng(7 + COMM.rank).uniform(-1, 2, len(weights.x.array))
    gradients = linear.gradient(owned(weights), [*problem.inputs.values()])
    for (name, wanted), gradient in zip(problem.inputs.items(), gradients, strict=True):
        direction = direction_for(wanted)
        tangent, remainders = linear.tangent({wanted: direction}), []
        for step in (2e-3, 1e-3):
            left = problem.moved(wanted, direction, step)
            left.x.array[:] -= linear.state.x.array + step * tangent.x.array
            remainders.append(inner(left, left) ** 0.5 / (step * inner(tangent, tangent) ** 0.5))
        # Where the state is linear in the input, only the solver's error is left.
        is_linear = remainders[1] < 2e-6
        assert is_linear or 1 + np.log2(remainders[0] / remainders[1]) == pytest.approx(
            2, abs=0.03
        ), name
        paired = (
            inner(gradient, direction) if hasattr(gradient, "x") else np.sum(gradient * direction)
        )
        assert paired == pytest.approx(inner(weights, tangent), rel=problem.agreement), name


def everything(domain, s=0.6, shift=0.0, **options):
    """Every kind of input at once, with the first coordinate from 0 to 1."""
    x = ufl.SpatialCoordinate(domain)
    source = function(domain, ("Lagrange", 2), lambda x: 3 + x[0])
    diffusion = function(domain, ("DG", 0), lambda x: 0.2 + x[0] ** 2)
    reaction, value, flux, exchange, ambient = (
        function(domain, ("Lagrange", 1), lambda x, n=n: n + x[0] + x[1]) for n in range(1, 6)
    )
    shared = fem.Constant(domain, 1.5)
    boundary = [
        Robin("all", exchange * shared, ambient),
        Neumann("y < 1e-9 and x > 0.4", flux * shared),
        Dirichlet("x < 1e-9", value**2 + shared),
    ]
    if domain.topology.dim == 1:
        del boundary[1]
    inputs = {"source": source, "diffusion": diffusion, "reaction": reaction, "value": value}
    inputs |= {"exchange": exchange, "ambient": ambient, "shared": shared, "s": "s"}
    inputs |= {"flux": flux} if domain.topology.dim > 1 else {}
    coefficients = {"diffusion": ufl.exp(diffusion) * shared, "reaction": reaction * (1 + x[0])}
    options = coefficients | {"boundary": boundary} | options
    return Problem(domain, s, source * ufl.sin(shared * x[0]), inputs, options, shift)


def square(n=5, cell=mesh.CellType.triangle):
    domain = mesh.create_unit_square(COMM, n, n, cell)
    x = domain.geometry.x
    x[:, 1] *= 1 + x[:, 0] / 3
    return domain


def nonlinear(**options):
    problem = everything(domain := square(), **options)
    rate, growth = fem.Constant(domain, 0.3), function(domain, ("DG", 0), lambda x: 1 + x[1])
    problem.options["nonlinear"] = lambda u: rate * u**3 + growth * u
    problem.inputs |= {"rate": rate, "growth": growth}
    return problem


def insulated(reaction, shift=0.0):
    """A mode whose eigenvalue is far below the others, on a mesh that is quick to solve."""
    domain = square()
    diffusion = function(domain, ("DG", 0), lambda x: 1 + x[0])
    absorption = function(domain, ("Lagrange", 1), lambda x: reaction * (1 + 5 * x[1] ** 2))
    options = {"diffusion": diffusion, "reaction": absorption, "boundary": Neumann("all")}
    inputs = {"diffusion": diffusion, "reaction": absorption, "s": "s"}
    return Problem(domain, 0.3, "x + y", inputs, options, shift)


def singular(s):
    domain = mesh.create_unit_square(COMM, 5, 5)
    diffusion, flux = function(domain, ("DG", 0), lambda x: 1 + x[0]), fem.Constant(domain, 2.0)
    x = ufl.SpatialCoordinate(domain)
    if s == 1:  # the flux balances the source
        source, inflow, inputs = -4 * flux, flux, {}
    else:
        source, inflow, inputs = "x - 0.5", flux * (x[1] - 0.5), {"s": "s"}
    options = {"diffusion": diffusion, "boundary": Neumann("all", inflow), "mean": 3.0}
    return Problem(domain, s, source, inputs | {"diffusion": diffusion, "flux": flux}, options)


def matrix_by_region():
    domain = square(4)
    entries = function(domain, ("DG", 0, (3,)), lambda x: [2 + x[0], 0.5 + 0 * x[0], 1 + x[1]])
    pair = fem.Constant(domain, np.array([1.0, 3.0]))
    matrix = ufl.as_matrix([[entries[0], entries[1]], [entries[1], entries[2] * pair[1]]])
    options = {"diffusion": {"all": matrix, "x < 0.5": pair[0]}}
    return Problem(domain, 0.4, {"all": 1, "x > 0.5": pair[1]}, {"K": entries, "c": pair}, options)


def formulas_in_s():
    boundary = [Robin("all", "1 + s*x", "s**2"), Dirichlet("x < 1e-9", "exp(s*y)")]
    options = {"diffusion": "1 + s*y", "reaction": "s", "boundary": boundary}
    options["nonlinear"] = "s * u**3"
    return Problem(square(), 0.7, "(2*pi**2)**s * (x < 0.37)", {"s": "s"}, options)


def masked_source():
    domain = square()
    control, height = function(domain, ("DG", 0), lambda x: 1 + x[0]), fem.Constant(domain, 2.0)
    inside = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.37, 1, 0)
    inputs = {"control": control, "height": height}
    # Tangent and gradient each integrate the jump within cells adaptively, to about this error.
    return Problem(domain, 0.5, height * control * inside, inputs, agreement=1e-5)


def dolfinx_conditions():
    domain = square()
    value, level = function(domain, ("Lagrange", 1), lambda x: 1 + x[1]), fem.Constant(domain, 2.0)
    space = value.function_space
    left, bottom = (fem.locate_dofs_geometrical(space, lambda x, i=i: x[i] < 1e-9) for i in (0, 1))
    boundary = [Neumann("all"), fem.dirichletbc(value, left), fem.dirichletbc(level, bottom, space)]
    return Problem(domain, 0.5, 1.0, {"value": value, "level": level}, {"boundary": boundary})


def surface():
    domain = domain_of(*sphere(1)).mesh
    diffusion = function(domain, ("Lagrange", 1), lambda x: 2 + x[2])
    options = {"diffusion": diffusion, "reaction": 1.0}
    return Problem(domain, 0.5, "x + z", {"diffusion": diffusion}, options)


def other_units():
    """Micrometres far from the origin, flat cells, and a temperature with an offset."""
    domain = mesh.create_unit_square(COMM, 16, 16)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] * [1e-5, 1e-7] + 1e-3
    diffusion = function(domain, ("DG", 0), lambda x: 1e-9 * (1 + 1e5 * (x[0] - 1e-3)))
    boundary = [Neumann("all"), Dirichlet("x < 1e-3 + 1e-12", 293.0)]
    options = {"diffusion": diffusion, "boundary": boundary, "preconditioner": "gamg"}
    return Problem(domain, 0.5, 1e3, {"diffusion": diffusion, "s": "s"}, options)


PROBLEMS = {
    "interval": lambda: everything(mesh.create_unit_interval(COMM, 9), 1.0, degree=3),
    "quadrilaterals": lambda: everything(square(4, mesh.CellType.quadrilateral), 2.3),
    "tetrahedra": lambda: everything(mesh.create_unit_cube(COMM, 2, 2, 2), 0.2, mass="consistent"),
    "degree 2, shift": lambda: everything(square(3), 0.8, 4.0, degree=2),
    "factors, shift": lambda: everything(square(), 0.3, 2.0, preconditioner="cholesky"),
    "nonlinear": nonlinear,
    "nonlinear, degree 2": lambda: nonlinear(degree=2, shift=1.0),
    "near null": lambda: insulated(1e-2),
    "near null, shift": lambda: insulated(1e-7, 0.5),
    "singular": lambda: singular(0.5),
    "singular, s = 1": lambda: singular(1),
    "matrix by region": matrix_by_region,
    "formulas in s": formulas_in_s,
    "masked source": masked_source,
    "DOLFINx's conditions": dolfinx_conditions,
    "surface": surface,
    "other units": other_units,
    "multigrid": lambda: everything(square(16)),
}
QUICK = ("nonlinear", "near null", "singular", "masked source", "other units", "matrix by region")


@pytest.mark.ranks
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in PROBLEMS]
)
@pytest.mark.slow
def test_taylor_remainders_have_the_rate_two(name):
    check(PROBLEMS[name]())


def test_a_constant_diffusion_and_the_order_have_closed_forms():
    """On equal intervals a sine is an eigenvector, so u = (k λ)^(−s) f."""
    domain, s, k = mesh.create_unit_interval(COMM, 400), 0.35, 2.5
    order, diffusion = fem.Constant(domain, s), fem.Constant(domain, k)
    linear = FractionalLaplacian(domain, order, diffusion=diffusion).linearize("sin(pi*x)")
    state, eigenvalue = owned(linear.state), (800 * np.sin(np.pi / 800)) ** 2
    exact = {diffusion: -s / k * state, order: -np.log(k * eigenvalue) * state}
    for wanted, slope in exact.items():
        assert owned(linear.tangent({wanted: 1})) == pytest.approx(slope, rel=1e-6)
    both = linear.tangent({diffusion: 2, "s": 3})
    assert owned(both) == pytest.approx(2 * exact[diffusion] + 3 * exact[order], rel=1e-6)


@pytest.mark.ranks
def test_a_functional_as_a_form_or_of_sensors():
    domain = square()
    diffusion = function(domain, ("DG", 0), lambda x: 1 + x[0])
    operator, direction = (
        FractionalLaplacian(domain, 0.5, diffusion=diffusion),
        direction_for(diffusion),
    )
    linear, sensors = operator.linearize(1.0), fracopt.Sensors([[0.3, 0.4], [0.7, 0.2]])
    state, tangent = linear.state, linear.tangent({diffusion: direction})
    gradient = linear.gradient(ufl.derivative(state**2 * ufl.dx, state), diffusion)
    expected = COMM.allreduce(fem.assemble_scalar(fem.form(2 * state * tangent * ufl.dx)))
    assert inner(gradient, direction) == pytest.approx(expected, rel=1e-6)
    gradient = linear.gradient([1, -3], diffusion, sensors=sensors)
    expected = operator.probe(tangent, sensors) @ [1, -3]
    assert inner(gradient, direction) == pytest.approx(expected, rel=1e-6)


@pytest.mark.ranks
def test_what_has_no_derivative_here_is_refused():
    domain = square(3)
    x, k = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.5)
    field = function(domain, ("Lagrange", 1), lambda x: 1 + x[0])

    def refused(cause, source, wanted, **options):
        with pytest.raises(InputError, match=cause):
            linear = FractionalLaplacian(domain, 0.5, **options).linearize(source)
            linear.gradient(owned(linear.state), wanted)

    refused("in no part", 1.0, k)
    refused("must be 's'", 1.0, "k")
    refused("in a condition", ufl.conditional(x[0] < k, 1, 0), k)
    refused("in a condition", "x < s", "s")
    refused("derivative of the input", field.dx(0), field)
    refused("'rational'", k, k, method="sinc")
    refused("take the prior out", k, k, prior=fracopt.Prior(mu=1.0))
    zero = fem.Constant(domain, 0.0)
    refused("eigenvalue 0", 0.0, zero, reaction=zero, boundary=Neumann("all"), mean=0.0)
    linear = FractionalLaplacian(domain, 0.5).linearize(k * field)
    with pytest.raises(InputError, match="Function of its space"):
        linear.tangent({field: 1.0})
    with pytest.raises(InputError, match="own nodes"):
        linear.gradient(np.ones(1000), k)
    k.value = 1
    with pytest.raises(InputError, match="changed since this solve"):
        linear.tangent({k: 1.0})
