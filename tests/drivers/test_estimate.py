"""The error estimate against the continuous problem's solution."""

import re

import numpy as np
import pytest
from continuum import control_problem, true_error, unit_source
from dolfinx import fem
from support import COMM, PAPER_CASE, WAVE, domain_of, jittered, shape, summary_of, warns

import fracopt
from fracopt import ControlProblem, FractionalLaplacian, InputError, Neumann, Robin
from fracopt.cli import main

ranks = pytest.mark.ranks


def assert_close_to(estimate, error):
    assert 0.7 * error < estimate < 1.55 * error


def estimated_and_true(case):
    summary = fracopt.solve_case(case).summary
    return summary["error_estimate"]["state"], summary["errors"]["state_l2"] / summary["state_l2"]


@pytest.mark.parametrize(
    ("s", "dimension", "n"),
    [
        (0.05, 2, 16),
        (0.5, 2, 16),
        (1.5, 2, 16),
        (0.1, 1, 50),
        pytest.param(0.25, 3, 6, marks=ranks),
    ],
)
def test_a_source_of_1(s, dimension, n):
    operator = FractionalLaplacian(domain_of(*jittered(n, dimension)), s)
    error = true_error(operator.solve(1), lambda x: unit_source(x, s, dimension))
    assert_close_to(operator.estimate_error(1), error)


@pytest.mark.parametrize(("dimension", "n"), [(2, 12), (3, 5)])
def test_boxes_with_a_reaction_and_insulated_walls(dimension, n):
    domain = domain_of(*jittered(n, dimension, boxes=True))
    operator = FractionalLaplacian(domain, 0.6, reaction=2, boundary=Neumann("all"))
    u = operator.solve("cos(pi*x)")
    exact = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 3)))
    exact.interpolate(lambda x: np.cos(np.pi * x[0]) * (np.pi**2 + 2) ** -0.6)
    own = fem.Function(exact.function_space)
    own.interpolate(u)
    error = np.linalg.norm(own.x.array - exact.x.array) / np.linalg.norm(exact.x.array)
    assert_close_to(operator.estimate_error("cos(pi*x)"), error)


def test_a_robin_wall():
    operator = FractionalLaplacian(shape("interval", 10), 1, boundary=Robin("all", 4))
    error = true_error(operator.solve(1), lambda x: x[0] * (1 - x[0]) / 2 + 1 / 8)
    assert_close_to(operator.estimate_error(1), error)


def test_the_disk_counts_its_polygon_as_an_error():
    case = {"mesh": {"shape": "disk", "n": 12}, "equation": {"s": 1, "source": 4}}
    assert_close_to(*estimated_and_true(case | {"exact": {"state": "1 - x^2 - y^2"}}))


def test_the_sinc_rules_own_error_is_seen():
    case = {"mesh": {"shape": "interval", "n": 400}, "exact": {"state": "sin(pi*x)/pi"}}
    case |= {"equation": {"s": 0.5, "source": "sin(pi*x)"}}
    estimate, error = estimated_and_true(case | {"solver": {"method": "sinc", "sinc_step": 0.6}})
    assert error > 100 * estimated_and_true(case)[1]
    assert_close_to(estimate, error)


@pytest.mark.parametrize("by_region", [False, True])
@pytest.mark.parametrize("a", [0.43, 0.371])
def test_a_contrast_of_100_that_cuts_through_cells(a, by_region):
    flux = (a * a / 200 + (1 - a * a) / 2) / (a / 100 + 1 - a)

    def exact(x):
        x = x[0]
        return np.where(x < a, (flux * x - x**2 / 2) / 100, (1 - x**2) / 2 - flux * (1 - x))

    diffusion = {"all": 1, f"x < {a}": 100} if by_region else f"where(x < {a}, 100, 1)"
    walls = Neumann("y < 1e-9 or y > 1 - 1e-9")
    operator = FractionalLaplacian(shape("square", 16), 1, diffusion=diffusion, boundary=walls)
    assert 0.5 < operator.estimate_error(1) / true_error(operator.solve(1), exact) < 2


@ranks
def test_the_cross_point_of_a_checkerboard():
    """Kellogg's solution r^γ m(θ), whose error falls only like h^(2γ)."""
    gamma = 4 / np.pi * np.arctan(0.1)

    def exact(x):
        x, y = x[0] - 0.5, x[1] - 0.5
        angle = np.arctan2(y, x) % (2 * np.pi)
        quadrant = np.minimum(angle // (np.pi / 2), 3)
        off = gamma * (angle - (quadrant + 0.5) * np.pi / 2)
        profile = np.where(quadrant % 2, -10 * np.sin(off), np.cos(off))
        return np.hypot(x, y) ** gamma * profile * np.where(quadrant < 2, 1, -1)

    operator = FractionalLaplacian(
        shape("square", 16),
        1,
        diffusion="where((x - 0.5)*(y - 0.5) > 0, 100, 1)",
        boundary=fracopt.Dirichlet("all", exact),
    )
    assert 0.5 < operator.estimate_error(0) / true_error(operator.solve(0), exact) < 2


@ranks
@pytest.mark.parametrize("discretization", ["p0", "variational"])
@pytest.mark.slow
def test_a_control_problem(discretization):
    arguments, errors = control_problem(0.2)
    operator = FractionalLaplacian(domain_of(*jittered(12)), 0.2)
    result = ControlProblem(operator, **arguments, discretization=discretization).solve()
    assert result.summary["error_estimate"] is None
    assert result.error_indicator is None
    found = result.estimate_error()
    for name, error in errors(result).items():
        assert 0.5 < found[name] / error < 2  # what the manual promises
    assert result.summary["error_estimate"] == found

    indicator = result.error_indicator.x.array
    assert COMM.allreduce(indicator @ indicator) ** 0.5 == pytest.approx(max(found.values()))
    x = result.error_indicator.function_space.tabulate_dof_coordinates()[:, :2]
    at_wall = np.minimum(x, 1 - x).min(axis=1) < 1 / 12
    assert COMM.allreduce(indicator**2 @ at_wall) > 0.8 * max(found.values()) ** 2


def test_data_that_has_changed_since_is_refused():
    domain = shape("square", 6)
    size = fem.Constant(domain.mesh, 1.0)
    operator = FractionalLaplacian(domain, 0.5, reaction=size)
    result = ControlProblem(operator, 1, 0.1).solve()
    size.value = 2
    with pytest.raises(InputError, match="has changed"):
        result.estimate_error()


SMALL = {"mesh": {"shape": "square", "n": 8}, "equation": {"s": 0.5, "source": 1}}


@ranks
def test_the_estimate_is_stored_and_the_state_is_still_the_only_field(folder):
    result = fracopt.solve_case(SMALL, folder)
    loaded = fracopt.load_result(folder)
    assert (
        loaded.estimate_error() == result.estimate_error() == summary_of(folder)["error_estimate"]
    )
    assert loaded.estimate_error()["control"] is None
    assert loaded.error_indicator is not None
    state = fracopt.read_field(folder / "solution.xdmf", loaded.state.function_space.mesh)
    assert state(np.array([[0.5], [0.5], [0]])) == pytest.approx(result.summary["state_max"])


def test_when_it_is_not_estimated_the_summary_says_why(folder, monkeypatch):
    def reason(**tables):
        summary = fracopt.solve_case(SMALL | tables, folder).summary
        assert summary["converged"]
        assert summary["error_estimate"] is None
        return summary["not_estimated"]

    assert "false" in reason(solver={"estimate": False})
    with pytest.raises(InputError, match="before saving"):
        fracopt.load_result(folder).estimate_error()
    assert "solver.estimate=true" in reason(mesh={"shape": "cube", "n": 16})
    assert "functions" in reason(equation={"s": 0.5, "source": lambda x: x[0]})
    pole = {"s": 0.5, "source": "1/sqrt(abs(x - 1/16) + abs(y))"}
    assert "inf" in reason(equation=pole)
    with warns("not estimated"):
        assert "inf" in reason(equation=pole, solver={"estimate": True})
    monkeypatch.setattr("fracopt.drivers.accuracy.reference_mesh.cells_that_fit", lambda *_: 10)
    assert "memory" in reason(equation={"s": 0.5, "source": WAVE})


def test_the_command_line_says_how_far_off_the_answer_is(folder, capsys):
    def printed(*changes):
        words = [word for change in changes for word in ("--set", change)]
        assert main(["solve", str(PAPER_CASE), "-o", str(folder), *words]) == 0
        return capsys.readouterr().out

    assert re.search(r"error_estimate control +\d[^$]*\d% from .* \[adapt\]", printed("mesh.n=8"))
    assert "[adapt]" not in printed("mesh.shape=interval", "control.target=sin(pi*x)")
    assert "not estimated" in printed("mesh.n=8", "solver.estimate=false")
    lines = printed("mesh.n=8", "adapt.tolerance=0.15").splitlines()
    meshes = summary_of(folder)["adapt_history"]
    assert len(meshes) > 1
    assert [line.split()[0] for line in lines[: len(meshes)]] == [str(m["nodes"]) for m in meshes]
