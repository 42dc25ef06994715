"""Control of a nonlinear equation, against dense optima, Taylor's series and a known solution."""

import numpy as np
import pytest
from control.general import posed, unknowns_of
from support import COMM, relative_error, shape, values_at

import fracopt
from fracopt import ControlProblem, ConvergenceError, FractionalLaplacian, Neumann, Sensors, Time
from fracopt.base.front import behind
from fracopt.base.parallel import dot

pytestmark = pytest.mark.ranks
STATE, ADJOINT = "(2*sin(pi*x)*sin(pi*y))", "(0.5*sin(2*pi*x)*sin(pi*y))"
CONTROL = f"clip(-{ADJOINT}/0.1, -3, 3)"


def known(n, discretization="p0"):
    source = f"(2*pi^2)^s*{STATE} + {STATE}^3 - {CONTROL}"
    target = f"{STATE} - ((5*pi^2)^s + 3*{STATE}^2)*{ADJOINT}"
    return {
        "mesh": {"shape": "square", "n": n},
        "equation": {"s": 0.4, "nonlinear": "u^3", "source": source},
        "control": {
            "target": target,
            "mu": 0.1,
            "lower": -3,
            "upper": 3,
            "discretization": discretization,
        },
        "exact": {"state": STATE, "control": CONTROL},
    }


@pytest.mark.parametrize("order", [None, 0.6, 1])
@pytest.mark.parametrize(("mu", "optimizer"), [(0.1, "blmvm"), (1e-2, "auto"), (1e-5, "auto")])
@pytest.mark.slow
def test_against_the_dense_optimum(mu, optimizer, order):
    problem, program = posed(mu, order, True, sparsity=0.01, lower=-1, upper=9, optimizer=optimizer)
    result, expected = problem.solve(), program.optimum(-1, 9)[0]
    assert relative_error(unknowns_of(result), expected) < 5e-6
    assert result.objective == pytest.approx(program.objective(expected), rel=1e-7)
    assert result.summary["optimum"] == "local"
    assert result.summary["control_error_bound"] is None


@pytest.mark.parametrize(("order", "dense"), [(None, 0), (0.6, 0), (1, 0), (0.6, 400)])
def test_the_gradient_is_that_of_the_discrete_objective(order, dense, monkeypatch):
    monkeypatch.setattr("fracopt.equations.transient.dense_stages._MOST_NODES", dense)
    optimization = behind(posed(0.1, order, True)[0])
    assembly, equation = optimization.assembly, optimization.equation
    trajectories, lumped = assembly.dynamics.trajectories(equation), equation.discretization.lumped
    random, weights = np.random.default_rng(COMM.rank), np.tile(lumped, assembly.dynamics.steps)
    load, direction = weights * random.uniform(0, 2, (2, len(weights)))
    at = trajectories.under(load, None, 1e-11)
    objective = assembly.objective_of(
        equation, lambda rows: trajectories.linearized(at, rows, 1e-11)
    )

    def misfit(load):
        return objective.misfit.evaluate(
            objective.from_nodal(trajectories.under(load, None, 1e-11).state)
        )

    value, pull = misfit(load)
    slope = dot(COMM, objective.map.apply_adjoint(pull, 0.0), direction)
    assert dot(COMM, pull, objective.map.apply(direction, 0.0)) == pytest.approx(slope, rel=1e-9)
    left = [
        abs(misfit(load + h * direction)[0] - value - h * slope) for h in 0.02 / 2 ** np.arange(4)
    ]
    np.testing.assert_allclose(-np.diff(np.log2(left)), 2, atol=0.02)


@pytest.mark.parametrize("discretization", ["p0", "variational"])
@pytest.mark.slow
def test_the_rates(discretization):
    row = fracopt.study(known(8, discretization), levels=2)[-1]
    assert [row["state_l2_rate"], row["postprocessed_l2_rate"]] == pytest.approx([2, 2], abs=0.15)


def test_iterations_do_not_grow_with_the_mesh():
    coarse, fine = (fracopt.solve_case(known(n)).iterations for n in (16, 64))
    assert fine <= 1.5 * coarse <= 60


@pytest.mark.slow
def test_adapting_at_a_higher_degree():
    case = known(4, "variational") | {"adapt": {"tolerance": 2e-3}, "solver": {"degree": 2}}
    errors = fracopt.solve_case(case).summary["errors"]
    assert errors["state_l2"] < 3e-3 and errors["control_l2"] < 3e-3 * 2.06


def test_a_stopped_run_restarts(folder):
    with pytest.raises(ConvergenceError, match="max_iterations = 5") as failure:
        fracopt.solve_case(known(8) | {"solver": {"max_iterations": 5}}, folder)
    assert failure.value.result.iterations == 5
    whole, resumed = (fracopt.solve_case(known(8), restart=each) for each in (None, folder))
    assert resumed.objective == pytest.approx(whole.objective, rel=1e-7)


@pytest.mark.slow
def test_the_noise_chooses_mu():
    operator = FractionalLaplacian(shape("square", 8), 0.8, nonlinear="u^3")
    points = np.random.default_rng(0).uniform(0.1, 0.9, (6, 2))
    values = operator.probe(operator.solve("40*x"), Sensors(points))
    result = ControlProblem(operator, mu="auto", sensors=Sensors(points, values, 0.05)).solve()
    assert result.summary["sensor_misfit"] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_a_step_into_a_blow_up_is_shortened():
    """The target lies just below the fold, beyond which no state exists."""
    domain, walls = shape("interval", 4), Neumann("all")
    operator = FractionalLaplacian(domain, 0.5, boundary=walls, nonlinear="u - u^2")
    result = ControlProblem(operator, 0.45, 1e-3).solve()
    roots = np.roots([2e-3, -3e-3, 1.001, -0.45])
    assert result.summary["state_max"] == pytest.approx(roots[np.isreal(roots)].real[0], rel=1e-5)


@pytest.mark.parametrize("kind", ["target", "sensor"])
def test_optimum_on_a_kink_of_the_term(kind):
    """The state is constant. Its cost falls up to u = 0.5, and rises beyond, where z = 21u − 10."""
    operator = FractionalLaplacian(
        shape("interval", 2), 0.5, boundary=Neumann("all"), nonlinear="u + 20*max(u - 0.5, 0)"
    )
    goal = {"target": 0.8} if kind == "target" else {"sensors": Sensors([[0.5]], [0.8], 1.0)}
    result = ControlProblem(operator, mu=0.1, actuators=[1], **goal).solve()
    assert result.amplitudes == pytest.approx([0.5], rel=1e-5)


@pytest.mark.slow
def test_optimum_with_a_plateau_on_a_kink():
    """For s = 1 the control is an explicit function of the state."""
    count, mu, x = 6, 1e-3, np.arange(1, 6) / 6
    operator = FractionalLaplacian(shape("interval", count), 1, nonlinear="60*max(u - 0.5, 0)")
    shapes = [f"max(1 - {count}*abs(x - {node}), 0)" for node in x]
    result = ControlProblem(operator, 0.9, mu, actuators=shapes).solve()
    neighbours = np.eye(count - 1, k=1) + np.eye(count - 1, k=-1)
    stiffness, mass = count * (2 * np.eye(5) - neighbours), (4 * np.eye(5) + neighbours) / 36

    def compute_amplitudes(u):
        return np.linalg.solve(mass, stiffness @ u + 60 / count * np.maximum(u - 0.5, 0))

    def compute_objective(u):
        return (
            u @ mass @ u / 2
            - 0.9 * u.sum() / count
            + 0.405
            + mu / 2 * sum(compute_amplitudes(u) ** 2)
        )

    state = values_at(result.state, x[:, None])
    assert np.isclose(state, 0.5, atol=1e-6).any()
    assert result.objective == pytest.approx(compute_objective(state), rel=1e-6)
    steps = 1e-4 * np.vstack([np.eye(5), -np.eye(5)])
    assert min(map(compute_objective, state + steps)) > compute_objective(state)


def test_a_first_control_without_a_state_is_reported():
    operator = FractionalLaplacian(
        shape("interval", 4), 0.5, boundary=Neumann("all"), nonlinear="-u^2"
    )
    with pytest.raises(
        ConvergenceError, match=r"found for the first control. At t = 0\.9"
    ) as failure:
        ControlProblem(operator, 0, 1, time=Time(2, 60, 1)).solve()
    assert not failure.value.result.converged


def test_heating_from_the_ambient_value():
    """A term that is linear in u is a shift of the temperature's excess, whatever the offset."""

    def solved(ambient):
        wall = fracopt.Robin("all", 3, ambient)
        operator = FractionalLaplacian(
            shape("square", 4), 0.6, boundary=wall, nonlinear=f"u - {ambient}"
        )
        return ControlProblem(operator, ambient + 5, 1e-2).solve().objective

    assert solved(293.15) == pytest.approx(solved(0), rel=1e-6)


@pytest.mark.slow
def test_a_fold_is_named_and_a_true_state_returned():
    operator = FractionalLaplacian(
        shape("interval", 4), 0.6, boundary=Neumann("all"), nonlinear="u^3 - u", guess=1
    )
    with pytest.raises(ConvergenceError, match="fold") as failure:
        ControlProblem(operator, 0, 1e-2, actuators=[1]).solve()
    result = failure.value.result
    u = result.summary["state_max"]
    assert u**3 - u == pytest.approx(result.amplitudes[0], abs=1e-3)
