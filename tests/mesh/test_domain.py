"""Users' own meshes, their groups, and regions."""

import dolfinx
import numpy as np
import pytest
from oracles import Dense
from states import check
from support import COMM, domain_of, grid, jittered, relative_error, shape, values_at

from fracopt import (
    Domain,
    FractionalLaplacian,
    InputError,
    Neumann,
)
from fracopt.base.front import behind
from fracopt.mesh.groups.regions import select_part

pytestmark = pytest.mark.ranks


def test_a_users_own_ghosted_mesh_with_tags():
    mesh = dolfinx.mesh.create_unit_square(COMM, 6, 6)
    facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > 1 - 1e-9)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[1] < 0.5 + 1e-9)
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 3), dolfinx.mesh.meshtags(mesh, 1, facets, 7)
    domain = Domain(mesh, *tags, names={"wall": 7}).refined()
    with pytest.raises(InputError, match=r"array \[7\] is ambiguous"):
        FractionalLaplacian(domain, 0.5, boundary=Neumann(np.array([7])))
    by_tags = FractionalLaplacian(domain, 0.5, diffusion={"all": 1, 3: 5}, boundary=Neumann("wall"))
    by_formulas = FractionalLaplacian(
        shape("square", 12), 0.5, diffusion="where(y < 0.5, 5, 1)", boundary=Neumann("x > 0.999")
    )
    found, expected = (values_at(each.solve(1), grid(12, 2)[0]) for each in (by_tags, by_formulas))
    assert relative_error(found, expected) < 2e-8


def test_a_formula_selects_a_curved_wall_but_no_facet_across_a_corner():
    def count(domain, region):
        return COMM.allreduce(select_part(behind(domain), region, "where", 0.5).facets.sum())

    assert count(shape("disk", 8), "hypot(x, y) > 0.9999 or x > 0.9") == 24
    assert count(shape("disk", 8), "abs(hypot(x, y) - 1) < 1e-9") == 24
    assert count(shape("cube", 3), "x < 1e-9 or y < 1e-9") == 36


def test_a_mesh_that_is_rescaled_after_reading():
    points, cells = jittered(6)
    domain = domain_of(1000 * points, cells)
    FractionalLaplacian(domain, 0.5)
    domain.mesh.geometry.x[:] /= 1000
    check(FractionalLaplacian(domain, 0.5), Dense(points, cells))


def test_one_floating_part_among_several_is_refused():
    points, cells = jittered(6)
    domain = domain_of(np.vstack([points, points + 2]), np.vstack([cells, cells + len(points)]))
    with pytest.raises(InputError, match=r"singular.*around \(2\."):
        FractionalLaplacian(domain, 0.5, boundary=Neumann("x > 1e-9"))


def test_a_closed_surface_needs_a_reaction():
    points = np.vstack([np.eye(3), -np.eye(3)])
    cells = np.array([[a, b, c] for a in (0, 3) for b in (1, 4) for c in (2, 5)])
    with pytest.raises(InputError, match="singular"):
        FractionalLaplacian(domain_of(points, cells), 0.5)
    operator = FractionalLaplacian(domain_of(points, cells), 0.5, reaction=4)
    np.testing.assert_allclose(values_at(operator.solve(1), points), 0.5, rtol=1e-8)
