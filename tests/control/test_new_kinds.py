"""A misfit and a control space from outside the package, against a dense optimum."""

import numpy as np
import pytest
from in_time import SpaceTime
from oracles import Dense, sparse_optimum
from support import domain_of, jittered, relative_error, values_at

from fracopt import ControlProblem, Dirichlet, FractionalLaplacian, Time
from fracopt.base.parallel import dot
from fracopt.control.misfits.kinds import MISFITS
from fracopt.control.misfits.term import Term, running
from fracopt.control.spaces.interface import VectorSpace
from fracopt.control.spaces.kinds import SPACES
from fracopt.control.spaces.sampling import Sampling
from fracopt.fem.cutcells import Points

pytestmark = pytest.mark.ranks
MESH, S, MU, END, STEPS, LEVEL, GOAL, UPPER = jittered(4), 0.6, 0.02, 0.7, 3, 0.1, 0.9, 3


class MeanMisfit(Term):
    """½(∫u − GOAL)², on a mesh of volume 1."""

    observes_all = False

    def __init__(self, data, dynamics):
        self.comm, self.integrals = data.nodes.comm, data.equation.discretization.lumped
        self.costs = running(dynamics, lambda t: self)

    def evaluate(self, state, lifting):
        excess = dot(self.comm, self.integrals, state + lifting) - GOAL
        return excess**2 / 2, excess * self.integrals

    def observe(self, state):
        return dot(self.comm, self.integrals, state) * self.integrals


class FadingControls(VectorSpace):
    """One value a cell, of which the share 1 − x/2 reaches the equation."""

    def __init__(self, constraints):
        cells, chosen = constraints.nodes.cells, constraints.cells
        shares = 1 - cells.points(chosen, cells.centre)[0] / 2
        points = Points(chosen, shares * cells.basis(cells.centre), cells.volumes[chosen])
        bounds = (b and b.means(chosen) for b in (constraints.lower, constraints.upper))
        super().__init__(Sampling(constraints.nodes, points, *bounds), constraints.sparsity)


def target(x):
    return x[0] * x[1]


def dense_optimum(in_time, has_mean, fades):
    """Both walls and start are at LEVEL, which is then the state without a control."""
    oracle = Dense(*MESH)
    loads = oracle.cell_loads() * (1 - fades * oracle.midpoints[:, 0] / 2)
    response, weights, volumes = oracle.inverse(S) @ loads, np.ones(1), oracle.volumes
    if in_time:
        scheme = SpaceTime(oracle, S, END, STEPS)
        response = (scheme.solver @ loads).reshape(-1, STEPS, 2, len(volumes)).sum(axis=2)
        response, weights = response.reshape(len(response), -1), scheme.weights
        volumes = np.tile(END / STEPS * volumes, STEPS)
    integrals = has_mean * oracle.mass.sum(axis=1)
    hessian = np.kron(np.diag(weights), oracle.mass + np.outer(integrals, integrals))
    pull = np.kron(weights, oracle.load(target) + GOAL * integrals) - LEVEL * hessian.sum(axis=1)
    bounds = np.full(len(volumes), -np.inf), np.full(len(volumes), UPPER)
    hessian, slope = response.T @ hessian @ response, -response.T @ pull
    return oracle, sparse_optimum(hessian, slope, volumes, MU, 0.002, *bounds)


@pytest.mark.parametrize("in_time", [False, True])
@pytest.mark.parametrize("optimizer", ["auto", "blmvm", "bqnls", "newton"])
@pytest.mark.parametrize(("has_mean", "fades"), [(True, False), (False, True), (True, True)])
def test_toy_kinds(has_mean, fades, optimizer, in_time, monkeypatch):
    monkeypatch.setattr("fracopt.control.assembly.MISFITS", [MeanMisfit] * has_mean + MISFITS)
    monkeypatch.setitem(SPACES, "fading", FadingControls)
    result = ControlProblem(
        FractionalLaplacian(domain_of(*MESH), S, boundary=Dirichlet("all", LEVEL)),
        target,
        MU,
        upper=UPPER,
        sparsity=0.002,
        time=Time(END, STEPS, LEVEL) if in_time else None,
        discretization="fading" if fades else "p0",
        optimizer=optimizer,
    ).solve()
    oracle, expected = dense_optimum(in_time, has_mean, fades)
    frames = result.series[1:] if in_time else [{"control": result.control}]
    found = np.ravel([values_at(frame["control"], oracle.midpoints) for frame in frames])
    assert relative_error(found, expected) < 2e-6
    assert relative_error(dense_optimum(in_time, False, False)[1], expected) > 0.05
