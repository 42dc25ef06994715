"""The resolvent, the power, and the equation in time, against dense eigendecompositions."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
from in_time import G, SpaceTime, exact_in_time
from oracles import Dense
from support import MULTIGRIDS, domain_of, grid, jittered, relative_error, shape, sphere, values_at

from fracopt import (
    ControlProblem,
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Robin,
    Sensors,
    Time,
)
from fracopt.base.front import behind
from fracopt.linalg.shifted_solver import ShiftedSum

pytestmark = pytest.mark.ranks
MESH = jittered(6)


@cache
def oracle():
    return Dense(*MESH)


def bump(x):
    return x[0] ** 2 * (1 + x[1:2].sum(axis=0))


def jump(x):
    return 1.0 * (x[0] < 0.5)


def rates(errors):
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize("s", [0.1, 0.6, 1])
@pytest.mark.parametrize("preconditioner", ["cholesky", *MULTIGRIDS])
def test_the_resolvent(s, preconditioner):
    points, cells = jittered(16)
    dense, operator = (
        Dense(points, cells),
        FractionalLaplacian(domain_of(points, cells), s, preconditioner=preconditioner),
    )
    for shift in (1e-7, 3, 0, 1e5, 1e14):
        expected = dense.modes / (dense.eigenvalues**s + shift) @ dense.modes.T @ dense.load(bump)
        assert relative_error(values_at(operator.solve(bump, shift=shift), points), expected) < 1e-8
        assert operator.statistics["rule_error"] <= 5e-9


@pytest.mark.parametrize("s", [0.3, 1, 1.6, 2])
@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize("reaction", [None, 0, 1e-7])
def test_the_power(s, mass, reaction):
    """Without a reaction the walls are held at x, and with one they are insulated."""
    held = reaction is None
    dense = Dense(
        *MESH,
        reaction=reaction and (lambda x: reaction + 0 * x[0]),
        dirichlet=(lambda x: x[0] < 2) if held else None,
        lumped=mass == "lumped",
    ).sharpened()
    walls = Dirichlet("all", "x") if held else Neumann("all")
    operator = FractionalLaplacian(
        domain_of(*MESH), s, reaction=reaction or 0, boundary=walls, mass=mass, transient=True
    )
    rest = dense.free * (bump(MESH[0].T) - (dense.lifting(lambda x: x[0]) if held else 0))
    powers = np.where(dense.eigenvalues > 1e-12, dense.eigenvalues, 0) ** s
    expected = dense.modes * powers @ dense.modes.T @ dense.used_mass @ rest
    assert relative_error(values_at(operator.apply(bump), MESH[0]), expected) < 2e-8


def test_a_shifted_solve_inverts_the_power():
    walls = [Robin("all", 2), Dirichlet("x < 1e-9", "5 + y")]
    operator = FractionalLaplacian(domain_of(*MESH), 0.4, boundary=walls, mass="consistent")
    u = operator.solve(bump)
    again = operator.solve(operator.apply(u) + 7 * u, shift=7)
    assert relative_error(values_at(again, MESH[0]), values_at(u, MESH[0])) < 1e-8
    insulated = FractionalLaplacian(domain_of(*MESH), 0.4, boundary=Neumann("all"), transient=True)
    np.testing.assert_allclose(insulated.solve(1, shift=1e-9).x.array, 1e9, rtol=1e-8)


def errors_in_time(s, order, initial, source=0, transform=lambda z: 1 / z):
    load = oracle().load(bump) if source else 0
    exact = exact_in_time(oracle(), s, order, 0.3, oracle().load(initial), load, transform)
    operator = FractionalLaplacian(domain_of(*MESH), s)
    states = (operator.evolve(source, Time(0.3, n, initial, order)).state for n in (20, 40, 80))
    return [relative_error(values_at(state, MESH[0]), exact) for state in states]


@pytest.mark.parametrize("order", [1, 0.8, 0.5, 0.2])
@pytest.mark.parametrize("s", [0.4, 1])
def test_second_order_from_a_discontinuous_start(s, order):
    assert rates(errors_in_time(s, order, jump)).min() > 1.9


@pytest.mark.parametrize(("order", "least"), [(1, 1.9), (0.5, 1.5)])
def test_the_rate_with_a_source_that_changes(order, least):
    errors = errors_in_time(0.5, order, bump, "9*exp(-4*t)*x^2*(1 + y)", lambda z: 9 / (z + 4))
    assert rates(errors).min() > least


@pytest.mark.slow
def test_many_steps_do_not_add_the_solvers_errors_up():
    x = oracle().eigenvalues ** 0.5 * 0.3 / 1000
    gains = ((1 - (1 - 2 * G) * x) / (1 + G * x) ** 2) ** 1000
    state = FractionalLaplacian(domain_of(*MESH), 0.5).evolve(0, Time(0.3, 1000, jump)).state
    expected = oracle().modes * gains @ oracle().modes.T @ oracle().load(jump)
    assert relative_error(values_at(state, MESH[0]), expected) < 1e-8


def test_one_huge_step_reaches_the_steady_state():
    result = FractionalLaplacian(domain_of(*MESH), 0.7).evolve(bump, Time(1e9, 1, jump))
    assert relative_error(values_at(result.state, MESH[0]), oracle().solve(0.7, bump)) < 1e-6


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("mass", ["lumped", "consistent"])
@pytest.mark.parametrize(
    "mesh", [jittered(9, 1), grid(4, 2), jittered(2, 3), MESH], ids=["1D", "boxes", "3D", "2D"]
)
def test_moving_sources_and_walls(mesh, mass, order):
    def left(x):
        return x[0] < 1e-9

    def walls(x, t):
        return 300 + np.sin(3 * t + x[1:2].sum(axis=0))

    dense = Dense(
        *mesh,
        None,
        lambda x: 1 + x[0],
        lambda x: x[0],
        left,
        lambda x: 2 + 0 * x[0],
        mass == "lumped",
    )
    stages = SpaceTime(dense, 0.6, 0.8, 5, order).stages(bump, lambda x, t: (x[0] - t) ** 2, walls)[
        0
    ]
    boundary = [Robin("all", 2), Dirichlet(left, walls)]
    operator = FractionalLaplacian(
        domain_of(*mesh),
        0.6,
        diffusion="1 + x",
        reaction="x",
        boundary=boundary,
        mass=mass,
        transient=True,
    )
    result = operator.evolve("(x - t)^2", Time(0.8, 5, bump, order))
    assert relative_error(values_at(result.state, mesh[0]), stages[-1]) < 2e-8


@pytest.mark.parametrize("preconditioner", ["cholesky", *MULTIGRIDS])
@pytest.mark.parametrize("source", ["x*y", "exp(-90*((x - t)^2 + (y - 0.5)^2))"])
@pytest.mark.slow
def test_on_a_mesh_whose_loads_are_forgotten_again(source, preconditioner, monkeypatch):
    monkeypatch.setattr("fracopt.equations.transient.stages._CACHED", 16)
    points, cells = jittered(28)
    operators = [
        FractionalLaplacian(domain_of(points, cells), 0.7, preconditioner=preconditioner)
        for _ in "ab"
    ]
    found = operators[0].evolve(source, Time(1, 20, jump))
    monkeypatch.setattr(
        "fracopt.equations.transient.stepper.LoadCache.__call__",
        lambda cache, load: cache._solve(load),
    )
    plain = operators[1].evolve(source, Time(1, 20, jump))
    assert plain.summary["operator_applications"] == 40
    assert relative_error(*(values_at(each.state, points) for each in (found, plain))) < 1e-8


def test_a_source_that_stands_still_needs_few_applications():
    result = FractionalLaplacian(shape("square", 40), 0.5).evolve(
        "1 + sin(5*t)*x", Time(0.5, 200, jump)
    )
    assert result.summary["operator_applications"] < 100


@pytest.mark.parametrize(
    "formula",
    ["-(t*x - y/(1 + t))*(x + t)", "t*x/(1 + y) - 3", "x/(t + y + 1)", "where(t < 0.5, x, 0)"],
)
def test_formulas_that_separate_and_those_that_do_not(formula):
    names = {"where": np.where}
    operator = FractionalLaplacian(domain_of(*MESH), 0.5)
    first, second = (
        values_at(operator.evolve(source, Time(1, 16)).state, MESH[0])
        for source in (formula, lambda x, t: eval(formula, names | {"x": x[0], "y": x[1], "t": t}))
    )
    assert relative_error(first, second) < 1e-9


def two_islands():
    points, cells = jittered(4)
    return np.vstack([points, 3 * points + 2]), np.vstack([cells, cells + len(points)])


@pytest.mark.parametrize("order", [1, 0.5])
@pytest.mark.parametrize("preconditioner", ["cholesky", MULTIGRIDS[-1]])
@pytest.mark.parametrize(
    "mesh", [sphere(3), jittered(16), two_islands()], ids=["sphere", "square", "islands"]
)
def test_mass_is_conserved_without_a_reaction(mesh, preconditioner, order):
    dense = Dense(*mesh, 2, dirichlet=None)
    dense.eigenvalues[dense.eigenvalues < 1e-9] = 0
    walls = Neumann("all") if mesh[0].shape[1] == 2 else ()
    operator = FractionalLaplacian(
        domain_of(*mesh, "triangle"),
        0.3,
        boundary=walls,
        preconditioner=preconditioner,
        transient=True,
    )
    result = operator.evolve(0, Time(0.5, 40, bump, order))
    masses = [entry["mass"] for entry in result.summary["time_history"]]
    np.testing.assert_allclose(masses, dense.load(bump).sum(), rtol=1e-12)
    assert (
        relative_error(
            values_at(result.state, mesh[0]),
            exact_in_time(dense, 0.3, order, 0.5, dense.load(bump)),
        )
        < 2e-5
    )


def test_a_pulse_that_ends_with_a_step_brings_its_whole_mass():
    operator = FractionalLaplacian(shape("square", 4), 0.5, boundary=Neumann("all"), transient=True)
    assert operator.evolve("t < 0.3", Time(1, 10)).summary["time_history"][-1][
        "mass"
    ] == pytest.approx(0.3)


@pytest.mark.parametrize("order", [1, 0.5])
def test_other_units_an_offset_and_stretched_cells(order):
    points, length, age, s = MESH[0] * [1, 0.01], 3e3, 3e8, 0.6
    expected = SpaceTime(Dense(points, MESH[1]), s, 0.01, 8, order).stages(lambda x: x[0])[0][-1]
    k = length**2 * age ** (-order / s)
    operator = FractionalLaplacian(
        domain_of(length * points + 1e6, MESH[1]), s, diffusion=k, boundary=Dirichlet("all", 290)
    )
    state = operator.evolve(0, Time(0.01 * age, 8, f"290 + 1e-2*(x - 1e6)/{length}", order)).state
    assert relative_error(100 * (values_at(state, length * points + 1e6) - 290), expected) < 1e-6


def test_readings_between_steps_and_probes_without_times():
    operator, points = (
        FractionalLaplacian(domain_of(*MESH), 0.5),
        np.array([[0.3, 0.4], [0.6, 0.7]]),
    )
    stages, start = SpaceTime(oracle(), 0.5, 1, 5).stages(bump)
    curves = np.vstack([start, stages[1::2]]) @ oracle().reader(points).T
    probed = operator.evolve(0, Time(1, 5, bump, save_every=2), sensors=Sensors(points)).sensors
    np.testing.assert_allclose(probed["t"], np.repeat([0, 0.4, 0.8, 1], 2))
    np.testing.assert_allclose(probed["model"], curves[[0, 2, 4, 5]].ravel(), rtol=1e-7)
    timed = operator.evolve(0, Time(1, 5, bump), sensors=Sensors(points, times=[0.45, 1])).sensors
    np.testing.assert_allclose(
        timed["model"], [0.75 * curves[2, 0] + 0.25 * curves[3, 0], curves[5, 1]], rtol=1e-7
    )


@pytest.mark.parametrize("order", [1, 0.5])
@pytest.mark.slow
def test_memory_stays_flat(order):
    held = {}

    def measure(record):
        held[record["step"] >= 100] = tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    FractionalLaplacian(shape("square", 48), 1).evolve(
        1, Time(1, 400, jump, order), callback=measure
    )
    tracemalloc.stop()
    assert held[True] - held[False] < 0.05 * 300 * 8 * 49**2


def test_the_estimate_sees_the_steps():
    operator = FractionalLaplacian(shape("interval", 200), 0.5)
    result = operator.evolve(0, Time(1, 4, "sin(pi*x)"))
    true_error = abs(result.summary["state_max"] * np.exp(np.pi) - 1)
    assert result.estimate_error()["state"] == pytest.approx(true_error, rel=0.3)


def test_a_step_that_fails_is_no_success():
    operator = FractionalLaplacian(shape("square", 30), 0.5, preconditioner="gamg")

    def spoil(record):
        if record["step"] == 2:
            behind(operator).setup.solver.sum = lambda _, load, *__: ShiftedSum(load, failure="why")

    with pytest.raises(ConvergenceError, match=r"At t = 0\.5: .*why") as caught:
        operator.evolve(1, Time(1, 4), callback=spoil)
    assert not caught.value.result.converged
    assert caught.value.result.summary["time_history"][-1]["t"] == 0.5


def test_refusals():
    square, time = shape("square", 4), Time(1, 2)
    insulated = FractionalLaplacian(square, 0.5, boundary=Neumann("all"), transient=True)
    moving = FractionalLaplacian(square, 0.5, boundary=Dirichlet("all", "t"), transient=True)
    for work, message in [
        (lambda: FractionalLaplacian(square, 1.5).evolve(0, time), "needs s ≤ 1"),
        (lambda: FractionalLaplacian(square, 1.5).solve(0, shift=1), "needs s ≤ 1"),
        (lambda: FractionalLaplacian(square, 0.5, method="sinc").evolve(0, time), "'sinc' is one"),
        (
            lambda: FractionalLaplacian(square, 0.5, diffusion="1 + t", transient=True),
            "Coefficients and regions never",
        ),
        (lambda: FractionalLaplacian(square, 0.5, reaction=lambda x, t: t), "second argument"),
        (lambda: FractionalLaplacian(square, 0.5, boundary=Neumann("all")), "transient=True"),
        (lambda: insulated.solve(1), "singular"),
        (lambda: insulated.solve(1, shift=-1), "0 or more"),
        (lambda: ControlProblem(insulated, 1, 1), "singular"),
        (lambda: moving.solve(1), "depend on t"),
        (lambda: moving.evolve("1/(t < 0.5)", time), "inf at .* and t = 0.5"),
        (lambda: moving.evolve(0, 1.0), "fracopt.Time"),
        (lambda: moving.evolve(0, time, sensors=Sensors([[0, 0]], times=2)), "not between 0 and"),
        (lambda: moving.evolve(0, time, sensors=Sensors([[0, 0]], [1])), "needs its time"),
        (lambda: Time(1, 0), "steps"),
        (lambda: Time(1, 5, order=1.5), "order"),
    ]:
        with pytest.raises(InputError, match=message):
            work()
