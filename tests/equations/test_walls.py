"""Fluxes, ambient values, and singular problems with a mean."""

from math import gamma

import dolfinx
import numpy as np
import pytest
from oracles import Dense, one
from support import domain_of, evaluated, jittered, relative_error, shape, values_at, warns

from fracopt import (
    ControlProblem,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Robin,
    Sensors,
    Time,
    solve_case,
)
from fracopt.base.conflicts import CONFLICTS

pytestmark = pytest.mark.ranks

LEFT, RIGHT, INSULATED = "x < 1e-9", "x > 1 - 1e-9", Neumann("all")


def along_x(state):
    return state.function_space.tabulate_dof_coordinates()[:, 0], state.x.array


@pytest.mark.parametrize(
    ("dimension", "boxes"), [(1, False), (2, True), (3, False), (3, True), (2, False)]
)
def test_a_flux_against_an_ambient_value_gives_a_ramp(dimension, boxes):
    walls = [Neumann("all", "6*(x < 1e-9)"), Robin(RIGHT, 2, 20)]
    domain = domain_of(*jittered(4, dimension, boxes))
    x, state = along_x(FractionalLaplacian(domain, 0.3, diffusion=4, boundary=walls).solve(0))
    np.testing.assert_allclose(state, 23 + 1.5 * (1 - x), 1e-9)


def test_data_that_varies_is_lifted_as_the_dense_solve_does():
    points, cells = jittered(6)
    dense = Dense(
        points, cells, reaction=one, dirichlet=lambda x: x[0] < 1e-9, inflow=lambda x: x[0] * x[1]
    )
    walls = [Neumann("all", lambda x: x[0] * x[1]), Dirichlet(LEFT, "y")]
    state = FractionalLaplacian(domain_of(points, cells), 0.4, reaction=1, boundary=walls).solve(1)
    expected = dense.solve(0.4) + dense.lifting(lambda x: x[1])
    assert relative_error(values_at(state, points), expected) < 1e-8


@pytest.mark.parametrize("coefficient", [1e-9, 1e9, 1])
def test_a_large_ambient_value_costs_no_digits(coefficient):
    walls = [
        INSULATED,
        Neumann(LEFT, 1e-3),
        Neumann(RIGHT, -1e-3),
        Robin("y < 1e-9", coefficient, 1e6),
    ]
    domain = domain_of(*jittered(20))
    warm = FractionalLaplacian(domain, 0.5, boundary=walls).solve(0).x.array - 1e6
    walls[-1] = Robin("y < 1e-9", coefficient)
    np.testing.assert_allclose(
        warm, FractionalLaplacian(domain, 0.5, boundary=walls).solve(0).x.array, atol=1e-8
    )


def test_a_tiny_coefficient_holds_a_flux_at_a_huge_level():
    walls = [INSULATED, Neumann(LEFT, 1), Robin(RIGHT, 1e-6)]
    x, state = along_x(FractionalLaplacian(shape("square", 20), 0.5, boundary=walls).solve(0))
    np.testing.assert_allclose(state - 1e6, 1 - x, atol=1e-6)


@pytest.mark.parametrize("order", [0.6, 1])
@pytest.mark.slow
def test_data_in_time_is_followed(order):
    """The lifting is t·x, so this source leaves the state equal to it."""
    walls = [INSULATED, Neumann(LEFT, "-t", lifting=True), Robin(RIGHT, 2, lambda x, t: 1.5 * t)]
    operator = FractionalLaplacian(
        shape("square", 4), 0.4, degree=2, boundary=walls, transient=True
    )
    source = f"x*t^{1 - order}/{gamma(2 - order)}"
    x, state = along_x(operator.evolve(source, Time(2, order=order, tolerance=1e-4)).state)
    np.testing.assert_allclose(state, 2 * x, atol=2e-4)
    with pytest.raises(InputError, match="depend on t"):
        operator.solve(1)


@pytest.mark.parametrize(("flux", "heat"), [(3, 3), ("1e4*(0.31 < t < 0.3101)", 1), ("t^3", 0.25)])
def test_all_heat_that_enters_an_insulated_body_stays(flux, heat):
    walls = [INSULATED, Neumann(LEFT, flux)]
    operator = FractionalLaplacian(domain_of(*jittered(6)), 1, boundary=walls, transient=True)
    assert operator.evolve(0, Time(1, 5)).summary["time_history"][-1]["mass"] == pytest.approx(
        heat, 1e-5
    )
    operator.s = 0.5
    with pytest.raises(InputError, match=r"boundary\[2\].flux .* Use inflow.* lifting = true"):
        operator.evolve(0, Time(1, 5))


@pytest.mark.parametrize(("inflow", "mass"), [(3, 3), ("1e4*(0.31 < t < 0.3101)", 1)])
def test_inflow_conserves_mass_for_fractional_order(inflow, mass):
    boundary = [INSULATED, Neumann(LEFT, inflow=inflow)]
    options = {"diffusion": 1e-2, "boundary": boundary, "transient": True}
    operator = FractionalLaplacian(domain_of(*jittered(4)), 0.4, **options)
    history = operator.evolve(0, Time(1, 3)).summary["time_history"]
    assert history[-1]["mass"] == pytest.approx(mass, 1e-6)


def test_inflow_matches_series_and_has_derivative():
    domain = shape("interval", 200)
    inflow = dolfinx.fem.Constant(domain.mesh, 2.0)
    operator = FractionalLaplacian(domain, 0.75, boundary=Neumann(LEFT, inflow=inflow))
    linearization, frequencies = operator.linearize(0), (np.arange(200_000) + 0.5) * np.pi
    expected = 2 * (np.cos(frequencies / 2) * frequencies**-1.5).sum()
    point = np.array([[0.5]])
    assert evaluated(linearization.state, point) == pytest.approx(2 * expected, 1e-4)
    assert evaluated(linearization.tangent({inflow: 1.0}), point) == pytest.approx(expected, 1e-4)


def test_inflow_balances_source_in_singular_problem():
    boundary = [INSULATED, Neumann(LEFT, inflow=2)]
    operator = FractionalLaplacian(shape("interval", 200), 0.75, boundary=boundary, mean=1)
    frequencies = np.arange(1, 200_000) * np.pi
    expected = 1 + 4 * (np.cos(frequencies / 2) * frequencies**-1.5).sum()
    assert evaluated(operator.solve(-2), np.array([[0.5]])) == pytest.approx(expected, 1e-4)
    with pytest.raises(InputError, match="with the walls' inflow, does not balance"):
        operator.solve(0)


@pytest.mark.slow
def test_a_heated_rod_follows_its_series():
    operator = FractionalLaplacian(
        shape("interval", 8), 1, degree=4, boundary=[INSULATED, Neumann(RIGHT, 1)], transient=True
    )
    x, state = along_x(operator.evolve(0, Time(0.1, tolerance=1e-6)).state)
    k = np.pi * np.arange(1, 9)[:, None]
    decaying = (2 * np.cos(k) / k**2 * np.cos(k * x) * np.exp(-0.1 * k**2)).sum(axis=0)
    np.testing.assert_allclose(state, 0.1 + x**2 / 2 - 1 / 6 - decaying, atol=2e-6)


def test_a_control_works_against_the_walls():
    points, cells = jittered(4)
    dense = Dense(points, cells, dirichlet=None, robin=one, inflow=lambda x: 3 + x[0])
    control, objective = dense.optimum(0.5, one, 0.01, lower=-4.5, lifting=dense.lifting(one))
    operator = FractionalLaplacian(domain_of(points, cells), 0.5, boundary=Robin("all", 1, "3 + x"))
    result = ControlProblem(operator, 1, 0.01, lower=-4.5).solve()
    assert result.objective == pytest.approx(objective, 1e-7)
    assert relative_error(values_at(result.control, dense.midpoints), control) < 1e-5


def test_a_fit_finds_a_flux():
    mesh = shape("square", 4).mesh
    flux = dolfinx.fem.Constant(mesh, 1.0)
    operator = FractionalLaplacian(
        mesh, 0.5, boundary=[INSULATED, Dirichlet(LEFT), Neumann(RIGHT, flux)]
    )
    operator.fit(0, Sensors([[0.3, 0.2], [0.8, 0.5]], [0.75, 2], 0.01), {"q": (flux, 0.1, 10)})
    assert flux.value == pytest.approx(2.5, 1e-6)


@pytest.mark.parametrize(
    "settings",
    [{"method": "sinc", "sinc_step": 0.1}, {"preconditioner": "cholesky"}, {"degree": 3}, {}],
)
@pytest.mark.parametrize("s", [1, 2.5, 0.3])
def test_the_mean_fixes_the_constant(s, settings):
    points, cells = jittered(16 if "degree" not in settings else 6)
    dense = Dense(
        points, cells, dirichlet=None, inflow=lambda x: x[0] - 0.5, degree=settings.get("degree", 1)
    )
    dense.eigenvalues[0] = 0
    expected = 7 + dense.solve(s, lambda x: x[1] - 0.5) + dense.lifting(one)
    operator = FractionalLaplacian(
        domain_of(points, cells), s, boundary=Neumann("all", "x - 0.5"), mean=7, **settings
    )
    assert np.abs(evaluated(operator.solve("y - 0.5"), dense.points) - expected).max() < 1e-7


def test_each_loose_part_gets_the_mean_and_must_balance():
    points, cells = jittered(4)
    parts = (
        np.vstack([points + np.array([2 * k, 0]) for k in range(3)]),
        np.vstack([cells + k * len(points) for k in range(3)]),
    )
    operator = FractionalLaplacian(
        domain_of(*parts), 0.5, boundary=[INSULATED, Dirichlet(LEFT, 1)], mean=5
    )
    x, state = along_x(operator.solve(0))
    np.testing.assert_allclose(state, np.where(x < 1.5, 1, 5))
    with pytest.raises(InputError, match=r"around \([23].* is -1, or -1 per volume"):
        operator.solve("sign(x - 3.5)")


def test_an_imbalance_is_refused_or_named():
    operator = FractionalLaplacian(shape("square", 8), 0.5, boundary=INSULATED, mean=0)
    with pytest.raises(InputError, match=r"source does not balance.* is 0\.25,"):
        operator.solve("x - 0.25")
    with warns("out of balance by about 4e-04"):
        state = operator.solve("x - 0.4999")
    np.testing.assert_allclose(state.x.array, operator.solve("x - 0.5").x.array, atol=1e-8)


def test_for_order_one_a_flux_may_balance_the_source():
    walls = [INSULATED, Neumann(RIGHT, -2)]
    operator = FractionalLaplacian(shape("square", 4), 1, degree=2, boundary=walls, mean=0)
    x, state = along_x(operator.solve(2))
    np.testing.assert_allclose(state, 1 / 3 - x**2, atol=1e-8)
    with pytest.raises(InputError, match=r"with the walls' flux, does not balance.* is -1,"):
        operator.solve(1)
    operator.s = 0.9
    with pytest.raises(InputError, match="walls' flux does not balance"):
        operator.solve(2)


def test_a_mean_that_has_no_say_is_refused():
    domain = shape("square", 4)
    with pytest.raises(InputError, match="this one has none"):
        FractionalLaplacian(domain, 0.5, mean=0)
    operator = FractionalLaplacian(domain, 0.5, boundary=INSULATED, mean=0)
    for other, attempt in {
        "control": lambda: ControlProblem(operator, 1, 1),
        "time": lambda: operator.evolve(0, Time(1, 1)),
        "shift": lambda: operator.solve(0, shift=1),
    }.items():
        with pytest.raises(InputError) as refusal:
            attempt()
        assert str(refusal.value) == CONFLICTS["mean", other]


@pytest.mark.slow
def test_a_case_has_walls_with_data_and_adapts_with_a_mean():
    case = {
        "mesh": {"shape": "square", "n": 2},
        "parameters": {"q": 2},
        "equation": {"s": 0.5, "source": "pi*cos(pi*y)", "mean": 1},
        "boundary": [
            {"where": "all", "type": "neumann"},
            {"where": [LEFT, RIGHT], "type": "neumann", "flux": "q*(2*x - 1)"},
        ],
        "solver": {"degree": "auto"},
        "adapt": {"tolerance": 1e-4},
        "exact": {"state": "cos(pi*y) + 2*x"},
    }
    summary = solve_case(case).summary
    assert summary["errors"]["state_l2"] < 1.5e-4 * summary["state_l2"]
    for entry, message in [
        ({"type": "neumann", "value": 1}, "'dirichlet' or 'robin' only. A Neumann wall takes flux"),
        ({"type": "robin", "coefficient": 1, "flux": 1}, "flux belongs to type = 'neumann' only"),
        ({"type": "neumann", "inflow": 1, "lifting": True}, "lifting = true applies to flux"),
        ({"type": "neumann", "flux": "t"}, r"boundary\[1\].flux"),
    ]:
        with pytest.raises(InputError, match=message):
            solve_case(case | {"parameters": {}, "boundary": [{"where": "all", **entry}]})


@pytest.mark.parametrize(
    ("dimension", "degree", "flux", "inflow", "within"),
    [
        (2, 1, "abs(y - 0.413) < 0.002", 0.004, 1e-8),
        (2, 3, "exp(-((y - 0.413)/0.002)^2)", 0.002 * np.pi**0.5, 1e-6),
        (3, 2, "exp(-((y - 0.413)^2 + (z - 0.7)^2)/1e-6)", 1e-6 * np.pi, 1e-5),
        (3, 1, "hypot(y - 0.413, z - 0.7) < 0.01", 1e-4 * np.pi, 2e-3),
    ],
)
@pytest.mark.parametrize("boxes", [False, True])
def test_a_narrow_flux_arrives_whole(boxes, dimension, degree, flux, inflow, within):
    """On an insulated body the ordinary equation keeps all that flows in."""
    domain = domain_of(*jittered(3, dimension, boxes))
    walls = [INSULATED, Neumann(LEFT, flux)]
    operator = FractionalLaplacian(domain, 1, boundary=walls, degree=degree, transient=True)
    mass = operator.evolve(0, Time(1, 1)).summary["time_history"][-1]["mass"]
    assert mass == pytest.approx(inflow, rel=within)
