"""The ways by which hard controls get cheap end at the optimum of a dense solve, and stay cheap."""

import numpy as np
import pytest
from controls import check, target
from in_time import SpaceTime
from oracles import Dense
from support import MULTIGRIDS, domain_of, jittered, relative_error, shape, values_at

from fracopt import ControlProblem, FractionalLaplacian, Neumann, Time
from fracopt.base.front import behind

pytestmark = pytest.mark.ranks
BUMP = "0.05*sin(3*x)*sin(pi*y)*sin(pi*x) + 0.01*exp(-60*((x - 0.7)^2 + (y - 0.4)^2))"


@pytest.mark.parametrize(("s", "length"), [(0.25, 1.0), (0.9, 1.0), (0.5, 1e4)])
def test_a_small_mu_with_a_region_observed(s, length):
    points, cells = jittered(8)
    features = {"lower": 0, "upper": 40, "observe": lambda x: x[0] > 0.5 * length}
    operator = FractionalLaplacian(domain_of(length * points, cells), s, diffusion=length**2)
    result = ControlProblem(operator, lambda x: target(x / length), 1e-6, **features).solve()
    oracle = Dense(points, cells)
    control, _ = oracle.optimum(s, target, 1e-6, lower=0, upper=40, observe=lambda x: x[0] > 0.5)
    found = values_at(result.control, length * oracle.midpoints)
    assert relative_error(found, control) < 2e-6


@pytest.mark.slow
def test_its_applications_hardly_grow_with_the_mesh():
    """CG alone takes thousands."""
    for n in (24, 72):
        operator = FractionalLaplacian(shape("square", n), 0.25)
        result = ControlProblem(operator, BUMP, 1e-6, lower=0, observe="x > 0.5").solve()
        assert result.summary["operator_applications"] < 500


def test_a_useless_preconditioner_gives_way_to_cg(monkeypatch):
    monkeypatch.setattr("fracopt.control.optimizers.saddle_step._MOST_STEPS", 1)
    mesh, features = jittered(6), {"lower": 0, "observe": lambda x: x[0] > 0.5}
    operator = FractionalLaplacian(domain_of(*mesh), 0.4)
    result = ControlProblem(operator, target, 1e-5, **features).solve()
    check(result, Dense(*mesh), *Dense(*mesh).optimum(0.4, target, 1e-5, **features))


@pytest.mark.parametrize(
    ("s", "order", "options"),
    [
        (1.0, 1, {}),
        (0.2, 0.6, {"mass": "consistent"}),
        (0.6, 1, {"preconditioner": MULTIGRIDS[-1]}),
        (0.6, 1, {"boundary": Neumann("all"), "transient": True}),
    ],
)
@pytest.mark.slow
def test_sweeps_of_low_rank_have_the_digits_that_they_promise(s, order, options):
    operator = FractionalLaplacian(domain_of(*jittered(28)), s, **options)
    problem = ControlProblem(operator, "x", 0.1, time=Time(0.5, 20, order=order))
    exact = problem._update().with_equation(behind(operator)).reduced().map
    nodes, rough = behind(operator).domain.nodes, exact.loosened(3e-3)
    x, t = nodes.space.tabulate_dof_coordinates()[: nodes.count].T, np.linspace(0, 1, 20)[:, None]
    load = exact.lumped * np.clip(3 * np.sin(5 * x[0] - 4 * t) * x[1], -1, 0.5).ravel()
    state = exact.apply(load, 0.0)
    pull = np.tile(behind(operator).discretization.lumped, 41) * state
    before = operator.statistics["operator_applications"]
    found = rough.apply(load, 0.0), rough.apply_adjoint(pull, 0.0)
    assert operator.statistics["operator_applications"] - before <= 40  # the steps would take 80
    expected, errors = (state, exact.apply_adjoint(pull, 0.0)), exact.errors
    for model, own, truth in zip((errors.states, errors.adjoints), found, expected, strict=True):
        assert 0 < model.norm(own - truth) < 3e-3 * model.norm(truth)


def test_a_rough_start_in_time_ends_at_the_optimum(monkeypatch):
    monkeypatch.setattr("fracopt.control.maps.transient.DENSE_SIZE", 0)
    mesh, steps, bounds = jittered(4), 16, {"lower": -1, "upper": 2}
    formula = "12*x*(1 - x)*(y - t) + sin(3*t)*x^2"  # its shapes are integrated once

    def wanted(x, t):
        return 12 * x[0] * (1 - x[0]) * (x[1] - t) + np.sin(3 * t) * x[0] ** 2

    operator = FractionalLaplacian(domain_of(*mesh), 0.6)
    result = ControlProblem(operator, formula, 0.02, time=Time(0.7, steps), **bounds).solve()
    oracle = Dense(*mesh)
    control, objective, *_ = SpaceTime(oracle, 0.6, 0.7, steps).optimum(
        0.02, target=wanted, **bounds
    )
    found = [values_at(frame["control"], oracle.midpoints) for frame in result.series[1:]]
    assert result.summary["optimizer"] == "spg"
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert relative_error(np.ravel(found), control.ravel()) < 2e-6


@pytest.mark.parametrize("time", [None, Time(1, 2)])
@pytest.mark.parametrize("mu", [0.1, 1e-6])
def test_a_control_that_a_bound_holds_at_zero_has_converged(mu, time):
    operator = FractionalLaplacian(shape("square", 6), 0.5)
    assert ControlProblem(operator, -1, mu, lower=0, time=time).solve().summary["control_l2"] == 0
