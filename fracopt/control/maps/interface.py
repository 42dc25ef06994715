"""What an optimiser knows of the state equation.

States, adjoints and loads are arrays of a rank's own entries. Every call is collective.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from scipy import sparse

from fracopt.base.arrays import Floats
from fracopt.base.parallel import Comm


class Preconditioner(Protocol):
    """A sparse P that stands for (S M S)⁻¹. `mu` is the one to use it with."""

    @property
    def mu(self) -> float: ...

    @property
    def remaining_condition(self) -> float:
        """The condition number that it is predicted to leave."""

    def updated(
        self, weighted: sparse.csr_array
    ) -> AbstractContextManager[Callable[[Floats], Floats]]:
        """Provide the solve with P + N/μ, given this rank's part of N/μ."""


class PairPreconditioner(Protocol):
    """A sparse K that stands for S⁻¹."""

    def updated(
        self, mu: float, observed: Floats, weighted: sparse.csr_array
    ) -> Callable[[Floats, Floats], tuple[Floats, Floats]]:
        """Return what solves M u + K p = pull and K u − N p/μ = load, for u and p.

        It is given the lumped M, and this rank's part of N/μ.
        """

    def destroy(self) -> None: ...


@dataclass(frozen=True)
class MapSpectrum:
    """What is known of the singular values of S.

    Attributes:
        gain: An upper bound of the norm of S.
        usual_gain: The same without the stiff states, which S amplifies far more than all others.
        least_gain: A lower bound of what S makes of a function of norm 1.
        stiff_states: Gives the stiffest of those above a gain, up to a number of them.
        preconditioner: Gives one for a μ and a misfit that observes everywhere, if it would pay.
        pair_preconditioner: Gives one for any misfit of the nodal state, if it can be afforded.
    """

    gain: float
    usual_gain: float
    least_gain: float = 0.0
    stiff_states: Callable[[float, int], list[Floats]] = lambda least_gain, most: []
    preconditioner: Callable[[float], Preconditioner | None] = lambda mu: None
    pair_preconditioner: Callable[[], PairPreconditioner | None] = lambda: None


@dataclass(frozen=True)
class ErrorModel:
    """Measures either states or adjoints, and the error that an application leaves in one.

    Attributes:
        noise: For the latest application and the error it was allowed, the part that adds up.
        bias: The part that is linear in the load, and so does not.
    """

    norm: Callable[[Floats], float]
    noise: Callable[[Floats, float], float]
    bias: Callable[[Floats], float]

    def total(self, response: Floats) -> float:
        """Return the error of one application at the map's own tolerance."""
        return self.noise(response, 0.0) + self.bias(response)


@dataclass(frozen=True)
class MapErrors:
    """How accurate S is.

    Attributes:
        tolerance: The relative error of one application.
        lifting: The error of the lifting.
        saving: Estimates how many times cheaper an application is with a given relative error.
        is_direct: Tells whether the map works with factors, which serve one tolerance.
    """

    tolerance: float
    lifting: float
    states: ErrorModel
    adjoints: ErrorModel
    saving: Callable[[float], float] = lambda error: 1.0
    is_direct: Callable[[], bool] = lambda: False


class SolutionMap(Protocol):
    """The state of a control is lifting + S (source + its load). Optimisers leave the lifting out.

    A map never changes. Another tolerance is another map, on the same set-up.

    Attributes:
        source, lifting: A load and a state, whose lengths may differ. An adjoint has the first.
    """

    comm: Comm
    source: Floats
    lifting: Floats
    spectrum: MapSpectrum
    errors: MapErrors

    @property
    def lumped(self) -> Floats:
        """The weights that turn an adjoint into a load."""

    def apply(self, load: Floats, allowed_error: float) -> Floats:
        """Return S load, within the tolerance or `allowed_error`, whichever is larger."""

    def apply_adjoint(self, load: Floats, allowed_error: float) -> Floats: ...

    def tightened(self, tolerance: float) -> SolutionMap:
        """Return the map whose tolerance is as near this one as is possible, and no larger."""

    def loosened(self, error: float) -> SolutionMap:
        """Return the map that may make this relative error, which its noise counts."""
