"""The supernodal factors, against SciPy's sparse solver."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import domain_of, jittered, relative_error

from fracopt import FractionalLaplacian
from fracopt.base.front import behind
from fracopt.linalg.direct.factors import Elimination
from fracopt.linalg.petsc.matrices import gathered


@pytest.mark.ranks
@pytest.mark.parametrize("shifts", [[3.0], [0.0, 1.0, 1e4, 1e12]])
@pytest.mark.parametrize("mesh", [(2, 2), (30, 1), (40, 2), (8, 3)])
def test_solutions_with_an_added_matrix(mesh, shifts):
    discretization = behind(FractionalLaplacian(domain_of(*jittered(*mesh)), 0.5)).discretization
    pencil, comm = discretization.pencil, discretization.comm
    added = 50 * gathered(comm, discretization.on_free_nodes(discretization.mass))
    elimination, load = Elimination(pencil, added), np.cos(np.arange(pencil.size))
    factors, unused = elimination.factor(np.array(shifts), added.data), np.zeros(pencil.size)
    found = elimination.solve(factors, load[elimination.order], np.zeros(len(shifts)), unused)
    mass = sparse.diags_array(np.concatenate(comm.allgather(pencil.lumped)))
    for shift, column in zip(shifts, found.T, strict=True):
        expected = spsolve((gathered(comm, pencil.stiffness) + shift * mass + added).tocsc(), load)
        assert relative_error(column, expected[elimination.order]) < 1e-12
