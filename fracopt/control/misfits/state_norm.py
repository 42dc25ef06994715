"""A term without cost, which makes a state's norm cover the nodal values at all times."""

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.term import Term, running
from fracopt.equations.nonlinear.kinks import may_have_kinks


class StateNorm(Term):
    """The penalties for state bounds and for kinks need that norm. A target provides it too."""

    observes_all = False

    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        has_penalty = data.settings.bounds_state or may_have_kinks(data.equation.term)
        if has_penalty and data.target is None:
            self.costs = running(dynamics, lambda t: self)

    def evaluate(self, state: Floats, lifting: Floats) -> tuple[float, Floats]:
        return 0.0, np.zeros_like(state)

    def observe(self, state: Floats) -> Floats:
        return np.zeros_like(state)
