"""Solutions of the continuous problem on the unit box, and true errors against them."""

from math import gamma

import numpy as np
from scipy.special import erf, erfc

# A control with a small μ amplifies the rule's error a thousandfold, so it needs a short step.
_STEP = 0.4


def _heat(x, t):
    """The 1D heat equation from the value 1, with cold ends: by images at first, then by modes."""
    if t > 0.01:
        k = np.pi * np.arange(1, 17, 2)[:, None]
        return (4 / k * np.exp(-(k**2) * t) * np.sin(k * x)).sum(axis=0)
    near, width = np.minimum(x, 1 - x), 2 * np.sqrt(t)
    return erf(near / width) - erfc((1 - near) / width) + erfc((1 + near) / width)


def unit_source(x, s, dimension):
    """(−Δ)^(−s) 1 = 1/Γ(s) ∫ t^(s−1) θ(x,t) θ(y,t) ... dt, by the trapezoidal rule in ln t."""
    x = np.clip(x[:dimension], 0, 1)
    distance = np.minimum(x, 1 - x).min(axis=0)
    total, logs = np.zeros(x.shape[1]), np.arange(-80, 2, _STEP)
    for t in np.exp(logs):
        cooled = distance < 12 * np.sqrt(t)
        heat = np.ones_like(total)
        heat[cooled] = np.prod([_heat(axis[cooled], t) for axis in x], axis=0)
        total += t**s * heat
    earlier = np.exp(s * logs[0]) / np.expm1(s * _STEP) * (distance > 0)
    return _STEP / gamma(s) * (total + earlier)


def true_error(function, exact, change=lambda values: values, samples=10_000):
    """Return the relative L² error of `change` of a function, by random points in each simplex."""
    space = function.function_space
    mesh, dimension = space.mesh, space.mesh.topology.dim
    counts = mesh.topology.index_map(dimension)
    nodes = space.dofmap.list[: counts.size_local]
    corners = space.tabulate_dof_coordinates()[nodes[:, : dimension + 1]]
    volumes = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1])[:, :, :dimension]))
    shape = (len(nodes), samples // counts.size_global + 1)
    shares = np.random.default_rng(0).dirichlet(np.ones(dimension + 1), shape)
    truth = exact(np.einsum("cqi,cix->xcq", shares, corners).reshape(3, -1)).reshape(shape)
    basis = space.element.basix_element.tabulate(0, shares.reshape(-1, dimension + 1)[:, 1:].copy())
    found = change(
        np.einsum("cqi,ci->cq", basis.reshape(*shape, nodes.shape[1]), function.x.array[nodes])
    )
    squares = volumes @ np.transpose([((found - truth) ** 2).sum(axis=1), (truth**2).sum(axis=1)])
    error, size = mesh.comm.allreduce(squares)
    return (error / size) ** 0.5


def control_problem(s, mu=0.1, lower=0.3, upper=0.55):
    """Return a problem on the square whose state is `unit_source`, and what finds its errors."""

    def state(x):
        return unit_source(x, s, 2)

    def control(x):
        return np.clip(state(x), lower, upper)

    def errors(result):
        projected = true_error(result.adjoint, control, lambda p: np.clip(-p / mu, lower, upper))
        return {"state": true_error(result.state, state), "control": projected}

    arguments = {"target": lambda x: state(x) + mu, "source": lambda x: 1 - control(x), "mu": mu}
    return arguments | {"lower": lower, "upper": upper}, errors
