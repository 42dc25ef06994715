"""The state equation, against dense eigendecompositions and sine transforms."""

import numpy as np
import pytest
from oracles import Dense
from states import MESHES, check, left
from support import COMM, domain_of, jittered, relative_error, shape, values_at

from fracopt import (
    ConvergenceError,
    Dirichlet,
    FractionalLaplacian,
    InputError,
    Neumann,
    Robin,
)

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("method", ["sinc", "rational"])
def test_self_adjoint(method):
    inverse = FractionalLaplacian(domain_of(*MESHES["triangles"]), 0.3, method=method).inverse
    (a, of_a), (b, of_b) = inverse.createVecs(), inverse.createVecs()
    a.array[:], b.array[:] = np.random.default_rng(COMM.rank).uniform(0, 1, (2, a.local_size))
    inverse.mult(a, of_a)
    inverse.multTranspose(b, of_b)
    assert of_a.dot(b) == pytest.approx(of_b.dot(a), rel=1e-8)


@pytest.mark.parametrize("method", ["sinc", "rational"])
@pytest.mark.parametrize("c", [1e-6, 1e3])
def test_scaling_the_mesh_scales_the_state(method, c):
    points, cells = jittered(8)
    unit, scaled = (
        values_at(
            FractionalLaplacian(domain_of(k * points, cells), 0.3, method=method).solve(1),
            k * points,
        )
        for k in (1, c)
    )
    assert relative_error(scaled, c**0.6 * unit) < 2e-8


def test_changing_the_order_reassembles_a_coefficient_that_uses_it():
    operator = FractionalLaplacian(domain_of(*MESHES["triangles"]), 0.5, diffusion="4*s")
    operator.s = 0.25
    check(operator, Dense(*MESHES["triangles"]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"s": 0}, "s must be"),
        ({"s": float("nan")}, "s must be"),
        ({"method": "sync"}, "Did you mean 'sinc'"),
        ({"sinc_step": 0.1}, "belongs to the method"),
        ({"tolerance": 0}, "tolerance"),
        ({"diffusion": "x - 0.1"}, "greater than 0"),
        ({"diffusion": [[1, 2], [2, 1]]}, "positive definite"),
        ({"diffusion": [[1, 0.1], [0, 1]]}, "symmetric"),
        ({"diffusion": np.eye(3)}, "2 × 2"),
        ({"diffusion": {"x < 0.5": 1}}, "without a value"),
        ({"diffusion": {"steel": 1}}, "no group"),
        ({"reaction": "0.9 - x"}, "0 or more"),
        ({"reaction": "1/x"}, r"inf at \(0,"),
        ({"reaction": lambda x: x}, "one real number"),
        ({"boundary": Neumann("all")}, "singular.*reaction"),
        ({"boundary": Robin("all", 0)}, "singular"),
        ({"boundary": Robin("all", -1)}, "0 or more"),
        ({"boundary": Neumann("x > 2")}, "no part of the boundary"),
        ({"boundary": [Neumann(left), Dirichlet("all")]}, "no effect"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(InputError, match=cause):
        FractionalLaplacian(shape("square", 4), **{"s": 0.5} | arguments)


def test_no_free_node():
    with pytest.raises(InputError, match="no free node"):
        FractionalLaplacian(shape("square", 1), 0.5)


def test_a_state_beyond_the_range_of_doubles_raises():
    operator = FractionalLaplacian(shape("square", 4), 0.9, diffusion=1e-100)
    with pytest.raises(ConvergenceError, match="overflows"):
        operator.solve(1e290)
