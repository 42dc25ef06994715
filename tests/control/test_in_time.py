"""Control in time, against a dense solve of the space-time problem."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from controls import gradient_of
from in_time import SpaceTime
from oracles import Dense
from support import COMM, domain_of, jittered, relative_error, shape, values_at, warns

from fracopt import (
    ControlProblem,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Sensors,
    Time,
)
from fracopt.base.front import behind
from fracopt.equations.transient.grid import TimeGrid

pytestmark = pytest.mark.ranks
MESH, S, END, STEPS, MU = jittered(4), 0.6, 0.7, 4, 0.01
POINTS = np.random.default_rng(0).uniform(0.2, 0.8, (6, 2))
READINGS = POINTS, POINTS[:, 0] - 0.3, 2.0, np.array([0, 0.4, 0.35, 0.35, 0.6, END])


def target(x, t):
    return 12 * x[0] * (1 - x[0]) * (x[1] - t)


def shape_at_end(x):
    return x[0] * x[1]


FEATURES = {
    "free": {"target": target},
    "box": {"target": target, "lower": -1, "upper": 2},
    "moving bounds": {
        "target": target,
        "lower": lambda x, t: -t * x[0],
        "upper": lambda x, t: 1 + t * x[1],
    },
    "sparse": {"target": target, "sparsity": 0.03, "upper": 3},
    "regions": {"target": target, "region": lambda x: x[0] < 0.5, "observe": lambda x: x[1] > 0.4},
    "final": {"final_target": shape_at_end, "final_weight": 2, "lower": 0},
    "sensors": {"sensors": READINGS, "initial": shape_at_end, "upper": 1},
    "together": {
        "target": target,
        "final_target": shape_at_end,
        "final_weight": 0.5,
        "sensors": READINGS,
        "lower": -2,
        "upper": lambda x, t: 1 + t + x[0],
        "sparsity": 0.01,
        "region": lambda x: x[0] + x[1] > 0.6,
        "observe": lambda x: x[0] < 0.8,
        "initial": lambda x: x[1],
        "source": lambda x, t: t - x[0],
        "walls": lambda x, t: t * x[1],
    },
}


@cache
def dense_optimum(feature, order):
    return SpaceTime(Dense(*MESH), S, END, STEPS, order).optimum(MU, **FEATURES[feature])


def problem(order=1, mu=MU, initial=0, walls=0, sensors=None, **settings):
    operator = FractionalLaplacian(
        domain_of(*MESH), S, boundary=Dirichlet("all", walls), transient=True
    )
    if sensors:
        sensors = Sensors(*sensors[:3], times=sensors[3], radius=1e-7)
    return ControlProblem(
        operator, mu=mu, time=Time(END, STEPS, initial, order), sensors=sensors, **settings
    )


def check(result, control, objective):
    oracle = Dense(*MESH)
    found = np.array([values_at(frame["control"], oracle.midpoints) for frame in result.series[1:]])
    norm = np.sqrt(END * (control**2).mean(axis=0) @ oracle.volumes)
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert result.summary["control_l2"] == pytest.approx(norm, rel=2e-6)
    assert np.sqrt(END * ((found - control) ** 2).mean(axis=0) @ oracle.volumes) <= 2e-6 * norm


@pytest.mark.parametrize(
    ("order", "optimizer"),
    [(1, "bqnls"), (0.7, "blmvm"), (0.7, "spg"), (1, "newton"), (0.7, "newton")],
)
@pytest.mark.parametrize("feature", FEATURES)
def test_features(feature, order, optimizer):
    result = problem(order, optimizer=optimizer, **FEATURES[feature]).solve()
    check(result, *dense_optimum(feature, order))
    assert result.summary["optimizer"] == optimizer


@pytest.mark.parametrize("mu", [1e-4, 1e-6])
def test_a_small_mu(mu):
    expected = SpaceTime(Dense(*MESH), S, END, STEPS).optimum(mu, **FEATURES["box"])
    check(problem(mu=mu, **FEATURES["box"]).solve(), *expected)


def test_insulated_walls_and_a_consistent_mass():
    dense = Dense(*MESH, dirichlet=None, lumped=False)
    dense.eigenvalues[0] = 0
    operator = FractionalLaplacian(
        domain_of(*MESH), S, boundary=Neumann("all"), mass="consistent", transient=True
    )
    result = ControlProblem(operator, mu=MU, time=Time(END, STEPS), **FEATURES["box"]).solve()
    check(result, *SpaceTime(dense, S, END, STEPS).optimum(MU, **FEATURES["box"]))


def test_other_units_with_an_offset():
    age, length, level = 1e6, 50.0, 290.0
    operator = FractionalLaplacian(
        domain_of(length * MESH[0], MESH[1]),
        S,
        diffusion=length**2 * age ** (-1 / S),
        boundary=Dirichlet("all", level),
    )
    result = ControlProblem(
        operator,
        lambda x, t: level + target(x / length, t / age),
        MU * age**2,
        lower=-1 / age,
        upper=2 / age,
        time=Time(END * age, STEPS, level),
    ).solve()
    assert result.objective / (age * length**2) == pytest.approx(
        dense_optimum("box", 1)[1], rel=1e-6
    )


@pytest.mark.parametrize("order", [1, 0.7])
def test_taylor_remainder_is_quadratic(order):
    smooth = {
        k: v for k, v in FEATURES["together"].items() if k not in ("lower", "upper", "sparsity")
    }
    reduced = behind(problem(order, **smooth)).reduced()
    space = reduced.space
    z, direction = np.random.default_rng(COMM.rank).standard_normal((2, len(space.sampling.cells)))
    base = reduced.evaluate(space.control(z))
    slope = space.sampling.integral(gradient_of(reduced, base) * direction)
    moved = [
        reduced.evaluate(space.control(z + h * direction)).objective - base.objective - h * slope
        for h in (0.04, 0.02, 0.01)
    ]
    np.testing.assert_allclose(np.diff(np.log2(moved)), -2, atol=1e-3)


@pytest.mark.parametrize(("order", "optimizer"), [(1, "bqnls"), (0.7, "newton")])
@pytest.mark.slow
def test_iterations_do_not_grow_with_the_steps(order, optimizer):
    operator = FractionalLaplacian(shape("square", 8), S)
    counts = [
        ControlProblem(
            operator,
            target,
            MU,
            lower=-1,
            upper=2,
            time=Time(1, steps, order=order),
            optimizer=optimizer,
        )
        .solve()
        .iterations
        for steps in (8, 128)
    ]
    assert counts[1] <= counts[0] + 2


def test_sweeps_and_a_mu_that_the_noise_chooses():
    posed = problem(**FEATURES["box"])
    first = posed.solve()
    assert posed.solve().iterations < first.iterations / 2
    posed.time = Time(END, STEPS, order=0.7)
    check(posed.solve(), *dense_optimum("box", 0.7))
    readings = POINTS[1:], POINTS[1:, 0], 0.02, READINGS[3][1:]
    summary = problem(mu="auto", sensors=readings, lower=0).solve().summary
    assert summary["sensor_misfit"] == pytest.approx(1, abs=1e-3)


@pytest.mark.slow
def test_what_would_not_fit_is_refused_at_once():
    operator = FractionalLaplacian(shape("square", 64), S)
    with pytest.raises(InputError, match=r"needs about .* GiB of memory"):
        ControlProblem(operator, 1, MU, time=Time(1, 10**7))


def test_warnings_and_refusals():
    with warns("order ≤ 1/2"):
        problem(0.4, final_weight=1)
    for work, message in [
        (lambda: problem(target=1, discretization="variational"), "must be 'p0'"),
        (lambda: problem(target=1, stopping="paper"), "stationary problem"),
        (lambda: problem(), "a final_weight"),
        (lambda: problem(target=1, final_target="x"), "Set a positive final_weight"),
        (lambda: problem(target=1, lower="t", upper=0.5), "lower must not exceed"),
        (lambda: problem(target=1).adapt(), "moves in time"),
        (
            lambda: ControlProblem(problem(target=1).operator, 1, 1, final_weight=1),
            "belong to a problem in time",
        ),
        (lambda: ControlProblem(problem(target=1).operator, "t", 1), "Only in a problem in time"),
    ]:
        with pytest.raises(InputError, match=message):
            work()


@pytest.mark.parametrize(("mu", "preconditioner"), [(1e-4, "auto"), (0.02, "gamg")])
@pytest.mark.slow
def test_loose_steps_lead_to_the_same_control(mu, preconditioner, monkeypatch):
    monkeypatch.setattr("fracopt.linalg.inverse.is_small", lambda _: False)
    results = []
    for dense_size in (0, 600):
        monkeypatch.setattr("fracopt.equations.transient.stepper.DENSE_SIZE", dense_size)
        operator = FractionalLaplacian(shape("square", 8), S, preconditioner=preconditioner)
        posed = ControlProblem(operator, target, mu, lower=-1, upper=2, time=Time(END, STEPS))
        results.append(posed.solve().summary)
    assert results[0]["control_l2"] == pytest.approx(results[1]["control_l2"], rel=2e-6)
    assert results[0]["history"] != results[1]["history"]


def known_optimum(n, **time):
    """u = t sin πx and p = (t − 1) sin πx, for μ = 1 and s = 1/2."""
    return ControlProblem(
        FractionalLaplacian(shape("interval", n), 0.5),
        "(t + 1 - pi*(t - 1))*sin(pi*x)",
        1,
        source="(t + pi*t)*sin(pi*x)",
        time=Time(1, **time),
    ).solve()


def test_the_estimate_of_a_control_in_time():
    result, x = known_optimum(16, steps=4), (np.arange(1600) + 0.5) / 1600
    nodes, midpoints = np.linspace(0, 1, 17), (np.arange(16)[:, None] + 0.5) / 16
    state = np.interp(x, nodes, values_at(result.state, nodes[:, None]))
    controls = np.kron(
        [values_at(f["control"], midpoints) for f in result.series[1:]], np.ones((400, 100))
    )
    true = {
        "state": relative_error(state, np.sin(np.pi * x)),
        "control": relative_error(controls, np.outer(1 - x, np.sin(np.pi * x))),
    }
    for name, error in true.items():
        assert 0.7 < result.estimate_error()[name] / error < 1.5


@pytest.mark.parametrize("order", [pytest.param(0.7, marks=pytest.mark.slow), 1])
@pytest.mark.slow
def test_a_control_meets_a_tolerance_in_time(order):
    def solved(**time):
        source, time = "40*(0.33 < t < 0.36)", Time(1, initial="x", order=order, **time)
        operator = FractionalLaplacian(shape("interval", 8), S)
        return ControlProblem(
            operator, "x*(t > 0.6)", 0.1, source=source, upper=1, time=time
        ).solve()

    found, nodes = solved(steps=2, tolerance=3e-3), np.linspace(0, 1, 9)[:, None]
    reference = solved(steps=200 if order == 1 else 800, save_every=10**4)
    assert relative_error(values_at(found.state, nodes), values_at(reference.state, nodes)) < 3e-3
    assert (
        len({round(step, 9) for step in np.diff([e["t"] for e in found.summary["time_history"]])})
        > 2
    )
    np.testing.assert_array_equal(found.series.times, [0, 0.5, 1])


@pytest.mark.parametrize("order", [1, 0.7])
def test_the_gradient_is_exact_on_unequal_steps(order):
    smooth = {
        k: v for k, v in FEATURES["together"].items() if k not in ("lower", "upper", "sparsity")
    }
    posed = problem(order, **smooth)
    grid = TimeGrid.equal(posed.time).halved(np.array([1, 0, 0, 1])).cut(np.array([2]), 0.3)
    reduced = replace(posed._update(), grid=grid).with_equation(behind(posed.operator)).reduced()
    space = reduced.space
    z, direction = np.random.default_rng(COMM.rank).standard_normal((2, len(space.sampling.cells)))
    ahead, back = (reduced.evaluate(space.control(z + h * direction)).objective for h in (1, -1))
    slope = space.sampling.integral(
        gradient_of(reduced, reduced.evaluate(space.control(z))) * direction
    )
    assert slope == pytest.approx((ahead - back) / 2, rel=1e-7)


def pulsed(time, target=0, **bounds):
    operator = FractionalLaplacian(shape("interval", 4), S)
    return ControlProblem(operator, target, 0.1, time=time, **bounds).solve()


def test_equal_steps_are_cut_at_a_pulse_of_a_control_bound():
    result = pulsed(Time(1, 10), lower="1e3*(0.3365 < t < 0.3375)")
    assert result.summary["control_l2"] == pytest.approx(1e3 * 1e-3**0.5, rel=1e-3)
    np.testing.assert_allclose(result.series.times, np.linspace(0, 1, 11))


@pytest.mark.parametrize(
    ("pulse", "square"),
    [
        ("(0.3365 < t < 0.3375)", 1e-3),
        pytest.param(
            "exp(-((t - 0.337)/5e-4)^2)", 5e-4 * (np.pi / 2) ** 0.5, marks=pytest.mark.slow
        ),
    ],
)
def test_equal_steps_resolve_a_pulse_of_the_target_over_an_offset(pulse, square):
    operator = FractionalLaplacian(shape("interval", 2), S, boundary=Neumann("all"), transient=True)
    result = ControlProblem(operator, f"1e5 + {pulse}", 1, time=Time(1, 4, 1e5)).solve()
    # The state stays small beside the pulse, so this is about half the pulse's square.
    assert result.objective == pytest.approx(square / 2, rel=0.01)


def test_equal_steps_are_kept_for_a_target_with_a_moving_front():
    operator = FractionalLaplacian(shape("interval", 32), S)
    result = ControlProblem(operator, "x < t", 1e9, time=Time(1, 10)).solve()
    assert len(result.summary["time_history"]) == 11
    assert result.objective == pytest.approx(1 / 4, rel=1e-6)


@pytest.mark.slow
def test_equal_steps_resolve_a_pulse_of_the_nonlinear_term():
    """The pulse damps all earlier control by 1/e, which leaves a least-norm problem."""
    term = "1e3*(0.6 < t < 0.601)*u"
    operator = FractionalLaplacian(shape("interval", 2), S, boundary=Neumann("all"), nonlinear=term)
    problem = ControlProblem(operator, mu=1, final_target=1, final_weight=1, time=Time(1, 1))
    assert problem.solve().objective == pytest.approx(0.5 / (1.4 + 0.6 / np.e**2), rel=2e-3)


@pytest.mark.slow
def test_a_tolerance_finds_a_smooth_pulse_of_the_target():
    result = pulsed(Time(1, 2, tolerance=1e-2), "1e3*exp(-((t - 0.337)/5e-4)^2)")
    # The state stays small beside the pulse, so this is about half the target's square.
    assert result.summary["objective"] == pytest.approx(250 * (np.pi / 2) ** 0.5, rel=0.01)
