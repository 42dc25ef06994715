"""Linearised stages on a small mesh, where one dense solve is far cheaper than GMRES."""

from dataclasses import dataclass, field

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.machine import interruption
from fracopt.equations.nonlinear.newton import Root
from fracopt.equations.nonlinear.resolvent import Resolvent
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.transient.stages import NewtonStages, Stage, StageSolver
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.linalg.inverse import TIGHTEST_TOLERANCE, FractionalInverse

_MOST_NODES = 400


@dataclass
class DenseLinearizedStages:
    """With a lumped mass g′ is a diagonal D, and the resolvent R gives (1 + RD) v = R·load.

    Every rank holds the whole of R, for each shift.
    """

    equation: StationaryEquation
    term: NonlinearTerm
    rounding: float = 0.0
    resolvents: dict[float, Floats] = field(default_factory=dict)

    def solve(self, stage: Stage, before: Root | None) -> tuple[Floats, None]:
        discretization, comm = self.equation.discretization, self.equation.comm
        interruption.check(comm)
        slopes = self.term.slopes(stage.offset, stage.t)
        own = self.term.linear_load(slopes, discretization.extend(1.0))
        shares = comm.allgather(np.array([own, stage.whole_load(discretization)]))
        (diagonal, load), matrix = np.hstack(shares), self._matrix(stage.resolvent)
        state = np.linalg.solve(np.eye(len(load)) + matrix * diagonal, matrix @ load)
        first = sum(share.shape[1] for share in shares[: comm.rank])
        return discretization.extend(state[first : first + len(own)]), None

    def _matrix(self, inverse: FractionalInverse) -> Floats:
        if inverse.shift not in self.resolvents:
            pencil, comm = inverse.pencil, inverse.pencil.comm
            resolvent = Resolvent(inverse.loosened(0.0).tightened(TIGHTEST_TOLERANCE))
            first = sum(comm.allgather(len(pencil.lumped))[: comm.rank])
            own = first + np.arange(len(pencil.lumped))
            columns = [resolvent.pair(1.0 * (own == node))[0] for node in range(pencil.size)]
            self.resolvents[inverse.shift] = np.hstack(comm.allgather(np.array(columns))).T
        return self.resolvents[inverse.shift]


def linearized_stages(equation: StationaryEquation) -> StageSolver:
    assert equation.term is not None
    pencil = equation.discretization.pencil
    if pencil.consistent is None and 0 < pencil.size <= _MOST_NODES:
        return DenseLinearizedStages(equation, equation.term)
    return NewtonStages(equation, equation.term, is_linearized=True)
