"""The stationary state equation on one mesh. Vectors are over a rank's own nodes."""

from copy import copy
from dataclasses import replace
from typing import Any

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.machine import interruption
from fracopt.base.parallel import anywhere
from fracopt.equations.prior import added_reaction
from fracopt.equations.settings import Coefficients, SolverSettings
from fracopt.fem.discretization import Discretization
from fracopt.fem.fields.field import Field, FieldLike, interpolant
from fracopt.fem.nonlinear.term import NonlinearTerm
from fracopt.linalg.inverse import FractionalInverse
from fracopt.linalg.petsc import garbage
from fracopt.linalg.petsc.options import Options
from fracopt.linalg.setup import InverseSetup, MeshScales, statistics_of
from fracopt.mesh.grouped import GroupedMesh

_NO_SINK = "Subtract that mean from the source, or give the problem a reaction or an open wall."
_NO_LIFTING = (
    "With s other than 1, what flows into a part must be able to leave it. Give the part a "
    "Dirichlet or Robin wall or a reaction, or use inflow instead of flux."
)


class StationaryEquation:
    """The assembled operator with its fractional inverse. Its views share the assembly.

    `term` is the nonlinear one, if there is any. The methods here leave it out.
    """

    def __init__(
        self,
        domain: GroupedMesh,
        s: float,
        coefficients: Coefficients,
        settings: SolverSettings,
        options: Options,
    ) -> None:
        garbage.collect(domain.comm)
        self.domain, self.comm = domain, domain.comm
        self.coefficients, self.settings, self.options = coefficients, settings, options
        self._shift = added_reaction(coefficients.prior, s, domain.cells.dimension)
        self.discretization = discretization = Discretization(
            domain,
            s,
            coefficients.diffusion,
            coefficients.reaction,
            coefficients.boundary,
            lumped=settings.mass == "lumped" and domain.cells.degree == 1,
            transient=coefficients.transient,
            shift=self._shift,
            mean=coefficients.mean,
            nonlinear=coefficients.nonlinear is not None,
        )
        cells = domain.cells
        unit = cells.extent**-2 if discretization.laplacian else None
        scales = MeshScales(cells.resolution, unit)
        self.setup = InverseSetup(discretization.pencil, settings.for_inverse(options), scales)
        self.usage = self.setup.usage
        self.inverse = FractionalInverse(self.setup, s, settings.tolerance)
        self.term = self._nonlinear_term()
        self.usage.rule_error = None if s % 1 else 0.0
        self._liftings: dict[bool, Floats] = {}  # by whether it is exact to rounding
        # The views alone hold this set, so it lives as long as the last of them.
        self._lifetime_token: set[None] = set()
        garbage.watch(self.comm, self._lifetime_token, (discretization, self.setup))

    @property
    def s(self) -> float:
        return self.inverse.s

    @property
    def statistics(self) -> dict[str, Any]:
        return statistics_of(self.setup.settings, self.setup)

    def using(self, inverse: FractionalInverse) -> StationaryEquation:
        view = copy(self)
        view.inverse = inverse
        return view

    def with_order(self, s: float) -> StationaryEquation:
        """Return a view, or else a new equation if a coefficient or a prior's range uses s."""
        if s != self.s and (self.discretization.depends_on_s or self._shift):
            return StationaryEquation(
                self.domain, s, self.coefficients, self.settings, self.options
            )
        view = self.using(replace(self.inverse, s=s))
        return view.with_nonlinear(self.coefficients) if self.term and s != self.s else view

    def with_nonlinear(self, coefficients: Coefficients) -> StationaryEquation:
        """Return a view for coefficients that differ only in `nonlinear` or `guess`."""
        view = copy(self)
        view.coefficients = coefficients
        view.term = StationaryEquation._nonlinear_term(view)
        return view

    def _nonlinear_term(self) -> NonlinearTerm | None:
        stated = self.coefficients.nonlinear
        return None if stated is None else NonlinearTerm(self.discretization, stated, self.s)

    def field(self, given: FieldLike, name: str, timed: bool = False) -> Field:
        return Field(self.domain, given, name, self.s, timed=timed)

    def require_stationary(self, shifted: bool = False) -> None:
        """Refuse what only a problem in time may have."""
        if self.discretization.moving_boundary:
            raise InputError(
                "The walls' data depend on t, so this operator serves problems in time alone."
            )
        if self.discretization.singularity and not shifted:
            raise InputError(self.discretization.singularity)

    def nodal_values(self, given: FieldLike, name: str) -> Floats:
        return interpolant(self.domain, self.field(given, name))

    def source_load(self, source: FieldLike) -> Floats:
        return self.discretization.load(self.field(source, "source"))

    def apply(self, load: Floats, allowed_error: float = 0.0) -> Floats:
        """Return the state for walls without data."""
        interruption.check(self.comm)
        discretization = self.discretization
        return discretization.extend(self.inverse.apply(load[discretization.free], allowed_error))

    def apply_and_judge(self, load: Floats) -> Floats:
        """Apply, and say so if rounding has kept the state from its tolerance."""
        interruption.check(self.comm)
        discretization = self.discretization
        return discretization.extend(self.inverse.apply_and_judge(load[discretization.free]))

    def state(self, load: Floats, shift: float = 0.0) -> tuple[Floats, str | None]:
        """Return the u with (Lˢ + shift) u = f, and why it has not converged, if it has not."""
        self.require_stationary(shifted=shift > 0)
        discretization, lifting = self.discretization, self.discretization.boundary_values
        inflow = self.inflow(discretization.wall_load)
        if self.coefficients.mean is not None:
            loads = {"inflow": discretization.boundary.inflow}
            loads |= {"flux": discretization.wall_load} if self.s == 1 else {}
            keys = " and ".join(key for key in loads if anywhere(self.comm, loads[key]))
            name = f"The source, with the walls' {keys}," if keys else "The source"
            discretization.null_space.require_balanced(name, _NO_SINK, load, *loads.values())
        load = load + inflow
        try:
            lifting = self.lifting()
            if shift:
                load = load - shift * discretization.times(discretization.mass, lifting)
            shifted = self.using(replace(self.inverse, shift=shift))
            return lifting + shifted.apply_and_judge(load), None
        except ConvergenceError as error:
            last = 0.0 if error.result is None else error.result
            return lifting + self.discretization.extend(last), str(error)

    def power(self, state: Floats) -> Floats:
        """Return Lˢ state. It is 0 on the walls."""
        self.require_stationary(shifted=True)
        values = (state - self.lifting(to_rounding=True))[self.discretization.free]
        return self.discretization.extend(self.inverse.power(values))

    def inflow(self, wall_load: Floats) -> Floats:
        """Return the load of the `inflow` at t = 0, and of the net flux into singular parts."""
        null_space, inflow = self.discretization.null_space, self.discretization.boundary.inflow
        if null_space.count and self.s == 1:
            return inflow + null_space.net(wall_load)
        if null_space.count:
            null_space.require_balanced("The walls' flux", _NO_LIFTING, wall_load)
        return inflow

    def project_inflow(self) -> Floats | float:
        """Return the nodal source that has the same load as the boundary's inflow."""
        discretization = self.discretization
        if not discretization.boundary.inflows:
            return 0.0
        load = discretization.boundary.inflow[discretization.free]
        return discretization.extend(discretization.pencil.mass_solve(load))

    def lifting(self, to_rounding: bool = False) -> Floats:
        """Return the function with the walls' data that the operator annihilates."""
        discretization = self.discretization
        if discretization.boundary_load is None:
            return discretization.boundary_values
        if not self._liftings or to_rounding > max(self._liftings):
            rest = self.lift(discretization.boundary_load, to_rounding)
            self._liftings[to_rounding] = discretization.boundary_values + rest
        return self._liftings[max(self._liftings)]

    def lift(self, load: Floats, to_rounding: bool = False) -> Floats:
        """Return A⁻¹ load, which is 0 at the Dirichlet nodes."""
        load = load[self.discretization.free]
        rest = self.inverse.solve(load, to_rounding) + self.inverse.solve_in_modes(load)
        return self.discretization.extend(rest)
