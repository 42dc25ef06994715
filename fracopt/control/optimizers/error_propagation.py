"""Measures how far the errors of state and adjoint move the optimal control.

The bound that comes with each iterate knows only the curvature μ. Where the misfit holds the free
control much more firmly, it is far too large. Solving for random errors of the same size tells.
"""

import numpy as np

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.control.maps.interface import ErrorModel
from fracopt.control.optimizers.dual import Direction, stiff_directions, towards
from fracopt.control.optimizers.newton_step import NewtonStep
from fracopt.control.optimizers.reduced import PEAK, Iterate, ReducedProblem

_SAFETY = 10


def measured_noise(problem: ReducedProblem, iterate: Iterate, enough: float) -> float:
    """Return an estimate of `iterate.noise`, which is not refined below `enough`."""
    solution_map, mu, sampling = problem.map, problem.mu, iterate.control.sampling
    random = np.random.default_rng(problem.comm.rank)

    states, adjoints = solution_map.errors.states, solution_map.errors.adjoints

    def unit(values: Floats, model: ErrorModel = states) -> Floats:
        return values / (model.norm(values) or 1.0)

    def rough(like: Floats, model: ErrorModel) -> Floats:
        return unit(random.standard_normal(len(like)), model)

    smooth = unit(solution_map.apply(solution_map.lumped * rough(iterate.adjoint, adjoints), 0.0))
    stiff = stiff_directions(problem)
    in_state = iterate.state_error * (rough(iterate.state, states) + smooth + unit(iterate.state))
    start = towards(problem, in_state)
    in_adjoint = iterate.adjoint_error * rough(iterate.adjoint, adjoints)
    start = Direction(start.state, start.adjoint + in_adjoint)
    in_means = ROUNDOFF * sampling.read(np.abs(iterate.adjoint))
    in_means *= random.standard_normal(len(in_means))

    # Whatever those errors could set free counts as free.
    reach = iterate.adjoint_error + solution_map.spectrum.usual_gain * iterate.state_error
    held_by = iterate.control.held_by(sampling.read(iterate.adjoint), mu)
    free = held_by <= PEAK * reach / (mu * sampling.volume**0.5)
    system = NewtonStep(problem, sampling, free.astype(float), mu, start)
    response = system.response(problem.preconditioner(mu), stiff, in_means, enough / _SAFETY)
    return _SAFETY * response + solution_map.errors.tolerance * iterate.control.norm
