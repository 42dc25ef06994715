"""A proof that no control meets the bounds on the state, in the manner of Farkas's lemma."""

from dataclasses import replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.optimizers.reduced import ReducedProblem
from fracopt.control.spaces.sampling import Control

# Controls count up to so many times the present one, or the least that could mend the excess.
REACH = 10**6


def is_out_of_reach(problem: ReducedProblem, control: Control, pull: Floats, size: float) -> bool:
    """`pull` is the load of the excess, which has this L² `size`.

    A control that meets the bounds lowers the product of the state with that excess by its square.
    The product is linear in the control, so its slope says how far it can fall.
    """
    adjoint, squares, within_bounds = problem.map.apply_adjoint(pull, 0.0), 0.0, 0.0
    for piece, nodal in control.pieces():
        sampling = piece.sampling
        slope = replace(piece, sparsity=0.0).projected_gradient(sampling.read(adjoint[nodal]), 0.0)
        room = np.where(slope > 0, piece.values - sampling.lower, sampling.upper - piece.values)
        squares += sampling.integral(slope**2)
        within_bounds += sampling.integral(np.abs(slope) * np.where(slope == 0, 0, room))
    reach = REACH * max(control.norm, size / problem.spectrum.usual_gain)
    return min(reach * squares**0.5, within_bounds) < size**2 / 2
