"""Periodic walls, of boxes and of Gmsh's files."""

from contextlib import contextmanager

import gmsh
import numpy as np
import pytest
from oracles import Dense
from scipy.special import jn_zeros, jv
from support import (
    domain_of,
    evaluated,
    grid,
    jittered,
    on_rank_0,
    relative_error,
    shape,
)

from fracopt import (
    ControlProblem,
    Dirichlet,
    Domain,
    FractionalLaplacian,
    InputError,
    Neumann,
    Sensors,
    Time,
    load_result,
    read_mesh,
    solve_case,
)

pytestmark = pytest.mark.ranks


def matching(n, dimension, boxes=False):
    """An irregular mesh of the unit box, whose walls are regular."""
    (points, cells), regular = jittered(n, dimension, boxes), grid(n, dimension)[0]
    on_wall = ((regular == 0) | (regular == 1)).any(axis=1)
    points[on_wall] = regular[on_wall]
    return points, cells


@pytest.mark.parametrize(
    ("dimension", "n", "axes", "degree"),
    [
        (1, 1, [0], 4),
        (1, 9, [0], 1),
        (3, 2, [0, 1, 2], 3),
        (3, 4, [1], 1),
        (2, 2, [0, 1], 1),
        (2, 6, [0, 1], 4),
        (2, 16, [1], 1),
    ],
)
def test_the_state_is_the_dense_one(dimension, n, axes, degree):
    points, cells = matching(n, dimension)
    dense = Dense(points, cells, reaction=lambda x: 1 + x[0], periodic=axes, degree=degree)
    domain = Domain(domain_of(points, cells).mesh, periodic=["xyz"[k] for k in axes])
    operator = FractionalLaplacian(domain, 0.4, reaction="1 + x", degree=degree)
    state = operator.solve(lambda x: x[0] + 2 * x[1] ** 2)
    expected = dense.solve(0.4, lambda x: x[0] + 2 * (x[1] ** 2 if dimension > 1 else 0))
    assert operator.function_space.dofmap.index_map.size_global == len(dense.points)
    assert relative_error(evaluated(state, dense.points), expected) < 1e-7


@pytest.mark.parametrize("dimension", [3, 2])
@pytest.mark.slow
def test_a_wave_on_boxes_in_other_units(dimension):
    points, cells = matching(4, dimension, boxes=True)
    domain = Domain(domain_of(50 * points + 1e5, cells).mesh, periodic=[*"xyz"[:dimension]])
    wave = f"cos(2*pi*({'+'.join('xyz'[:dimension])})/50 + 1)"
    operator = FractionalLaplacian(domain, 0.5, degree=3, mean=2)
    state = operator.solve(f"{dimension**0.5}*2*pi/50*{wave}")
    x = state.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(
        state.x.array, 2 + np.cos(2 * np.pi * x.sum(axis=1) / 50 + 1), atol=0.03
    )


def test_a_ball_reaches_across_the_seams():
    operator = FractionalLaplacian(
        Domain(shape("square", 8).mesh, periodic=["x", "y"]), 0.5, mean=0, degree=4
    )
    means = operator.probe("sin(2*pi*x)", Sensors([[0.02, 0.99], [0.52, 0.5]], radius=0.2))
    assert means == pytest.approx(
        np.sin(0.04 * np.pi) * 2 * jv(1, 0.4 * np.pi) / (0.4 * np.pi) * np.array([1, -1]), 1e-3
    )


def test_a_control_is_the_dense_one():
    points, cells = matching(6, 2)
    dense = Dense(points, cells, periodic=[0])
    objective = dense.optimum(0.5, lambda x: x[0], 1e-3, 0, 3)[1]
    operator = FractionalLaplacian(Domain(domain_of(points, cells).mesh, periodic="x"), 0.5)
    assert ControlProblem(operator, "x", 1e-3, lower=0, upper=3).solve().objective == pytest.approx(
        objective, 1e-7
    )


@pytest.mark.parametrize(
    ("shape", "degree", "tolerance"), [("cube", 1, 0.1), ("square", 1, 1e-2), ("square", 3, 1e-3)]
)
@pytest.mark.slow
def test_adapting_keeps_the_seams_joined(shape, degree, tolerance, folder):
    """A source that is shifted by half the period has the shifted state, and so the same norm."""

    def case(centre):
        return {
            "mesh": {"shape": shape, "n": 2, "periodic": ["x", "z"][: 1 + (shape == "cube")]},
            "equation": {"s": 0.3, "source": f"exp(4*cos(2*pi*(x - {centre})))"},
            "solver": {"degree": degree},
            "adapt": {"tolerance": tolerance},
        }

    at_seam, inside = solve_case(case(0.04), folder), solve_case(case(0.54))
    assert at_seam.summary["state_l2"] == pytest.approx(inside.summary["state_l2"], 2 * tolerance)
    again = FractionalLaplacian(at_seam.domain, 0.3, degree=degree)
    assert again.function_space.dofmap.index_map.size_global == at_seam.summary["nodes"]


@pytest.mark.parametrize("degree", [1, 3])
def test_a_run_in_time_restarts_and_is_read_back(degree, folder):
    domain = Domain(shape("square", 4).mesh, periodic=["x", "y"])
    operator = FractionalLaplacian(domain, 0.5, degree=degree, transient=True)
    whole = operator.evolve("sin(2*pi*x)", Time(1, 4, "cos(2*pi*y)", 0.7))
    operator.evolve("sin(2*pi*x)", Time(0.5, 2, "cos(2*pi*y)", 0.7), folder)
    second = operator.evolve("sin(2*pi*x)", Time(1, 4, "cos(2*pi*y)", 0.7), folder, restart=folder)
    np.testing.assert_allclose(second.series[-1]["state"].x.array, whole.state.x.array, atol=1e-7)
    x = np.array([[0, 0.3], [1, 0.3], [0.4, 1], [0.77, 0.13]])
    np.testing.assert_allclose(
        evaluated(load_result(folder).state, x), evaluated(whole.state, x), atol=1e-7
    )


@contextmanager
def model(path, version=4.1, binary=False, order=1, dimension=2):
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh.model
        gmsh.model.mesh.generate(dimension)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def write_sector(path, **options):
    """A third of the unit disk, whose straight sides are a seam."""
    with model(path, **options) as built:
        geo, (c, s) = built.geo, (-0.5, 0.75**0.5)
        centre, first, second = (geo.addPoint(x, y, 0, 0.15) for x, y in [(0, 0), (1, 0), (c, s)])
        one, two = geo.addLine(centre, first), geo.addLine(centre, second)
        arc = geo.addCircleArc(first, centre, second)
        surface = geo.addPlaneSurface([geo.addCurveLoop([one, arc, -two])])
        geo.synchronize()
        built.addPhysicalGroup(2, [surface])
        built.addPhysicalGroup(1, [one, two], name="sides")
        built.mesh.setPeriodic(1, [two], [one], [c, -s, 0, 0, s, c, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])


@pytest.mark.parametrize(
    ("version", "binary", "order"),
    [(2.2, False, 2), (2.2, True, 3), (4.1, False, 3), (4.1, True, 2)],
)
def test_a_curved_sector_with_a_turned_seam(version, binary, order, folder):
    on_rank_0(lambda: write_sector(folder / "m.msh", version=version, binary=binary, order=order))
    root = jn_zeros(3, 1)[0]

    def mode(x):
        return jv(3, root * np.hypot(x[0], x[1])) * np.cos(3 * np.arctan2(x[1], x[0]) + 1)

    case = {
        "mesh": {"file": folder / "m.msh", "refine": 1},
        "equation": {"s": 0.5, "source": lambda x: root * mode(x)},
        "solver": {"degree": 3},
        "exact": {"state": mode},
    }
    assert solve_case(case).summary["errors"]["state_l2"] < 1e-5


def test_a_solid_with_two_seams(folder):
    def write():
        with model(folder / "m.msh", dimension=3) as built:
            built.occ.addBox(0, 0, 0, 1, 1, 1)
            built.occ.synchronize()
            built.mesh.setSize(built.getEntities(0), 0.3)
            for axis in (0, 1):
                motion = np.eye(4)
                motion[axis, 3] = 1
                built.mesh.setPeriodic(2, [2 * axis + 2], [2 * axis + 1], motion.ravel())

    on_rank_0(write)
    operator = FractionalLaplacian(read_mesh(folder / "m.msh", periodic=True), 1, degree=2)
    state = operator.solve(2)
    z = state.function_space.tabulate_dof_coordinates()[:, 2]
    np.testing.assert_allclose(state.x.array, z * (1 - z), atol=1e-8)


def test_a_condition_on_a_periodic_boundary_needs_the_key(folder):
    on_rank_0(lambda: write_sector(folder / "m.msh"))
    with pytest.raises(InputError, match=r"declares periodic. Set periodic = false"):
        FractionalLaplacian(read_mesh(folder / "m.msh"), 0.5, boundary=Dirichlet("sides"))
    FractionalLaplacian(
        read_mesh(folder / "m.msh", periodic=True), 0.5, boundary=Dirichlet("sides")
    )


def test_periodic_false_keeps_ordinary_boundaries(folder):
    on_rank_0(lambda: write_sector(folder / "m.msh"))
    domain = read_mesh(folder / "m.msh", periodic=False)
    operator = FractionalLaplacian(domain, 0.5)
    assert operator.probe(operator.solve(1), Sensors([[0.5, 0]])) == pytest.approx(0, abs=1e-12)


def test_what_cannot_be_joined_is_refused():
    square = shape("square", 4).mesh
    for mesh, axes, message in [
        (domain_of(*jittered(4)).mesh, ["x"], "do not match: the node at"),
        (shape("lshape", 2).mesh, ["x"], "do not match"),
        (shape("disk", 4).mesh, ["x"], "needs two walls"),
        (square, ["z"], "does not extend along z"),
        (square, ["t"], "must be a list of axes"),
        (square, True, "seams of a Gmsh file"),
    ]:
        with pytest.raises(InputError, match=message):
            Domain(mesh, periodic=axes)
    channel = Domain(square, periodic=["x"])
    for wall in (Dirichlet("x < 1e-9"), Neumann("x < 1e-9", 1)):
        with pytest.raises(InputError, match="seam is no boundary"):
            FractionalLaplacian(channel, 0.5, boundary=wall)
    with pytest.raises(InputError, match=r"singular.*with mean"):
        FractionalLaplacian(Domain(square, periodic=["x", "y"]), 0.5)
    with pytest.raises(InputError, match="must be functionspace"):
        FractionalLaplacian(FractionalLaplacian(channel, 0.5).function_space, 0.5)
