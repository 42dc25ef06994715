"""State equations that tests of several layers solve, and their comparison with the oracle."""

import numpy as np
from support import COMM, jittered, values_at

from fracopt import (
    Dirichlet,
    Neumann,
    Robin,
)

MESHES = {
    "intervals": jittered(30, 1),
    "triangles": jittered(18),
    "tetrahedra": jittered(4, 3),
    "quadrilaterals": jittered(6, 2, boxes=True),
    "hexahedra": jittered(4, 3, boxes=True),
}


def source(x):
    return 1 + x[0] - 3 * x[0] ** 2


def check(operator, oracle, tolerance=1e-8, lifting=0):
    found = values_at(operator.solve(source), oracle.points)
    expected = lifting + oracle.solve(operator.s, source)
    assert oracle.norm(found - expected) <= tolerance * oracle.norm(expected)


def left(x):
    return x[0] < 1e-9


def tensor(x):
    size = len(x)
    return np.eye(size)[:, :, None] * (2 + x[0]) + 0.5 * x[1] * (1 - np.eye(size))[:, :, None]


def tensor_formulas(size):
    return [["2 + x" if i == j else "y/2" for j in range(size)] for i in range(size)]


# The operator's arguments, and the oracle's.
KINDS = {
    "constant": (
        {"diffusion": 3, "reaction": 5},
        {"diffusion": lambda x: 3 + 0 * x[0], "reaction": lambda x: 5 + 0 * x[0]},
    ),
    "varying": (
        {"diffusion": "1 + x*y", "reaction": "9*x^2"},
        {"diffusion": lambda x: 1 + x[0] * x[1], "reaction": lambda x: 9 * x[0] ** 2},
    ),
    "contrast": (
        {"diffusion": {"all": 1, "x > 0.5": 1e4}},
        {"diffusion": lambda x: np.where(x[0] > 0.5, 1e4, 1)},
    ),
    "matrix": ({}, {"diffusion": tensor}),
    "mixed": ({"boundary": Neumann("x > 1e-9")}, {"dirichlet": left}),
    "neumann": (
        {"boundary": Neumann("all"), "reaction": "where(x < 0.5, 0.01, 0)"},
        {"dirichlet": None, "reaction": lambda x: 0.01 * (x[0] < 0.5)},
    ),
    "robin": (
        {"boundary": Robin("all", "1 + y")},
        {"dirichlet": None, "robin": lambda x: 1 + x[1]},
    ),
    "all three": (
        {
            "boundary": [Neumann("all"), Robin("x > 0.5", 2), Dirichlet(left, "1 + y^2")],
            "reaction": 1,
        },
        {
            "dirichlet": left,
            "robin": lambda x: 2.0 * (x[0] > 0.5),
            "reaction": lambda x: 1 + 0 * x[0],
        },
    ),
}


def apply_to_grid_values(operator, values):
    """Apply the shell Mat to the lumped load of values on the interior of a uniform grid."""
    n, space = len(values) + 1, operator.function_space
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, : values.ndim]
    index = tuple(np.rint(n * x).astype(int).T)
    load, state = operator.inverse.createVecs()
    load.array[:] = np.pad(values, 1, constant_values=7)[index] / n**values.ndim
    operator.inverse.mult(load, state)
    found = np.zeros([n + 1] * values.ndim)
    found[index] = state.array
    return COMM.allreduce(found)
