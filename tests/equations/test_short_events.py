"""What is shorter than a step: pulses, early readings, and the estimate of their error."""

import numpy as np
import pytest
from in_time import G, exact_in_time
from oracles import Dense
from step_problems import MESH, PROBLEMS, WELLS, S, exact, left_half, oracle
from support import domain_of, grid, relative_error, shape, values_at

from fracopt import Dirichlet, FractionalLaplacian, Neumann, Sensors, Time

pytestmark = pytest.mark.ranks
ROOT_OF_PI = np.pi**0.5


@pytest.mark.parametrize(
    ("source", "mass"),
    [
        ("1 + 200*(t >= 0)*(t < 0.005)", 2),
        ("1e9*(0.31 < t < 0.31 + 1e-9)", 1),
        ("abs(t - 0.61803) < 1e-7", 2e-7),
        ("1e4*(t - floor(4*t)/4 < 1e-5)", 0.4),
        ("sin(2*pi*t) > 1 - 1e-9", np.arccos(1 - 1e-9) / np.pi),
        ("exp(-((t - 0.777)/1e-6)^2)", 1e-6 * ROOT_OF_PI),
        ("exp(-((t - 0.777)/1e-4)^2 - x)", 1e-4 * ROOT_OF_PI * (1 - np.exp(-1))),
        ("exp(-1e4*t)", 1e-4),
        ("t^(-0.5)", 2),
        pytest.param("sin(200*t)^2", 0.5 - np.sin(400) / 800, marks=pytest.mark.slow),
        ("max(0, 1 - abs(t - 0.4321)/1e-5)", 1e-5),
        ("where(0.5 < t < 0.501, x, 0)", 5e-4),
        ({"all": 0, "x < 0.5": "0.12 < t < 0.121"}, 5e-4),
        (lambda x, t: (0.312 < t < 0.3155) * x[0], 0.00175),
    ],
)
def test_a_source_brings_its_whole_mass(source, mass):
    operator = FractionalLaplacian(shape("square", 4), 0.5, boundary=Neumann("all"), transient=True)
    history = operator.evolve(source, Time(1, 20)).summary["time_history"]
    assert history[-1]["mass"] == pytest.approx(mass, rel=3e-5)


def test_a_pulse_at_a_wall_is_not_lost():
    dense = Dense(*grid(16, 1))
    walls = Dirichlet("all", "0.512 < t < 0.5121")
    operator = FractionalLaplacian(domain_of(*grid(16, 1)), S, boundary=walls, transient=True)
    first, second = (
        exact_in_time(dense, S, 1, 1 - t, dense.used_mass.sum(axis=1)) for t in (0.512, 0.5121)
    )
    found = values_at(operator.evolve(0, Time(1, 20)).state, dense.points)
    assert relative_error(found, second - first) < 0.1


@pytest.mark.parametrize("order", [1, 0.5])
def test_the_estimate_sees_where_in_its_step_a_slug_was(order):
    operator = FractionalLaplacian(domain_of(*grid(200, 1)), 0.5)
    result = operator.evolve("(0.52 < t < 0.521)*sin(pi*x)", Time(0.6, 6, order=order))
    one = type("Mode", (), {"eigenvalues": np.array([np.pi**2]), "modes": np.eye(1)})
    peak = np.subtract(*(exact_in_time(one, 0.5, order, t, np.zeros(1), 1) for t in (0.08, 0.079)))[
        0
    ]
    error = abs(result.summary["state_max"] / peak - 1)
    assert 0.5 < result.estimate_error()["state"] / error < 2


@pytest.mark.parametrize(
    ("name", "order", "times", "kind"),
    [
        ("stiff start", 0.5, [0.03, 1], "sensors"),
        ("slug", 1, [0.3, 0.35], "probes"),
    ],
)
@pytest.mark.slow
def test_equal_steps_are_subdivided_for_early_readings(name, order, times, kind):
    source, _, initial = PROBLEMS[name]
    sensors = {kind: Sensors(np.tile(WELLS[0], (len(times), 1)), times=times)}
    time = Time(1, 10, left_half if initial else 0, order)
    result = FractionalLaplacian(domain_of(*MESH), S).evolve(source, time, **sensors)
    expected = [(oracle().reader(WELLS) @ exact(name, order, t))[0] for t in times]
    np.testing.assert_allclose(getattr(result, kind)["model"], expected, atol=1e-3 * max(expected))


def test_equal_steps_are_kept_for_an_early_reading_of_a_smooth_state():
    operator, sensors = (
        FractionalLaplacian(shape("interval", 16), 0.5),
        Sensors([[0.5]], times=0.01),
    )
    result = operator.evolve(0, Time(0.1, 5, "sin(pi*x)"), sensors=sensors)
    assert len(result.summary["time_history"]) == 6


@pytest.mark.parametrize(
    ("rate", "integral"),
    [("1e3*(0.45 < t < 0.452)", 2), ("-1e3*exp(-((t - 0.41)/1e-3)^2)", -ROOT_OF_PI)],
)
@pytest.mark.slow
def test_equal_steps_are_subdivided_for_a_pulse_in_the_nonlinear_term(rate, integral):
    operator = FractionalLaplacian(
        shape("interval", 2), 0.5, boundary=Neumann("all"), nonlinear=f"{rate}*u"
    )
    summary = operator.evolve(0, Time(1, 2, 1)).summary
    assert summary["state_max"] == pytest.approx(np.exp(-integral), rel=1e-3)


@pytest.mark.slow
def test_restart_resolves_later_pulses(folder):
    def evolve(end, **keywords):
        times = [t for t in (0.49, 0.75) if t < end]
        sensors = Sensors(np.tile(WELLS[0], (len(times) + 1, 1)), times=[0.25, *times])
        time = Time(end, round(4 * end), order=0.5)
        return operator.evolve(PROBLEMS["jump"][0], time, folder, sensors=sensors, **keywords)

    operator = FractionalLaplacian(domain_of(*MESH), S)
    evolve(0.25)
    evolve(0.5, restart=folder)
    result = evolve(1, restart=folder)
    expected = [(oracle().reader(WELLS) @ exact("jump", 0.5, t))[0] for t in (0.25, 0.49, 0.75)]
    np.testing.assert_allclose(result.sensors["model"], expected, atol=1e-3 * np.ptp(expected))
    np.testing.assert_allclose(result.series.times, [0, 0.25, 0.5, 0.75, 1])


def test_a_state_decays_beyond_the_digits_of_its_start():
    x = oracle().eigenvalues ** S * 20 / 200
    gains = ((1 - (1 - 2 * G) * x) / (1 + G * x) ** 2) ** 200
    expected = oracle().modes * gains @ oracle().modes.T @ oracle().load(left_half)
    state = FractionalLaplacian(domain_of(*MESH), S).evolve(0, Time(20, 200, left_half)).state
    assert np.abs(expected).max() < 1e-40
    assert relative_error(values_at(state, MESH[0]), expected) < 1e-7


def test_a_source_that_rushes_past_is_found():
    """A step's mean is accurate to 1e-4."""
    operator = FractionalLaplacian(shape("square", 4), 0.5, boundary=Neumann("all"), transient=True)
    history = operator.evolve("exp(-(x - 5000*t + 1856.5)^2/0.01)", Time(1, 4)).summary[
        "time_history"
    ]
    assert history[-1]["mass"] == pytest.approx(2e-5 * ROOT_OF_PI, rel=1e-4)
