"""A stationary draw as another program would use it: its derivatives, and its own matrices."""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)

import numpy as np
from dolfinx import fem
from oracles import Dense, one
from scipy import sparse
from support import COMM, values_at

from fracopt import Dirichlet, Domain, FractionalLaplacian, MatrixPower, Neumann, Robin

STEP = 1e-4


def _condition(draw, wall):
    if wall.get("type") == "neumann":
        return Neumann(wall["where"], wall.get("flux"), inflow=wall.get("inflow"))
    if wall.get("type") == "robin":
        return Robin(wall["where"], wall["coefficient"], wall.get("value"))
    return Dirichlet(wall["where"], lambda x: draw.walls.shape(x[: draw.dimension]))


def _linearized(draw, domain, change):
    """The diffusion gets the factor 1 + change."""
    stated, solver = draw.case["equation"], draw.case["solver"]
    options = {key: stated[key] for key in ("reaction", "mean", "nonlinear") if key in stated}
    options |= {key: solver[key] for key in ("mass", "degree") if key in solver}
    by_region = stated.get("diffusion", {"all": 1})
    operator = FractionalLaplacian(
        domain,
        draw.s,
        diffusion={region: value * (1 + change) for region, value in by_region.items()},
        boundary=[_condition(draw, wall) for wall in draw.case["boundary"]],
        **options,
    )
    return operator.linearize(lambda x: draw.source.shape(x[: draw.dimension]))


def _central_difference(draw, points, cells, in_diffusion, in_s):
    s, plain, states = draw.s, draw.operator.get("diffusion", one), []
    for step in (STEP, -STEP):
        moved = {"diffusion": lambda x, step=step: plain(x) * (1 + in_diffusion * step * x[0])}
        dense, draw.s = Dense(points, cells, **draw.operator | moved), s + in_s * step
        dense.eigenvalues[dense.eigenvalues < 1e-9] = 0
        states.append(draw.forward(dense, None)[0])
    draw.s = s
    return (states[0] - states[1]) / (2 * STEP)


def check_derivatives(draw, mesh, points, cells, dense):
    domain = Domain(mesh, periodic=draw.case["mesh"].get("periodic", ()))
    change, direction = (fem.Function(fem.functionspace(domain.mesh, ("DG", 1))) for _ in "ab")
    direction.interpolate(lambda x: x[0])
    linear = _linearized(draw, domain, change)
    expected = _central_difference(draw, points, cells, 1, 0.3)
    tangent = linear.tangent({change: direction, "s": 0.3})
    scale = dense.norm(expected) + 1e-2 * dense.norm(values_at(linear.state, dense.points))
    assert dense.norm(values_at(tangent, dense.points) - expected) <= 1e-5 * scale

    own = tangent.x.array[: tangent.x.index_map.size_local]
    in_change, in_s = linear.gradient(own, [change, "s"])
    count = change.x.index_map.size_local
    paired = COMM.allreduce(in_change.x.array[:count] @ direction.x.array[:count]) + 0.3 * in_s
    assert np.isclose(paired, COMM.allreduce(own @ own), rtol=1e-5, atol=1e-12 * scale**2)


def check_matrix_power(draw, dense):
    free, s = dense.free, draw.random.uniform(-1.5, 2.5)
    pair = (sparse.csr_array(m[np.ix_(free, free)]) for m in (dense.stiffness, dense.used_mass))
    load, found = draw.random.standard_normal(len(free)) * free, np.zeros(len(free))
    found[free] = MatrixPower(*pair, s).solve(load[free])
    expected = dense.inverse(s) @ load
    assert dense.norm(found - expected) <= 1e-7 * dense.norm(expected)
