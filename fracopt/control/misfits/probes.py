"""Probes in a control problem. They cost nothing, and only report."""

from fracopt.base.arrays import Floats
from fracopt.control.data import ControlData
from fracopt.control.dynamics.interface import Dynamics
from fracopt.control.misfits.term import Term
from fracopt.control.problem import Solution
from fracopt.fem.observation import Observation


class ProbeTerm(Term):
    def __init__(self, data: ControlData, dynamics: Dynamics) -> None:
        self._probes, self._reader = data.probes, None
        if data.probes is not None:
            self._reader = dynamics.reader(Observation(data.equation.domain, data.probes.sensors))

    def report(self, solution: Solution, state: Floats) -> None:
        if self._probes is not None and self._reader is not None:
            solution.add_probes(self._probes, self._reader.sensors, self._reader.read(state))
