"""Built-in shapes, and uniform refinement."""

import numpy as np
import pytest
from oracles import Dense
from support import domain_of, grid, jittered, shape, values_at

import fracopt
from fracopt.base.front import behind
from fracopt.mesh.refinement.uniform import Refinement

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize(
    ("dimension", "boxes"), [(1, False), (2, False), (3, False), (2, True), (3, True)]
)
def test_refinement_is_conforming_and_its_transfer_exact(dimension, boxes):
    mesh = jittered(4, dimension, boxes)
    coarse, oracle = domain_of(*mesh), Dense(*mesh)
    state = fracopt.FractionalLaplacian(coarse, 0.5).solve("1 + x")
    refinement = Refinement(behind(coarse))
    fine = behind(fracopt.FractionalLaplacian(fracopt.Domain(refinement.fine), 0.5)).discretization
    corners = refinement.transfer(state.x.array[behind(coarse).nodes.of_cells])
    nodal = fine.nodes.mean_at(fine.nodes.of_cells, corners)
    np.testing.assert_allclose(fine.nodes.on_cells(nodal), corners, atol=1e-14)
    assert fine.norm(nodal) == pytest.approx(oracle.norm(values_at(state, mesh[0])), rel=1e-12)
    assert (fine.nodes.global_count, fine.pencil.size) == (9**dimension, 7**dimension)


@pytest.mark.parametrize(("name", "dimension"), [("square", 2), ("cube", 3)])
def test_a_refined_box_is_the_box_of_twice_the_resolution(name, dimension):
    refined, direct = (
        values_at(
            fracopt.FractionalLaplacian(domain, 0.5, mass="consistent").solve("x*y^2"),
            grid(8, dimension)[0],
        )
        for domain in (shape(name, 2).refined().refined(), shape(name, 8))
    )
    np.testing.assert_allclose(refined, direct, atol=1e-9)


def test_disk_and_lshape():
    disk = {
        "mesh": {"shape": "disk", "n": 40},
        "equation": {"s": 1, "source": 4},
        "exact": {"state": "1 - x^2 - y^2"},
    }
    assert fracopt.solve_case(disk).summary["errors"]["state_l2"] < 2e-3
    lshape = {"mesh": {"shape": "lshape", "n": 3}, "equation": {"s": 1}, "exact": {"state": 1}}
    assert fracopt.solve_case(lshape).summary["errors"]["state_l2"] == pytest.approx(3**0.5)
