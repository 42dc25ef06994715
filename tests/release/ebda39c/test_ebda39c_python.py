"""Python programs written against the release. Never edit these to pass."""

import inspect
import json
from functools import reduce
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest

import fracopt

HERE = Path(__file__).parent
SIGNATURES = json.loads((HERE / "signatures.json").read_text())
FIGURES = json.loads((HERE / "figures.json").read_text())


@pytest.mark.ranks
@pytest.mark.parametrize("name", ["readme_examples", "manual_examples"])
def test_examples(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec((HERE / f"{name}.py.txt").read_text(encoding="utf-8"), names)
    assert names["result"].converged


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    """A star marks an argument that was passed by keyword only."""
    now = inspect.signature(reduce(getattr, name.split("."), fracopt)).parameters
    now = {key: parameter for key, parameter in now.items() if key != "self"}
    for place, released in enumerate(SIGNATURES[name]):
        key, _, default = released.lstrip("*").partition("=")
        if not released.startswith("*"):
            assert list(now)[place] == key
            assert now[key].kind is inspect.Parameter.POSITIONAL_OR_KEYWORD
        if default == "COMM_WORLD":
            assert now[key].default == MPI.COMM_WORLD
        elif default:
            assert json.loads(json.dumps(now[key].default)) == json.loads(default)
    old = {released.lstrip("*").partition("=")[0] for released in SIGNATURES[name]}
    assert not [key for key in now.keys() - old if now[key].default is inspect.Parameter.empty]


def test_errors_keep_their_bases():
    assert {fracopt.FracoptError, ValueError} <= set(fracopt.InputError.__mro__)
    assert {fracopt.FracoptError, RuntimeError} <= set(fracopt.ConvergenceError.__mro__)
    assert issubclass(fracopt.FracoptWarning, UserWarning)
    assert isinstance(fracopt.__version__, str)


@pytest.mark.ranks
@pytest.mark.parametrize("name", FIGURES)
def test_cases_give_the_same_figures(name):
    summary = fracopt.solve_case(HERE / f"{name}.toml").summary
    for key, released in FIGURES[name].items():
        assert summary[key] == pytest.approx(released, rel=3e-6), key


@pytest.mark.ranks
def test_attributes():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
    domain = fracopt.Domain(mesh)
    assert domain.mesh is mesh
    assert isinstance(domain.refined(), fracopt.Domain)
    assert isinstance(fracopt.read_mesh(HERE / "triangles.msh"), fracopt.Domain)

    walls = [fracopt.Neumann("all"), fracopt.Robin("x > 0.5", 2), fracopt.Dirichlet("x < 1e-9", 1)]
    assert (walls[0].where, walls[1].coefficient, walls[2].value) == ("all", 2, 1)
    operator = fracopt.FractionalLaplacian(domain, 0.5, boundary=walls)
    assert operator.mesh is operator.function_space.mesh is mesh
    assert (operator.s, operator.inverse.getSize()) == (0.5, (36, 36))
    keys = "method preconditioner shifts rule_error amg_setups operator_applications"
    assert set(keys.split()) <= set(operator.statistics)

    problem, records = fracopt.ControlProblem(operator, "x", 0.1), []
    changes = {"target": "y", "mu": 0.2, "lower": -1, "upper": 1, "source": 1, "sparsity": 0.01}
    changes |= {"region": "x > 0.2", "observe": "y > 0.2", "discretization": "variational"}
    changes |= {"optimizer": "newton", "stopping": "relative", "gradient_tolerance": 1e-7}
    changes |= {"max_iterations": 50}
    for name, value in changes.items():
        setattr(problem, name, value)
        assert getattr(problem, name) == value
    result = problem.solve(callback=records.append)
    fresh = fracopt.ControlProblem(problem.operator, **changes).solve(start=result)
    assert fresh.objective == pytest.approx(result.objective, rel=1e-7)
    assert records == result.history
    assert result.iterations == len(records) - 1
    for name in ("state", "control", "control_postprocessed", "adjoint", "target", "active_set"):
        assert isinstance(getattr(result, name), dolfinx.fem.Function)


@pytest.mark.ranks
def test_an_operator_uses_a_changed_function():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
    diffusion = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    diffusion.x.array[:] = 2
    operator = fracopt.FractionalLaplacian(mesh, 0.5, diffusion=diffusion)
    before = operator.solve(1).x.array
    diffusion.x.array[:] = 50
    np.testing.assert_allclose(operator.solve(1).x.array, before / 5, rtol=1e-7)


@pytest.mark.ranks
def test_a_problem_sees_a_changed_function():
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 5, 5)
    operator = fracopt.FractionalLaplacian(mesh, 0.5)
    target = dolfinx.fem.Function(operator.function_space)
    problem = fracopt.ControlProblem(operator, target, 0.1)
    objectives = []
    for value in (1, 2):
        target.x.array[:] = value
        objectives.append(problem.solve().objective)
    assert objectives[1] == pytest.approx(4 * objectives[0], rel=1e-6)
    assert objectives[0] > 0.1


def test_a_case_from_windows_finds_its_files(folder):
    (folder / "meshes").mkdir()
    (folder / "meshes/part.msh").write_bytes((HERE / "triangles.msh").read_bytes())
    (folder / "case.toml").write_text("[mesh]\nfile = 'meshes\\part.msh'\n[equation]\ns = 1\n")
    assert fracopt.solve_case(folder / "case.toml").summary["nodes"] == 5
