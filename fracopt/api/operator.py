"""The fractional operator that users hold."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from fracopt.api.accuracy import adapted
from fracopt.api.fitting import fitted
from fracopt.api.linearization import Linearization
from fracopt.api.shell import OperatorShell
from fracopt.api.state import open_tape, solved
from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.checks import as_path
from fracopt.base.errors import ConvergenceError, InputError
from fracopt.control.result import ControlResult
from fracopt.control.start import Callback, Record, Start, unwatched
from fracopt.drivers.accuracy.adapt import AdaptSettings
from fracopt.drivers.accuracy.barrier import check_barrier
from fracopt.drivers.accuracy.estimate import estimable
from fracopt.drivers.model import Model
from fracopt.drivers.runs.kinds import run_of
from fracopt.drivers.runs.run import RunOptions
from fracopt.equations.prior import Prior
from fracopt.equations.settings import Coefficients, SolverSettings, check_degree
from fracopt.equations.staleness import Snapshot
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.timing import Time, require_time
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.observation import Observation, require_fitting
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.fem.walls.conditions import Condition
from fracopt.linalg.petsc.options import Options
from fracopt.mesh.domain import Domain, grouped_mesh
from fracopt.mesh.nodes import Function


class _Argument:
    """An argument as an attribute. Assigning to it assembles anew."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, operator: FractionalLaplacian | None, owner: type | None = None) -> Any:
        if operator is None:
            return self
        shell = operator.inverse.getPythonContext()
        if self._name in ("boundary", "nonlinear"):
            return shell.arguments[self._name]
        return (vars(shell.equation.coefficients) | vars(shell.equation.settings))[self._name]

    def __set__(self, operator: FractionalLaplacian, value: Any) -> None:
        operator.inverse.getPythonContext().reassemble(**{self._name: value})


class FractionalLaplacian:
    """The spectral power (−div(K grad) + c)^s, discretised with Lagrange elements.

    The constructor assembles the matrices. The first solve sets the solver up, and later ones
    reuse it. Every call is collective: all ranks of the mesh's communicator must make it.

    `s` and the arguments from `diffusion` to `sinc_step`, and from `prior` to `guess`, are
    attributes, and an assignment takes effect. Every call uses the current values of the
    Constants, Functions and arrays in them, and the mesh's current coordinates.

    A *field* is a number, a formula in x, y and z, a callable of points of shape (3, n), a UFL
    expression, a Function, an array of values at the nodes or cells, or a dict of regions to these.
    Where it may depend on time, a formula may use t, and a callable may take `(x, t)`.

    Args:
        mesh: A DOLFINx mesh, or a `Domain` if regions are named by physical group or walls are
            periodic. A Lagrange `FunctionSpace` may stand for the mesh and the degree.
        s: The order, greater than 0: a number or a `Constant`.
        diffusion: The coefficient K: a field, a matrix of fields, or a dict of regions to either.
        reaction: The coefficient c: a field, 0 or more.
        boundary: One or a list of `Dirichlet`, `Neumann`, `Robin` or DOLFINx's `DirichletBC`. Where
            they overlap the later one holds, and what none covers is held at 0. If all are
            DOLFINx's, what none covers is insulated, as in DOLFINx.
        method: How the power is approximated by a sum of shifted systems: by a best "rational"
            function (the same as "auto"), or by the paper's "sinc" quadrature.
        preconditioner: For those systems: "auto", "hypre", "gamg" or "cholesky".
        mass: The mass matrix, "lumped" or "consistent". Above degree 1 it is always the latter.
        tolerance: The relative L² error of one solve. For "sinc", the relative residual of each
            shifted system: the step then decides the quadrature's own error.
        sinc_step: The step k of "sinc". By default it is the paper's, `1/|ln h|`.
        transient: Whether to allow what only a problem in time may have: data on the walls that
            depend on t, and insulated parts without a reaction.
        prior: A `Prior`, for `infer` and `fit`. Its range, if it has one, sets the reaction.
        degree: That of the elements, from 1 to 5. By default it is 1, or that of the space.
        mean: Solves a singular problem up to its constant. The state gets this mean.
        nonlinear: A term g(u) that is added to the equation: a formula in u, a function of a UFL
            expression such as `lambda u: u**3 - u`, or a dict of regions to these. In time the
            function may take `(u, t)`. `apply` and `inverse` leave it out.
        guess: A field from which Newton's method starts on a stationary nonlinear equation.
        petsc_options: Options for the KSP and TAO objects, without the prefix.
        petsc_options_prefix: The prefix under which they, and those of PETSc's database, apply.

    Raises:
        InputError: If an argument is wrong, or the operator is singular.
    """

    __slots__ = ("__weakref__", "_inverse", "_shell")
    diffusion, reaction, boundary = _Argument(), _Argument(), _Argument()
    method, preconditioner, mass = _Argument(), _Argument(), _Argument()
    tolerance, sinc_step, prior, mean = _Argument(), _Argument(), _Argument(), _Argument()
    nonlinear, guess = _Argument(), _Argument()

    def __init__(
        self,
        mesh: Mesh | Domain | FunctionSpace,
        s: float,
        *,
        diffusion: Any = Coefficients.diffusion,
        reaction: FieldLike = Coefficients.reaction,
        boundary: Condition | Sequence[Condition] = Coefficients.boundary,
        method: str = SolverSettings.method,
        preconditioner: str = SolverSettings.preconditioner,
        mass: str = SolverSettings.mass,
        tolerance: float = SolverSettings.tolerance,
        sinc_step: float | None = SolverSettings.sinc_step,
        transient: bool = Coefficients.transient,
        prior: Prior | None = Coefficients.prior,
        degree: int | None = None,
        mean: float | None = Coefficients.mean,
        nonlinear: Any = Coefficients.nonlinear,
        guess: FieldLike = Coefficients.guess,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = Options.prefix,
    ) -> None:
        domain = grouped_mesh(mesh)
        if degree is not None:
            if isinstance(mesh, FunctionSpace) and degree != domain.cells.degree:
                raise InputError(f"degree is {degree!r}, and the space has {domain.cells.degree}.")
            domain = domain.of_degree(check_degree("degree", degree))
        arguments = {
            "s": s,
            "diffusion": diffusion,
            "reaction": reaction,
            "boundary": boundary,
            "method": method,
            "preconditioner": preconditioner,
            "mass": mass,
            "tolerance": tolerance,
            "sinc_step": sinc_step,
            "transient": bool(transient),
            "prior": prior,
            "mean": mean,
            "nonlinear": nonlinear,
            "guess": guess,
        }
        options = Options(petsc_options_prefix, dict(petsc_options or {}))
        self._shell = OperatorShell(domain, arguments, options)
        self._inverse = self._shell.create_matrix()

    @property
    def mesh(self) -> Mesh:
        """The DOLFINx mesh."""
        return self._shell.equation.domain.mesh

    @property
    def function_space(self) -> FunctionSpace:
        """The space of the state."""
        return self._shell.equation.domain.nodes.space

    @property
    def inverse(self) -> PETSc.Mat:
        """A shell Mat from a load vector of that space to the state's nodal values.

        It ignores the load's Dirichlet entries, and sets the state's to 0.
        """
        return self._inverse

    @property
    def s(self) -> float:
        """The order. Setting it keeps the matrices and the multigrid hierarchy."""
        return self._shell.get_order()

    @s.setter
    def s(self, value: float) -> None:
        self._shell.set_order(value)

    @property
    def degree(self) -> int:
        """That of the elements. Setting it gives a new `function_space` and a new `inverse`."""
        return self._shell.equation.domain.cells.degree

    @degree.setter
    def degree(self, value: int) -> None:
        if (degree := check_degree("degree", value)) != self.degree:
            equation, arguments = self._shell.equation, self._shell.arguments
            domain = equation.domain.up_to_date().of_degree(degree)
            self._shell = OperatorShell(domain, arguments, equation.options)
            self._inverse = self._shell.create_matrix()

    def update(self) -> None:
        """Assemble anew, for a callable that reads state other than Constants and Functions."""
        self._shell.reassemble()

    @property
    def statistics(self) -> dict[str, Any]:
        """The solver that "auto" chose, and its work so far, under the keys of `summary.json`."""
        return self._shell.equation.statistics

    def solve(self, f: FieldLike, shift: float = 0.0, *, guess: FieldLike = None) -> Function:
        """Return the state u with (−div(K grad) + c)^s u + shift·u + g(u) = f, as a new Function.

        If it depends on a Function or Constant of dolfinx-adjoint, the solve goes on the tape.

        Args:
            f: The source: a field, or `WhiteNoise`.
            shift: 0 or more. Above 0 it needs s ≤ 1, and the rational method.
            guess: In place of the operator's, for this solve.

        Raises:
            InputError: If `f` is no field, or is not finite on the mesh.
            ConvergenceError: If a shifted solve misses its tolerance, or Newton's method finds no
                solution.
        """
        state = solved(self._shell.refresh(), f, checks.non_negative("shift", shift), guess)
        if tape := open_tape():
            return tape.record_solve(self._shell, f, shift, guess, state)
        return state

    def linearize(
        self, f: FieldLike, shift: float = 0.0, *, guess: FieldLike = None
    ) -> Linearization:
        """Solve as `solve` does, and return the state with its derivatives.

        Args:
            f: The source.
            shift: As for `solve`.
            guess: As for `solve`.
        """
        return Linearization((self._shell, f, shift, guess))

    def apply(self, u: FieldLike) -> Function:
        """Return (−div(K grad) + c)^s u at the nodes, for a state or any field's interpolant.

        On the Dirichlet boundary u is taken to have the operator's values, and the result is 0.
        An `inflow` is subtracted, so that this is the inverse of `solve`.

        Args:
            u: The state or field.
        """
        equation = self._shell.refresh()
        nodes, values = equation.domain.nodes, equation.nodal_values(u, "u")
        try:
            power = nodes.function(equation.power(values) - equation.project_inflow(), "power")
        except ConvergenceError as error:
            last = equation.discretization.extend(0.0 if error.result is None else error.result)
            raise ConvergenceError(str(error), nodes.function(last, "power")) from None
        return self._shell.guard_result("apply", power, u)

    def evolve(
        self,
        f: FieldLike,
        time: Time,
        folder: str | PathLike[str] | None = None,
        *,
        sensors: Sensors | None = None,
        probes: Sensors | None = None,
        restart: str | PathLike[str] | None = None,
        callback: Callback = None,
    ) -> ControlResult:
        """Solve (d/dt)^order u + (−div(K grad) + c)^s u + g(u) = f, and return the final state.

        Args:
            f: The source, which may depend on t.
            time: The steps, the initial value and the order.
            folder: Where the saved steps, the checkpoints and the result are written during the
                run. Without it nothing is written, and the result has no `series`.
            sensors: Where to read the state. Without times they read at every saved step.
            probes: Further places to read the state at, for the result's `probes`.
            restart: The folder of an earlier run, to go on from its checkpoint, or else from its
                end. Data that has changed since is refused.
            callback: Called on every rank at the start and after each step, with an entry of
                `time_history`, the number of the `step` and of all `steps`, and the `state` as a
                Function.
        """
        equation = self._shell.refresh()
        model = self._model(f, sensors, probes, require_time(time))
        snapshot = Snapshot(equation.comm, equation.coefficients)

        def report_step(record: Record) -> None:
            assert callback is not None
            state = self._shell.guard_result("evolve", record["state"], f, time)
            callback(record | {"state": state})

        options = RunOptions(as_path(folder), as_path(restart), callback and report_step)
        run = run_of(model, model.with_equation(equation), options)
        with run.checkpoints.on_signals():
            solution, is_stale = run.solve(), snapshot.has_changed()
            solution.result = estimable(solution, model, equation.domain, is_stale)
            check_barrier(solution, equation.discretization.diffusion)
            run.write(solution.result)
        return self._shell.guard_result("evolve", solution.converged_result(), f, time)

    def infer(
        self, sensors: Sensors, f: FieldLike = 0.0, *, probes: Sensors | None = None
    ) -> ControlResult:
        """Return the posterior of the state and the source, given the `prior` and the readings.

        Args:
            sensors: The readings, with their sigma.
            f: The known part of the source.
            probes: Places for which the result's `probes` give the mean and an interval.

        Raises:
            InputError: If the operator has no prior, or the readings cannot determine the trend.
            ConvergenceError: If a shifted solve misses its tolerance.
        """
        equation = self._shell.refresh()
        if self.prior is None:
            raise InputError("infer needs a prior. Give the operator prior=fracopt.Prior(...).")
        require_fitting(equation.domain, sensors)
        model = self._model(f, sensors, probes, None)
        solution = model.with_equation(equation).solve(Start(), unwatched)
        solution.converged_result()
        solution.result = estimable(solution, model, equation.domain)
        check_barrier(solution, equation.discretization.diffusion)
        return self._shell.guard_result("infer", solution.converged_result(), f)

    def estimate_error(self, f: FieldLike) -> float:
        """Return the relative L² distance of `solve(f)` from the continuous problem's solution.

        It solves again, and on a finer mesh. It raises as `ControlResult.estimate_error` does.

        Args:
            f: The source.
        """
        equation = self._shell.refresh()
        solution = Model.of(equation, f).with_equation(equation).solve(Start(), unwatched)
        solution.converged_result()
        result = estimable(solution, Model.of(equation, f), equation.domain)
        error = result.estimate_error()["state"] or 0.0
        return self._shell.guard_result("estimate_error", error, f)

    def adapt(
        self,
        f: FieldLike,
        tolerance: float = AdaptSettings.tolerance,
        *,
        max_nodes: int = AdaptSettings.max_nodes,
        degree: int | str | None = None,
        sensors: Sensors | None = None,
        probes: Sensors | None = None,
        callback: Callback = None,
    ) -> ControlResult:
        """Solve on finer and finer meshes, until the state's error estimate meets the tolerance.

        The result lives on the last of them. It raises as `ControlProblem.adapt` does.

        Args:
            f: The source.
            tolerance: The relative L² error of the state.
            max_nodes: No mesh is refined beyond this number of nodes.
            degree: That of the elements, if not the operator's. "auto" suits it to the tolerance.
            sensors: Readings. With a `prior`, the state is then their posterior mean.
            probes: Places to read the state at, for the result's `probes`.
            callback: Called on every rank with each new entry of `adapt_history`.
        """
        equation, settings = self._shell.refresh(), AdaptSettings(tolerance, max_nodes)
        equation.field(f, "source")
        model = self._model(f, sensors, probes, None)
        result = adapted(equation, model, settings, degree, callback)
        return self._shell.guard_result("adapt", result, f)

    def probe(self, state: FieldLike, sensors: Sensors, *, record: bool | None = None) -> Floats:
        """Return what each sensor reads. Every rank gets all the readings.

        Args:
            state: A state, or any field, which is interpolated at the nodes.
            sensors: Where to read it.
            record: Whether to put the readings of a state on dolfinx-adjoint's tape. They are then
                an array of its numbers, whose arithmetic is recorded too. If it is left out, a
                tape that differentiates in such a state raises an error.
        """
        equation = self._shell.refresh()
        require_fitting(equation.domain, sensors)
        observation = Observation(equation.domain, sensors)
        readings = observation.read(equation.nodal_values(state, "state"))
        if record is not False and (tape := open_tape()):
            return tape.record_readings(equation.domain.nodes, observation, state, readings, record)
        return readings

    def fit(
        self,
        f: FieldLike,
        sensors: Sensors,
        ranges: Mapping[str, Sequence[Any]],
        *,
        time: Time | None = None,
        probes: Sensors | None = None,
        estimate: bool | str = "auto",
        callback: Callback = None,
    ) -> ControlResult:
        """Fit the order and Constants by least squares, so that the state meets the readings.

        They start from their present values, and keep the fitted ones, which the operator uses.
        With a `prior` the fit is by maximum likelihood, and returns what `infer` does.

        Args:
            f: The source.
            sensors: The readings.
            ranges: What to fit, with its lowest and highest value, as in
                `{"s": (0.1, 1.5), "k": (k, 0.01, 100)}`. Here k is a `Constant` in the source, a
                coefficient or a boundary condition, under a name of your choice. With a prior,
                its "range", "sd" or "mu" and the sensors' "sigma" are given as "s" is.
            time: For readings with times. "order" can then be fitted like "s".
            probes: Further places to read the state at, for the result's `probes`.
            estimate: Whether to find each value's `discretization_error` on a finer mesh. With a
                prior, "auto" does so only on small meshes.
            callback: Called on every rank with each new entry of `fit_history`.

        Returns:
            The fitted state. Its summary has the values and standard errors under "fit".
        """
        domain = self._shell.refresh().domain
        model = self._model(f, sensors, probes, None if time is None else require_time(time))
        self._shell.guard_result("fit", None, f, time)  # the fitted values are plain numbers
        return fitted(domain, model, ranges, callback, estimate, self._shell.adopt_fit)

    def _model(
        self, f: FieldLike, sensors: Sensors | None, probes: Sensors | None, time: Time | None
    ) -> Model:
        equation, end = self._shell.equation, time.end if time else None
        if time:
            self._shell.validate_time_parameters()
        if sensors is not None:
            require_fitting(equation.domain, sensors, end)
        placed = None if probes is None else Probes.on(equation.domain, probes, end)
        return Model.of(equation, f, sensors=sensors, probes=placed, time=time)

    def __behind__(self) -> StationaryEquation:
        return self._shell.refresh()
