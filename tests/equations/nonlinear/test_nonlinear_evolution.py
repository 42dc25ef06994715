"""The nonlinear equation in time, against dense solves, closed forms and its energy."""

import math
import re

import numpy as np
import pytest
from in_time import SpaceTime
from oracles import Dense
from programs import Equation
from support import MULTIGRIDS, domain_of, jittered, relative_error, shape, values_at

import fracopt
from fracopt import ConvergenceError, Dirichlet, FractionalLaplacian, InputError, Neumann, Time

pytestmark = pytest.mark.ranks
MESH = jittered(4)


def insulated(term, mesh=MESH, s=0.6, **settings):
    return FractionalLaplacian(
        domain_of(*mesh), s, boundary=Neumann("all"), nonlinear=term, **settings
    )


@pytest.mark.parametrize("preconditioner", ["auto", MULTIGRIDS[-1]])
@pytest.mark.parametrize(("order", "degree"), [(1, 1), (0.6, 1), (1, 2)])
@pytest.mark.slow
def test_against_a_dense_solve(order, degree, preconditioner):
    operator = FractionalLaplacian(
        domain_of(*MESH),
        0.6,
        boundary=Dirichlet("all", "x*t"),
        transient=True,
        degree=degree,
        preconditioner=preconditioner,
        nonlinear=lambda u, t: 40 * u**3 - t * u,
    )
    found = operator.evolve("9*y", Time(0.8, 5, "x*y", order)).state
    dense = Dense(*MESH, degree=degree)
    data = {
        "initial": lambda x: x[0] * x[1],
        "source": lambda x, t: 9 * x[1],
        "walls": lambda x, t: x[0] * t,
    }
    equation = Equation.in_time(
        SpaceTime(dense, 0.6, 0.8, 5, order), lambda u, x, t: 40 * u**3 - t * u, **data
    )
    expected = equation.solve()[0][equation.ends[-1]]
    assert relative_error(values_at(found, dense.points), expected) < 3e-8


@pytest.mark.parametrize("order", [1, 0.5])
@pytest.mark.slow
def test_the_rate_in_time(order):
    """Degree 4 leaves the error of the steps alone. Caputo's rate comes up to 2 only slowly."""
    shape_, change = "cos(pi*x)", f"{2 / math.gamma(3 - order)}*t^{2 - order}"
    exact = f"((1 + t^2)*{shape_})"
    source = f"{change}*{shape_} + pi^(2*s)*{exact} + {exact}^3 - {exact}"
    operator = insulated("u^3 - u", jittered(16, 1), degree=4)
    errors = []
    for steps in (20, 40) if order == 1 else (160, 320):
        state = operator.evolve(source, Time(1, steps, shape_, order)).state
        errors.append(abs(values_at(state, np.array([[0.0], [1.0]]))[0] - 2))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("tolerance", [1e-6, 1e-3])
@pytest.mark.slow
def test_chosen_steps_follow_logistic_growth_and_a_short_harvest(tolerance):
    operator = insulated("-3*u*(1 - u) + where(abs(t - 1.2345) < 5e-4, 1000*u + 3*u*(1 - u), 0)")
    state = operator.evolve(0, Time(2, 4, 0.05, tolerance=tolerance)).state

    def grown(u, t):
        return 1 / (1 + (1 / u - 1) * math.exp(-3 * t))

    expected = grown(grown(0.05, 1.234) / math.e, 2 - 1.235)
    np.testing.assert_allclose(values_at(state, MESH[0]), expected, tolerance)


@pytest.mark.parametrize("length", [0.05, 0.5, 1.5])
@pytest.mark.parametrize("s", [0.3, 0.9])
@pytest.mark.slow
def test_the_energy_of_allen_cahn_never_rises(s, length):
    mesh, energies = jittered(10), []
    dense = Dense(*mesh, diffusion=lambda x: 0.002 + 0 * x[0], dirichlet=None)
    powers, lumped = np.maximum(dense.eigenvalues, 0) ** s, dense.used_mass.diagonal()

    def note(record):
        u = values_at(record["state"], dense.points)
        energies.append(powers @ (lumped * u @ dense.modes) ** 2 / 2 + lumped @ (u**2 - 1) ** 2 / 4)

    time = Time(30 * length, 30, "0.1 + 0.6*sin(17*x*y + 9*x)")
    insulated("u^3 - u", mesh, s, diffusion=0.002).evolve(0, time, callback=note)
    assert np.diff(energies).max() <= 1e-9 * energies[0]
    assert energies[-1] < 0.9 * energies[0]


@pytest.mark.parametrize(
    ("steps", "tolerance", "within"), [(3, None, 0.7), (200, None, 0.02), (4, 1e-3, 1e-3)]
)
@pytest.mark.parametrize(("term", "initial"), [("-u^2", 1), ("-u^3/2", 1), ("-exp(u)", 0)])
@pytest.mark.slow
def test_a_blow_up_is_reported_with_its_time(term, initial, steps, tolerance, within, folder):
    """Each blows up at t = 1. The cubic's steps still have solutions beyond, which are spurious."""
    with pytest.raises(ConvergenceError, match="blows up") as failure:
        insulated(term, jittered(2, 1)).evolve(
            0, Time(2, steps, initial, tolerance=tolerance), folder
        )
    t = float(re.match(r"At t = ([\d.e-]+)", str(failure.value))[1])
    assert t == pytest.approx(1, abs=max(within, 1.01 * (steps == 3)))
    stored = fracopt.load_result(folder)
    assert not stored.converged
    assert stored.summary["time_history"][-1]["t"] == pytest.approx(t, abs=1e-5)


def fisher(end, rate=2.0):
    return {
        "mesh": {"shape": "interval", "n": 12},
        "parameters": {"r": rate},
        "equation": {"s": 0.7, "diffusion": 0.02, "nonlinear": "-r*u*(1 - u)"},
        "time": {"end": end, "steps": 6 * end, "initial": "0.3*sin(pi*x)^2"},
    }


def test_a_restart_goes_on_unless_the_term_has_changed(folder):
    fracopt.solve_case(fisher(1), folder)
    whole, resumed = (fracopt.solve_case(fisher(2), restart=each) for each in (None, folder))
    assert resumed.summary["state_l2"] == pytest.approx(whole.summary["state_l2"], rel=1e-8)
    with pytest.raises(InputError, match="nonlinear"):
        fracopt.solve_case(fisher(2, 2.5), restart=folder)


@pytest.mark.slow
def test_a_fit_finds_the_growth_rate_beside_s():
    import pandas as pd

    table = pd.DataFrame({"x": [0.2, 0.5, 0.7] * 2, "t": [0.5] * 3 + [1.0] * 3})
    truth = fracopt.solve_case(fisher(1) | {"sensors": {"file": table}}).sensors["model"]
    case = fisher(1, 1.0) | {"sensors": {"file": table.assign(value=truth), "sigma": 0.01}}
    case["equation"]["s"], case["fit"] = 0.4, {"s": [0.1, 1], "r": [0.1, 5]}
    fitted = fracopt.fit_case(case | {"solver": {"estimate": False}}).summary["fit"]
    assert [fitted["s"]["value"], fitted["r"]["value"]] == pytest.approx([0.7, 2], rel=1e-4)


def test_a_guess_is_refused():
    with pytest.raises(InputError, match="Take guess out"):
        FractionalLaplacian(shape("interval", 4), 0.5, nonlinear="u", guess=1).evolve(0, Time(1, 2))


@pytest.mark.parametrize("wall", [Dirichlet("all", 293.15), fracopt.Robin("all", 3, 293.15)])
def test_a_body_cools_to_its_surroundings_and_stays_there(wall):
    term = "5.67e-8*(u^4 - 293.15^4)"
    operator = FractionalLaplacian(domain_of(*MESH), 0.6, boundary=wall, nonlinear=term)
    for state in (operator.evolve(0, Time(10, 60, 350)).state, operator.solve(0)):
        np.testing.assert_allclose(values_at(state, MESH[0]), 293.15, 1e-12)


@pytest.mark.parametrize("uptake", ["u/(0.01 + {})", "u*(0.01 + {})^-1"])
def test_no_step_jumps_over_the_pole_of_an_uptake(uptake):
    def steady(argument):
        term, wall = f"100*{uptake.format(argument)}", Dirichlet("all", 1)
        operator = FractionalLaplacian(domain_of(*MESH), 0.7, boundary=wall, nonlinear=term)
        return values_at(operator.solve(0), MESH[0])

    np.testing.assert_allclose(steady("u"), steady("abs(u)"), atol=1e-7)
    used_up = insulated(uptake.format("u")).evolve(0, Time(2, 10, 1)).state
    assert abs(values_at(used_up, MESH[0])).max() < 1e-4


def test_a_divisor_that_vanishes_without_a_pole_is_crossed():
    state = insulated("sin(u)/u").evolve(0, Time(1, 10, 0.43)).state
    assert values_at(state, MESH[0]).max() < -0.5
