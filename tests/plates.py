"""A plate of two materials with one named wall, which the tests write in every format."""

import numpy as np
from oracles import Dense
from support import jittered, relative_error, values_at

from fracopt import FractionalLaplacian, Neumann, read_mesh
from fracopt.base.front import behind

POINTS, CELLS = jittered(4)
SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
RIGHT = POINTS[CELLS, 0].mean(axis=1) > 0.5
WALL = np.array([[i, i + 1] for i in range(4)])  # the side y = 0
# What the groups "steel", 2, and "wall", 5, stand for below.
WITH_GROUPS = {"diffusion": lambda x: np.where(x[0] > 0.5, 7.0, 1), "dirichlet": lambda x: x[1] > 0}


def check(path, points, cells, dimension=None, ours=None, theirs=None, tolerance=1e-8, **reading):
    domain, oracle = read_mesh(path, **reading), Dense(points, cells, dimension, **theirs or {})
    assert (behind(domain).nodes.global_count, behind(domain).cells.global_count) == (
        len(points),
        len(cells),
    )
    state = FractionalLaplacian(domain, 0.4, **ours or {}).solve(1)
    assert relative_error(values_at(state, points), oracle.solve(0.4)) < tolerance
    return domain


def check_groups(path, steel=2, wall=5, **reading):
    ours = {"diffusion": {"all": 1, steel: 7}, "boundary": Neumann(wall)}
    return check(path, POINTS, CELLS, ours=ours, theirs=WITH_GROUPS, **reading)
