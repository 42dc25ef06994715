"""The control problem that users hold."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from fracopt.api.accuracy import adapted
from fracopt.api.operator import FractionalLaplacian
from fracopt.api.shell import OperatorShell
from fracopt.base.errors import InputError
from fracopt.base.front import behind
from fracopt.base.parallel import anywhere
from fracopt.control.assembly import Assembly
from fracopt.control.problem import Problem
from fracopt.control.result import ControlResult
from fracopt.control.settings import ControlSettings, OptimizerSettings
from fracopt.control.start import Callback, Start, tell
from fracopt.drivers.accuracy.adapt import AdaptSettings
from fracopt.drivers.accuracy.barrier import check_barrier
from fracopt.drivers.accuracy.estimate import estimable
from fracopt.drivers.model import Model
from fracopt.equations.staleness import Snapshot
from fracopt.equations.timing import Time, require_time
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.observation import require_fitting
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.mesh.groups.regions import Region


@dataclass(eq=False, slots=True)
class ControlProblem:
    """Minimise ½‖u − target‖² + (μ/2)‖z‖² + sparsity·‖z‖₁, where operator u = source + z.

    The unknown is the control z, between `lower` and `upper`, and u is its state.

    Every argument is an attribute that may be changed between solves, and so may `operator.s`.
    The next solve reuses the assembly, and starts from the last solution.

    Args:
        operator: The state equation's operator.
        target: A field: the state to come close to. It may be left out with sensors, or with a
            `final_weight`.
        mu: The cost of the control, which is required: a number or a `Constant`, greater than 0.
            With "auto" it is chosen so that the sensors' misfit is as large as their noise.
        sensors: They add ½ Σ ((reading − value)/sigma)² to the objective.
        probes: Places to read the state at, for the result's `probes`.
        time: Poses the problem in time. Every term is then integrated over it, and the source,
            the targets and the bounds may depend on t.
        final_target: A field. In time, (final_weight/2)‖u(end) − final_target‖² is added.
        final_weight: The weight of that term, 0 or more.
        lower: A field that bounds the control from below, or None.
        upper: A field that bounds it from above, or None.
        source: A field: the part of the right-hand side that is not controlled.
        sparsity: The weight of the control's L¹ norm.
        region: Where the control acts. It is 0 elsewhere. By default it acts everywhere.
        observe: Where the distance from the target counts. By default it counts everywhere.
        actuators: A list of fields. The control is then their sum, each times an amplitude. The
            costs and the bounds are the amplitudes', and `lower` and `upper` may be lists.
        state_lower: A field that bounds the state from below, at the nodes, or None.
        state_upper: A field that bounds it from above, or None.
        discretization: With "p0" the control is constant on each cell. With "variational" it is
            not discretised, but follows from the adjoint at every point.
        optimizer: "newton" (semismooth), "spg" (spectral projected gradient), the quasi-Newton
            methods "bqnls" and "blmvm" (the paper's), or "auto", which chooses.
        stopping: "relative" stops once the control's error is bounded by `gradient_tolerance`
            times its norm. "paper" is the paper's absolute test of the gradient.
        gradient_tolerance: The control's relative error at which "relative" stops.
        max_iterations: The most iterations of the optimiser.

    Raises:
        InputError: If an argument is wrong, or a combination makes no sense.
    """

    operator: FractionalLaplacian
    target: FieldLike = ControlSettings.target
    mu: Any = None
    _: KW_ONLY
    sensors: Sensors | None = None
    probes: Sensors | None = None
    time: Time | None = None
    final_target: FieldLike = ControlSettings.final_target
    final_weight: float = ControlSettings.final_weight
    lower: FieldLike = ControlSettings.lower
    upper: FieldLike = ControlSettings.upper
    source: FieldLike = 0.0
    sparsity: float = ControlSettings.sparsity
    region: Region | None = ControlSettings.region
    observe: Region | None = ControlSettings.observe
    actuators: Sequence[FieldLike] | None = ControlSettings.actuators
    state_lower: FieldLike = ControlSettings.state_lower
    state_upper: FieldLike = ControlSettings.state_upper
    discretization: str = ControlSettings.discretization
    optimizer: str = OptimizerSettings.optimizer
    stopping: str = OptimizerSettings.stopping
    gradient_tolerance: float = OptimizerSettings.gradient_tolerance
    max_iterations: int = OptimizerSettings.max_iterations
    _assembly: Assembly = field(init=False, repr=False)
    _fingerprint: list[Any] = field(init=False, repr=False, default_factory=list)
    _last: ControlResult | None = field(init=False, repr=False, default=None)

    def __post_init__(self) -> None:
        self._update()

    def solve(
        self, *, start: ControlResult | None = None, callback: Callback = None
    ) -> ControlResult:
        """Solve the problem. Collective.

        Args:
            start: A result on the same mesh to start from, in place of the last solution.
            callback: Called on every rank with each new entry of the history.

        Raises:
            ConvergenceError: If the optimiser or a shifted solve misses its tolerance. Its
                `result` is the best iterate.
        """
        model, equation = self._update(), self._get_shell().equation
        snapshot = Snapshot(equation.comm, equation.coefficients)
        if self._assembly.data.opaque:
            self._fingerprint = []  # from now on, callables are integrated anew for each solve
        last = self._last
        is_alike = last is not None and (last.series is None) == (self.time is None)
        if (
            start is None
            and last
            and is_alike
            and last.state.function_space.mesh is self.operator.mesh
        ):
            start = last
        first = Start() if start is None else self._assembly.dynamics.start_from(start)
        problem = model.with_assembly(self._assembly, equation)
        solution = problem.solve(first, lambda record, _: tell(equation.comm, callback, record))
        solution.result = estimable(solution, model, equation.domain, snapshot.has_changed())
        check_barrier(solution, equation.discretization.diffusion)
        self._last = solution.converged_result()
        return self._guard_result("ControlProblem.solve", self._last)

    def adapt(
        self,
        tolerance: float = AdaptSettings.tolerance,
        *,
        max_nodes: int = AdaptSettings.max_nodes,
        degree: int | str | None = None,
        callback: Callback = None,
    ) -> ControlResult:
        """Solve on finer and finer meshes, until the error estimate meets the tolerance.

        The result lives on the last of them. The problem keeps its own mesh. Collective.

        Args:
            tolerance: The relative L² error of the state and of the post-processed control.
            max_nodes: No mesh is refined beyond this number of nodes.
            degree: That of the elements, if not the operator's. "auto" suits it to the tolerance.
            callback: Called on every rank with each new entry of `adapt_history`.

        Raises:
            InputError: If data cannot be carried to other meshes.
            ConvergenceError: If `max_nodes` or the memory comes first. Its `result` is the best
                solution so far.
        """
        settings, model = AdaptSettings(tolerance, max_nodes), self._update()
        model.refuse_conflicts("adapt")
        result = adapted(self._get_shell().equation, model, settings, degree, callback)
        return self._guard_result("ControlProblem.adapt", result)

    def __behind__(self) -> Problem:
        return self._update().with_assembly(self._assembly, behind(self.operator))

    def _get_shell(self) -> OperatorShell:
        return self.operator.inverse.getPythonContext()

    def _guard_result(self, method: str, result: ControlResult) -> ControlResult:
        settings = [getattr(self, key) for key in ControlSettings.table()]
        return self._get_shell().guard_result(method, result, self.source, self.time, *settings)

    def _update(self) -> Model:
        """Check the attributes, and assemble the data unless it is the same as last time."""
        if not isinstance(self.operator, FractionalLaplacian):
            raise InputError("operator must be a fracopt.FractionalLaplacian.")
        equation, keys = behind(self.operator), ControlSettings.table() | OptimizerSettings.table()
        given = {key: getattr(self, key) for key in keys}
        control = ControlSettings.picked_from(given)
        optimizer = OptimizerSettings.picked_from(given)
        time = None if self.time is None else require_time(self.time)
        if time:
            self._get_shell().validate_time_parameters()
        model = Model.of(equation, self.source, sensors=self.sensors, time=time)
        model = replace(model, control=control, optimizer=optimizer)
        model.refuse_conflicts()
        for key, value in (vars(control) | vars(optimizer)).items():
            # A Constant is read at each solve, and an AdjFloat must stay visible to its tape.
            if not hasattr(given[key], "value") and not hasattr(given[key], "block_variable"):
                setattr(self, key, value)

        end = time.end if time else None
        if self.sensors is not None:
            require_fitting(equation.domain, self.sensors, end)
        if self.probes is not None:
            model = replace(model, probes=Probes.on(equation.domain, self.probes, end))
        data = model.control_data(equation)
        fingerprint = [*data.fingerprint(), equation.term]
        if anywhere(equation.comm, fingerprint != self._fingerprint):
            self._assembly, self._fingerprint = Assembly(data), fingerprint
        return model
