"""Steps that a tolerance chooses, against the inverse Laplace transform."""

import numpy as np
import pytest
from in_time import exact_in_time
from oracles import Dense
from step_problems import MESH, PROBLEMS, S, evolved, oracle, readings_error, state_error, steps_of
from support import domain_of, jittered, relative_error, shape, values_at

from fracopt import (
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Sensors,
    Time,
)

pytestmark = pytest.mark.ranks
QUICK = [("slug", 0.5, 1e-4), ("stiff start", 1, 1e-6), ("jump", 0.3, 1e-2)]
SLOW = [(name, order, 10.0**-k) for name in PROBLEMS for order in (0.3, 0.6, 1) for k in (2, 4, 6)]


@pytest.mark.parametrize(
    ("name", "order", "tolerance"),
    [*(pytest.param(*each, marks=pytest.mark.slow) for each in SLOW), *QUICK],
)
@pytest.mark.slow
def test_every_frame_meets_the_tolerance(name, order, tolerance, folder):
    series = evolved(name, order, tolerance, folder=folder, steps=4).series
    np.testing.assert_array_equal(series.times, [0, 0.25, 0.5, 0.75, 1])
    for t, frame in zip(series.times[1:], series[1:], strict=True):
        assert state_error(name, order, t, frame["state"]) <= tolerance


@pytest.mark.parametrize("order", [pytest.param(0.3, marks=pytest.mark.slow), 1])
def test_readings_over_four_decades_take_few_steps_of_few_lengths(order):
    times = np.geomspace(1e-4, 1, 25)
    result = evolved("stiff start", order, 1e-4, times)
    assert readings_error("stiff start", order, times, result) <= 1e-4
    assert steps_of(result) <= 150
    lengths = np.diff([entry["t"] for entry in result.summary["time_history"]])
    powers = np.log2(20 * lengths)
    np.testing.assert_allclose(powers, powers.round(), atol=1e-6)


def test_the_error_stays_relative_as_the_state_fades():
    end = 25 / oracle().eigenvalues[0] ** S
    state = (
        FractionalLaplacian(domain_of(*MESH), S)
        .evolve(0, Time(end, initial=1, tolerance=1e-3))
        .state
    )
    shares = oracle().load(lambda x: 1 + 0 * x[0]) @ oracle().modes
    expected = oracle().modes @ (np.exp(-end * oracle().eigenvalues ** S) * shares)
    assert relative_error(values_at(state, MESH[0]), expected) <= 1e-3


def test_other_units_and_an_offset_that_must_not_hide_the_signal():
    age, length, order = 3e8, 2e3, 0.6
    k = length**2 * age ** (-order / S)
    points = length * MESH[0] + 1e6
    operator = FractionalLaplacian(
        domain_of(points, MESH[1]), S, diffusion=k, boundary=Dirichlet("all", 290)
    )
    time = Time(age, 2, f"290 + 0.1*(x < {1e6 + length / 2})", order, tolerance=1e-4)
    expected = exact_in_time(oracle(), S, order, 1, oracle().load(lambda x: 1.0 * (x[0] < 0.5)))
    assert (
        relative_error(10 * (values_at(operator.evolve(0, time).state, points) - 290), expected)
        <= 1e-4
    )


@pytest.mark.parametrize("wall", ["t > 0.613", lambda x, t: (t > 0.613) + 0 * x[0]])
def test_a_wall_that_is_switched_on(wall):
    dense = Dense(*jittered(5))
    operator = FractionalLaplacian(
        domain_of(*jittered(5)), S, boundary=Dirichlet("all", wall), transient=True
    )
    result = operator.evolve(0, Time(0.65, 1, tolerance=1e-4))
    expected = 1 - exact_in_time(dense, S, 1, 0.037, dense.used_mass.sum(axis=1))
    assert relative_error(values_at(result.state, dense.points), expected) <= 1e-4
    assert np.abs([entry["t"] - 0.613 for entry in result.summary["time_history"]]).min() < 1e-12


def test_a_smooth_narrow_pulse_is_found():
    operator = FractionalLaplacian(domain_of(*MESH), S)
    result = operator.evolve("exp(-((t - 0.77)/1e-4)^2)", Time(1, 2, tolerance=1e-4))
    expected = 1e-4 * np.pi**0.5 * exact_in_time(oracle(), S, 1, 0.23, oracle().mass.sum(axis=1))
    assert relative_error(values_at(result.state, MESH[0]), expected) <= 1e-4


def test_nothing_to_resolve_takes_a_step_a_frame():
    operator = FractionalLaplacian(shape("square", 4), S, boundary=Neumann("all"), transient=True)
    probes = Sensors([[0.5, 0.5]])
    for initial in (0, 7):
        result = operator.evolve(0, Time(1, initial=initial, tolerance=1e-6), sensors=probes)
        assert steps_of(result) == 20
        np.testing.assert_allclose(result.sensors["model"], [initial] * 21, rtol=1e-12)


def test_a_tolerance_out_of_reach_is_no_success(monkeypatch):
    monkeypatch.setattr("fracopt.equations.transient.step_choice._MOST_STEPS", 10)
    with pytest.raises(ConvergenceError, match="needs more than 10 steps") as caught:
        evolved("stiff start", 1, 1e-6)
    assert not caught.value.result.converged
    with pytest.raises(InputError, match="tolerance must be"):
        Time(1, tolerance=1e-12)


def ripple(frequency):
    """Return the state at t = 1 for the source 1 + 20 sin(2π · frequency · t), a whole number."""
    rates, turn = oracle().eigenvalues ** S, 2 * np.pi * frequency
    shares = oracle().mass.sum(axis=1) @ oracle().modes
    return oracle().modes @ (
        shares * -np.expm1(-rates) * (1 / rates - 20 * turn / (rates**2 + turn**2))
    )


@pytest.mark.parametrize(
    "source",
    ["1 + 20*sin(2*pi*32*t + 0*x)", lambda x, t: 1 + 20 * np.sin(64 * np.pi * t) + 0 * x[0]],
)
@pytest.mark.slow
def test_whole_periods_within_a_step_hide_nothing(source):
    operator = FractionalLaplacian(domain_of(*MESH), S)
    chosen = operator.evolve(source, Time(1, 1, tolerance=1e-2))
    assert relative_error(values_at(chosen.state, MESH[0]), ripple(32)) <= 1e-2
    subdivided = operator.evolve(source, Time(1, 4))
    assert relative_error(values_at(subdivided.state, MESH[0]), ripple(32)) <= 1e-3


@pytest.mark.parametrize("nonlinear", [None, pytest.param("u - 101325", marks=pytest.mark.slow)])
def test_offset_of_an_insulated_body_hides_no_error(nonlinear):
    operator = FractionalLaplacian(
        shape("interval", 4), 0.5, boundary=Neumann("all"), transient=True, nonlinear=nonlinear
    )

    def evolve(level):
        time = Time(1, 1, f"{level} + 1e-3*cos(pi*x)", tolerance=1e-4)
        return values_at(operator.evolve(0, time).state, np.array([[0.0]]))[0] - level

    # The cosine is an eigenvector. Its projection is its load over the lumped mass.
    amplitude = 1e-3 * np.sinc(1 / 8) ** 2
    expected = amplitude * np.exp(-8 * np.sin(np.pi / 8) - bool(nonlinear))
    assert evolve(101325) == pytest.approx(expected, abs=1e-4 * amplitude)


@pytest.mark.slow
def test_steps_follow_regrowth_from_a_small_deviation():
    term = "(24 - 24*t)*(u - 1)"
    operator = FractionalLaplacian(shape("interval", 1), S, boundary=Neumann("all"), nonlinear=term)
    summary = operator.evolve(0, Time(2, 4, 2, tolerance=3e-2)).summary
    assert summary["state_max"] == pytest.approx(2, abs=3e-2)
