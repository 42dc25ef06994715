"""The stationary nonlinear equation, against dense Newton solves and manufactured solutions."""

import dolfinx
import numpy as np
import pytest
import ufl
from oracles import Dense, one
from programs import Equation
from scipy.optimize import brentq
from support import COMM, MULTIGRIDS, domain_of, jittered, relative_error, shape, values_at, warns

import fracopt
from fracopt import ConvergenceError, Dirichlet, FractionalLaplacian, InputError, Neumann, Robin

pytestmark = pytest.mark.ranks
MESH, BUMP = jittered(6), "(2*sin(pi*x)*sin(pi*y))"


def manufactured(n, s=0.4, **solver):
    source = f"(2*pi^2)^s*{BUMP} + {BUMP}^3"
    equation = {"s": s, "nonlinear": "u^3", "source": source}
    mesh = {"shape": "square", "n": n}
    return {"mesh": mesh, "equation": equation, "solver": solver, "exact": {"state": BUMP}}


@pytest.mark.parametrize("preconditioner", ["cholesky", *MULTIGRIDS])
@pytest.mark.parametrize(
    ("s", "degree", "mass"),
    [(0.1, 1, "lumped"), (1, 1, "consistent"), (1.6, 1, "lumped"), (0.5, 2, "lumped")],
)
def test_against_a_dense_solve(s, degree, mass, preconditioner):
    walls = [Robin("all", 2), Dirichlet("x < 1e-9", "1 + y")]
    operator = FractionalLaplacian(
        domain_of(*MESH),
        s,
        boundary=walls,
        degree=degree,
        mass=mass,
        preconditioner=preconditioner,
        nonlinear="5*u^3 - x*u",
    )
    walled = {"dirichlet": lambda x: x[0] < 1e-9, "robin": lambda x: 2 * one(x)}
    dense = Dense(*MESH, lumped=mass == "lumped", degree=degree, **walled)
    linear = dense.solve(s, lambda x: 30 * x[0]) + dense.lifting(lambda x: 1 + x[1])
    expected = Equation.stationary(dense, s, linear, lambda u, x, t: 5 * u**3 - x[0] * u).solve()[0]
    assert relative_error(values_at(operator.solve("30*x"), dense.points), expected) < 1e-8


@pytest.mark.parametrize("degree", [1, 2])
def test_the_rate_in_space(degree):
    rows = fracopt.study(manufactured(8, degree=degree), levels=2)
    assert rows[-1]["state_l2_rate"] == pytest.approx(degree + 1, abs=0.1)


def test_iterations_do_not_grow_with_the_mesh():
    coarse, fine = (
        fracopt.solve_case(manufactured(n, preconditioner="gamg")).summary for n in (16, 96)
    )
    assert fine["newton_iterations"] <= coarse["newton_iterations"] + 1 <= 8
    assert fine["linear_iterations"] <= 1.5 * coarse["linear_iterations"]


def test_the_papers_method():
    sinc, usual = (
        manufactured(8, **solver) for solver in ({"method": "sinc", "sinc_step": 0.12}, {})
    )
    found, expected = (fracopt.solve_case(case).summary["state_l2"] for case in (sinc, usual))
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_linear_term_is_a_shift():
    domain = domain_of(*MESH)
    found = FractionalLaplacian(domain, 0.5, nonlinear="700*u").solve("x", shift=300)
    expected = FractionalLaplacian(domain, 0.5).solve("x", shift=1000)
    assert relative_error(*(values_at(u, MESH[0]) for u in (found, expected))) < 2e-8


def test_ufl_and_regions_say_what_a_formula_says():
    domain = domain_of(*MESH)
    x, rate = ufl.SpatialCoordinate(domain.mesh), dolfinx.fem.Constant(domain.mesh, 3.0)
    weight = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1)))
    weight.interpolate(lambda x: x[1])
    terms = [
        "where(x < 0.5, u, 3*exp(u)*y)",
        lambda u: ufl.conditional(x[0] < 0.5, u, rate * ufl.exp(u) * weight),
        {"all": lambda u: rate * ufl.exp(u) * weight.dx(1) * x[1], "x < 0.5": "u"},
    ]
    first, *others = (
        values_at(FractionalLaplacian(domain, 0.5, nonlinear=g).solve(9), MESH[0]) for g in terms
    )
    assert max(relative_error(each, first) for each in others) < 2e-8


@pytest.mark.parametrize(
    ("term", "source", "root"),
    [
        ("u^3", 8, 2),
        ("exp(u)", 1e12, np.log(1e12)),
        ("atan(u - 50)", 0, 50),
        ("5.67e-8*(u*abs(u)^3 - 300^4)", 1e3, (1e3 / 5.67e-8 + 300**4) ** 0.25),
        ("u*sqrt(abs(u))", 1e-9, 1e-6),
        ("u^3 - 2*u", -2, brentq(lambda u: u**3 - 2 * u + 2, -3, -1)),
    ],
)
@pytest.mark.parametrize("s", [0.3, 1.5])
def test_hard_terms_on_an_insulated_body(term, source, root, s):
    """From 0, Newton's own steps are singular, overflow, diverge or cycle."""
    operator = FractionalLaplacian(domain_of(*MESH), s, boundary=Neumann("all"), nonlinear=term)
    np.testing.assert_allclose(values_at(operator.solve(source), MESH[0]), root, 1e-7)


def test_tolerance_refers_to_the_variation_of_an_insulated_body():
    def solve(level):
        term = f"1e-3*sinh(1e3*(u - {level}))"
        operator = FractionalLaplacian(
            domain_of(*MESH), 0.5, boundary=Neumann("all"), nonlinear=term
        )
        return values_at(operator.solve("1e-2*x", guess=level), MESH[0]) - level

    assert relative_error(solve(101325), solve(0)) < 1e-5


def test_a_stiff_term_in_a_region():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5, nonlinear="1e5*max(x - 0.5, 0)*u^3")
    dense = Dense(*MESH)
    term = lambda u, x, t: 1e5 * np.maximum(x[0] - 0.5, 0) * u**3  # noqa: E731
    expected = Equation.stationary(dense, 0.5, 5 * dense.solve(0.5), term).solve()[0]
    assert relative_error(values_at(operator.solve(5), dense.points), expected) < 1e-6


def test_a_guess_chooses_the_branch_on_every_mesh():
    """Bratu's problem has the maximum 2 log cosh(θ/4), where θ = 2 cosh(θ/4)."""
    case = {"mesh": {"shape": "interval", "n": 8}, "adapt": {"tolerance": 1e-4}}
    for guess, ends in ((None, (0, 4)), ("3*sin(pi*x)", (4, 20))):
        case["equation"] = {"s": 1, "nonlinear": "-2*exp(u)", "guess": guess}
        angle = brentq(lambda angle: angle - 2 * np.cosh(angle / 4), *ends)
        found = fracopt.solve_case(case).summary["state_max"]
        assert found == pytest.approx(2 * np.log(np.cosh(angle / 4)), rel=5e-4)


def test_an_unstable_solution_is_pointed_out():
    operator = FractionalLaplacian(domain_of(*MESH), 0.5, nonlinear="10*(u^3 - u)")
    with warns("unstable"):
        assert not operator.solve(0).x.array.any()
    assert values_at(operator.solve(0, guess=-0.3), MESH[0]).min() < -0.7


@pytest.mark.parametrize(
    ("term", "walls", "cause"),
    [
        ("-20*exp(u)", (), "without bound"),
        ("2 + u^2", Neumann("all"), "without bound"),
        ("0*u", Neumann("all"), "without bound|singular"),
        ("log(u)", (), "not finite at the start"),
        (f"-{float(Dense(*MESH).eigenvalues[1]) ** 0.5!r}*u", (), "singular|without bound"),
    ],
)
def test_no_solution_is_never_converged(term, walls, cause):
    operator = FractionalLaplacian(domain_of(*MESH), 0.5, boundary=walls, nonlinear=term)
    with pytest.raises(ConvergenceError, match=cause) as failure:
        operator.solve("x")
    assert np.isfinite(failure.value.result.x.array).all()


def test_the_estimate():
    summary = fracopt.solve_case(manufactured(16, estimate=True)).summary
    assert 0.8 < summary["error_estimate"]["state"] / summary["errors"]["state_l2"] < 1.3


def test_a_fit_finds_a_rate_beside_s():
    domain = shape("square", 8)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    truth = FractionalLaplacian(domain, 0.7, nonlinear="3*u^3")
    sensors = fracopt.Sensors(points, truth.probe(truth.solve(20), fracopt.Sensors(points)), 1e-3)
    rate = dolfinx.fem.Constant(domain.mesh, 1.0)
    operator = FractionalLaplacian(domain, 0.4, nonlinear=lambda u: rate * u**3)
    operator.fit(20, sensors, {"s": (0.1, 1), "rate": (rate, 0.1, 10)}, estimate=False)
    assert [operator.s, float(rate.value)] == pytest.approx([0.7, 3], rel=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"nonlinear": "v^3"}, "'v' is unknown"),
        ({"nonlinear": "t*u"}, "depends on t"),
        ({"nonlinear": lambda u: u.dx(0)}, "no derivative"),
        ({"nonlinear": lambda u: np.exp(u)}, "not with NumPy"),
        ({"nonlinear": lambda u: ufl.as_vector([u, u])}, "scalar"),
        ({"nonlinear": [1]}, "a formula in u"),
        ({"guess": 1}, "this equation is linear"),
        ({"nonlinear": "u", "mean": 0, "boundary": Neumann("all")}, "Take mean out"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        FractionalLaplacian(shape("square", 2 * COMM.size), 0.5, **given).solve(1)


def test_a_parameter_may_be_called_u_only_in_a_linear_case():
    case = {"mesh": {"shape": "interval", "n": 4}, "parameters": {"u": 2}}
    assert fracopt.solve_case(case | {"equation": {"s": 1, "source": "u"}}).converged
    with pytest.raises(InputError, match="Rename"):
        fracopt.solve_case(case | {"equation": {"s": 1, "nonlinear": "u"}})
