"""Adapting, against the continuous problem's solution."""

import dolfinx
import numpy as np
import pytest
import ufl
from continuum import control_problem, true_error, unit_source
from dolfinx import fem
from support import COMM, domain_of, jittered, shape, summary_of, warns

import fracopt
from fracopt import ControlProblem, ConvergenceError, FractionalLaplacian, InputError
from fracopt.base.front import behind

ranks = pytest.mark.ranks
LAYER = {"mesh": {"shape": "square", "n": 6}, "equation": {"s": 0.2, "source": 1}}


def nodes_of(result):
    return [entry["nodes"] for entry in result.summary["adapt_history"]]


@pytest.mark.parametrize(
    ("s", "dimension", "n", "tolerance", "most"),
    [
        (0.05, 1, 8, 1e-4, 200),
        pytest.param(0.1, 2, 8, 4e-3, 2500, marks=ranks),
        (1.5, 2, 4, 3e-3, 1200),
        (0.25, 3, 4, 0.13, 1600),
    ],
)
@pytest.mark.slow
def test_the_tolerance_is_met_on_few_nodes(s, dimension, n, tolerance, most):
    seen = []
    operator = FractionalLaplacian(domain_of(*jittered(n, dimension)), s)
    result = operator.adapt(1, tolerance, callback=seen.append)
    error = true_error(result.state, lambda x: unit_source(x, s, dimension))
    assert error < 1.25 * tolerance
    assert 0.7 < result.estimate_error()["state"] / error < 1.4
    assert seen == result.summary["adapt_history"]
    assert result.summary["nodes"] == seen[-1]["nodes"] < most
    cells = COMM.allgather(len(behind(result.domain).cells.owned))
    assert max(cells) <= 1.15 * np.mean(cells)


@pytest.mark.parametrize("discretization", [pytest.param("p0", marks=ranks), "variational"])
@pytest.mark.slow
def test_a_control_problem(discretization):
    arguments, errors = control_problem(0.2)
    operator = FractionalLaplacian(domain_of(*jittered(6)), 0.2)
    result = ControlProblem(operator, **arguments, discretization=discretization).adapt(0.02)
    assert max(errors(result).values()) < 1.25 * 0.02
    assert result.summary["nodes"] < 700
    assert result.summary["control_error_bound"] <= 1e-6 * result.summary["control_l2"]


@ranks
@pytest.mark.slow
def test_a_rank_that_begins_without_cells_gets_its_share():
    operator = FractionalLaplacian(shape("square", 2), 0.3, diffusion={"all": 1, "x > 0.4": 5})
    result = ControlProblem(operator, 1, 0.1, upper=1).adapt(0.04)
    assert min(COMM.allgather(len(behind(result.domain).cells.owned))) > 30


def test_a_re_entrant_corner_does_not_lower_the_rate():
    def exact(x):
        angle = np.arctan2(x[1], x[0]) % (2 * np.pi)
        return np.hypot(x[0], x[1]) ** (2 / 3) * np.sin(2 * angle / 3)

    walls = fracopt.Dirichlet("all", exact)
    operator = FractionalLaplacian(shape("lshape", 2), 0.9, boundary=walls)
    result = operator.adapt(0, 2e-4)
    estimates = [entry["error_estimate"]["state"] for entry in result.summary["adapt_history"]]
    assert 0.7 < estimates[-1] / true_error(result.state, exact) < 1.4
    assert np.polyfit(np.log(nodes_of(result)[2:]), np.log(estimates[2:]), 1)[0] < -0.9


def test_units_and_an_offset_change_nothing():
    points, cells = jittered(6)
    plain = FractionalLaplacian(domain_of(points, cells), 0.2).adapt(1, 0.02)
    moved = FractionalLaplacian(domain_of(1e-6 * points + 1e-3, cells), 0.2, diffusion=1e-12)
    result = moved.adapt(1e9, 0.02)
    assert nodes_of(result) == pytest.approx(nodes_of(plain), rel=0.05)
    assert result.summary["state_max"] == pytest.approx(1e9 * plain.summary["state_max"], rel=0.01)


@ranks
def test_the_disks_new_nodes_go_onto_its_circle():
    case = {"mesh": {"shape": "disk", "n": 4}, "equation": {"s": 1, "source": 4}}
    result = fracopt.solve_case(
        case | {"adapt": {"tolerance": 0.01}, "exact": {"state": "1 - x^2 - y^2"}}
    )
    domain = behind(result.domain)
    x = domain.cells.points(domain.cells.owned, domain.cells.corners)
    np.testing.assert_allclose(np.hypot(*x[:2, :, domain.cells.facets][:, domain.exterior]), 1)
    assert result.summary["errors"]["state_l2"] < 0.01 * result.summary["state_l2"]


def test_a_formula_for_a_curved_wall_holds_on_its_chords():
    polygon = shape("disk", 4).mesh
    wall = fracopt.Dirichlet("hypot(x, y) > 0.999", 1)
    result = FractionalLaplacian(polygon, 0.3, boundary=wall).adapt(1, 0.01)
    assert len(nodes_of(result)) > 1
    assert result.state.x.array.min() == pytest.approx(1)


@ranks
@pytest.mark.slow
def test_a_users_functions_tags_and_indices_are_carried():
    mesh = dolfinx.mesh.create_unit_square(COMM, 6, 6)
    x, right = (
        ufl.SpatialCoordinate(mesh),
        dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] > 0.499),
    )
    left, top = (
        dolfinx.mesh.locate_entities_boundary(mesh, 1, side)
        for side in (lambda x: x[0] < 1e-9, lambda x: x[1] > 1 - 1e-9)
    )
    quadratic = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    quadratic.interpolate(lambda x: x[0] * x[1])
    flow = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    flow.interpolate(lambda x: x[:2])
    space = fem.functionspace(mesh, ("Lagrange", 1))
    held = fem.dirichletbc(0.5, fem.locate_dofs_topological(space, 1, left), space)
    domain = fracopt.Domain(mesh, dolfinx.mesh.meshtags(mesh, 2, right, 7), names={"copper": 7})
    theirs = FractionalLaplacian(
        domain,
        0.6,
        diffusion={"all": 1, "copper": (1 + flow[0]) * ufl.Identity(2)},
        reaction=space.tabulate_dof_coordinates()[:, 1].copy(),
        boundary=[fracopt.Dirichlet("all"), fracopt.Neumann(top), held],
    )
    ours = FractionalLaplacian(
        mesh,
        0.6,
        diffusion={"all": 1, "x > 0.5": "1 + x"},
        reaction="y",
        boundary=[fracopt.Neumann("y > 1 - 1e-9"), fracopt.Dirichlet("x < 1e-9", 0.5)],
    )
    target = fem.Constant(mesh, 2.0) * quadratic + ufl.sin(x[0]) + quadratic.dx(0)
    carried = ControlProblem(theirs, target, 0.1, region=right).adapt(0.03)
    plain = ControlProblem(ours, "2*x*y + sin(x) + y", 0.1, region="x > 0.5").adapt(0.03)
    assert len(nodes_of(carried)) > 1
    assert nodes_of(carried) == nodes_of(plain)
    assert carried.objective == pytest.approx(plain.objective, rel=1e-7)
    groups = behind(carried.domain).groups
    assert list(groups.cells.members) == [7]
    volumes = behind(carried.domain).cells.volumes
    assert COMM.allreduce(volumes @ groups.cells.members[7]) == pytest.approx(0.5)


@ranks
@pytest.mark.slow
def test_a_field_from_a_file_is_read_on_every_mesh(folder):
    first = fracopt.solve_case(LAYER | {"adapt": {"tolerance": 0.03}}, folder)
    stored = {"file": str(folder / "solution.xdmf")}
    again = fracopt.solve_case(LAYER | {"adapt": {"tolerance": 0.03}, "exact": {"state": stored}})
    assert again.summary["errors"]["state_l2"] < 1e-3 * first.summary["state_l2"]


def test_the_papers_rule_gets_a_step_that_suits_the_tolerance():
    operator = FractionalLaplacian(shape("interval", 4), 0.3, method="sinc")
    result = operator.adapt(1, 1e-4)
    assert true_error(result.state, lambda x: unit_source(x, 0.3, 1)) < 1.25e-4
    operator.sinc_step = 0.5
    with pytest.raises(InputError, match="sinc_step"):
        operator.adapt(1, 1e-4)


def test_boxes_are_refined_uniformly():
    with warns("uniformly"):
        result = FractionalLaplacian(domain_of(*jittered(4, boxes=True)), 1).adapt(1, 0.02)
    assert nodes_of(result) == [25, 81, 289]


def test_refusals():
    domain = shape("square", 4)
    with pytest.raises(InputError, match="CellDiameter"):
        FractionalLaplacian(domain, 0.5).adapt(ufl.CellDiameter(domain.mesh))
    for tables, cause in [
        ({"adapt": {"tolerance": 0}}, "adapt.tolerance"),
        ({"adapt": {}, "solver": {"estimate": False}}, "needs the error estimate"),
        ({"solver": {"estimate": "often"}}, "solver.estimate"),
    ]:
        with pytest.raises(InputError, match=cause):
            fracopt.solve_case(LAYER | tables)
    with pytest.raises(InputError, match="uniformly"):
        fracopt.study(LAYER | {"adapt": {}}, 1)


def test_memory_and_rounding_end_a_run_with_its_best_result(monkeypatch):
    far_away = domain_of(1e9 + jittered(4, 1)[0], jittered(4, 1)[1])
    with pytest.raises(ConvergenceError, match=r"rounding|no longer"):
        FractionalLaplacian(far_away, 0.1).adapt(1, 1e-4)
    monkeypatch.setattr("fracopt.drivers.accuracy.reference_mesh.cells_that_fit", lambda *_: 3000)
    with pytest.raises(ConvergenceError, match="memory") as stopped:
        fracopt.solve_case(LAYER | {"adapt": {}})
    assert not stopped.value.result.converged
    assert 49 < stopped.value.result.summary["cells"] <= 400


@ranks
@pytest.mark.parametrize("control", [{}, {"control": {"target": 1, "mu": 1, "region": "x < 0.5"}}])
@pytest.mark.slow
def test_max_nodes_ends_a_run_that_a_restart_goes_on_with(control, folder):
    case = LAYER | control | {"boundary": {"where": "x < 1e-9", "type": "neumann"}}
    with pytest.raises(ConvergenceError, match="max_nodes = 150"):
        fracopt.solve_case(case | {"adapt": {"tolerance": 0.02, "max_nodes": 150}}, folder)
    stopped = summary_of(folder)
    assert not stopped["converged"]
    assert 120 < stopped["nodes"] <= 150
    assert stopped["error_estimate"] == stopped["adapt_history"][-1]["error_estimate"]

    result = fracopt.solve_case(case | {"adapt": {"tolerance": 0.02}}, folder, restart=folder)
    *before, last = stopped["adapt_history"]
    history = result.summary["adapt_history"]
    assert history[: len(before)] == before
    assert history[len(before)]["nodes"] == last["nodes"]
    again = history[len(before)]["error_estimate"]["state"]
    assert again == pytest.approx(last["error_estimate"]["state"], rel=0.05)
    assert not (folder / "checkpoint.h5").exists()


def test_a_checkpoint_of_another_mesh_is_not_taken_for_this_ones(folder):
    with pytest.raises(ConvergenceError):
        fracopt.solve_case(LAYER | {"adapt": {"max_nodes": 100}}, folder)
    other = LAYER | {"mesh": {"shape": "lshape", "n": 2}, "adapt": {"tolerance": 0.5}}
    with warns("begins again"):
        assert nodes_of(fracopt.solve_case(other, folder, restart=folder))[0] == 21
    with pytest.raises(InputError, match="of an adaptive run"):
        fracopt.solve_case(other, restart=folder)


@ranks
def test_boundary_offset_does_not_loosen_the_tolerance():
    mesh, offset = shape("interval", 4), 293.15
    operator = FractionalLaplacian(mesh, 1, boundary=fracopt.Dirichlet("all", offset))
    state = operator.adapt(2, 1e-3).state
    (x,) = ufl.SpatialCoordinate(state.function_space.mesh)
    square = fem.assemble_scalar(fem.form((state - offset - x * (1 - x)) ** 2 * ufl.dx))
    assert (30 * COMM.allreduce(square)) ** 0.5 < 1e-3
    assert nodes_of(operator.adapt(0, 1e-8)) == [5]
