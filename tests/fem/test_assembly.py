"""Coefficients, boundaries and fields, against dense finite elements."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from oracles import Dense
from states import KINDS, MESHES, check, left, source, tensor, tensor_formulas
from support import COMM, MULTIGRIDS, domain_of, grid, jittered, relative_error, shape, values_at

from fracopt import (
    ControlProblem,
    Dirichlet,
    FractionalLaplacian,
    Neumann,
    Robin,
    load_result,
    save_result,
)

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
@pytest.mark.parametrize("kind", KINDS)
def test_coefficients_and_boundaries(kind, name):
    (ours, theirs), mesh = KINDS[kind], MESHES[name]
    if kind == "matrix":
        ours = {"diffusion": tensor_formulas(mesh[0].shape[1])}
    oracle = Dense(*mesh, **theirs)
    lifting = oracle.lifting(lambda x: 1 + x[1] ** 2) if kind == "all three" else 0
    for preconditioner in MULTIGRIDS:
        operator = FractionalLaplacian(domain_of(*mesh), 0.4, preconditioner=preconditioner, **ours)
        check(operator, oracle, lifting=lifting)


@pytest.mark.parametrize("dimension", [2, 3])
def test_coefficients_on_boxes(dimension):
    mesh = grid(4, dimension)
    boundary = [Robin("all", "1 + y"), Dirichlet(left)]
    operator = FractionalLaplacian(
        domain_of(*mesh), 0.6, diffusion=tensor_formulas(dimension), reaction="x", boundary=boundary
    )
    check(operator, Dense(*mesh, None, tensor, lambda x: x[0], left, lambda x: 1 + x[1]))


def test_robin_on_an_interval():
    operator = FractionalLaplacian(
        domain_of(*MESHES["intervals"]), 0.3, boundary=Robin("all", "1 + x")
    )
    check(operator, Dense(*MESHES["intervals"], dirichlet=None, robin=lambda x: 1 + x[0]))


def test_every_kind_of_field_gives_the_same_state():
    points, cells = jittered(6)
    domain = domain_of(points, cells)
    x = ufl.SpatialCoordinate(domain.mesh)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 3)))
    function.interpolate(source)
    operator, expected = FractionalLaplacian(domain, 0.5), Dense(points, cells).solve(0.5, source)
    for field in (
        "1 + x - 6*s*x^2",
        source,
        1 + x[0] - 3 * x[0] ** 2,
        function,
        {"x < 0.5": function, "x > 0.5": source},
    ):
        assert relative_error(values_at(operator.solve(field), points), expected) < 1e-8


def test_an_error_on_one_rank_reaches_all():
    def faulty(x):
        return 1 / (COMM.size - 1 - COMM.rank)

    with pytest.raises(ZeroDivisionError):
        FractionalLaplacian(shape("square", 8), 0.5).solve(faulty)


def test_a_curved_mesh_is_used_as_it_is(folder):
    # The unit square, with its right side bulging by a parabola of area 0.2.
    points, boxes = grid(4, 2)
    corners = points[boxes[:, [[0, 1, 3], [0, 2, 3]]].reshape(-1, 3)]
    nodes = np.hstack([corners, (corners[:, [1, 0, 0]] + corners[:, [2, 2, 1]]) / 2])
    x, cells = np.unique(nodes.reshape(-1, 2), axis=0, return_inverse=True)
    x[:, 0] *= 1 + 1.2 * x[:, 1] * (1 - x[:, 1])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)))
    mine = slice(None if COMM.rank == 0 else 0)
    mesh = dolfinx.mesh.create_mesh(COMM, cells=cells.reshape(-1, 6)[mine], x=x[mine], e=element)
    operator = FractionalLaplacian(mesh, 0.5, reaction=4, boundary=Neumann("all"))
    result = ControlProblem(operator, 1, 0.25).solve()
    assert result.summary["control_l2"] == pytest.approx(1.2**0.5, rel=1e-5)
    save_result(result, folder)
    np.testing.assert_allclose(load_result(folder).state.x.array, 0.5, rtol=1e-5)
