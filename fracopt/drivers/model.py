"""A problem as it was stated, apart from any mesh."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracopt.base.conflicts import refuse_conflicts
from fracopt.base.settings import CELLS, PARTS, TIMED, holding
from fracopt.control.assembly import Assembly
from fracopt.control.data import ControlData
from fracopt.control.forward.stationary import StateProblem
from fracopt.control.forward.transient import EvolutionProblem
from fracopt.control.optimization import Optimization
from fracopt.control.problem import Problem, Solution
from fracopt.control.settings import ControlSettings, OptimizerSettings
from fracopt.drivers.accuracy.step_refinement import StepRefinement
from fracopt.drivers.fitting.discrepancy import Discrepancy
from fracopt.equations.prior import Prior
from fracopt.equations.settings import Coefficients, SolverSettings
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.timing import Time
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.diffusion import Harmonic
from fracopt.fem.fields.carried import CarriedField
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.fields.noise import WhiteNoise
from fracopt.fem.fields.series import follow_series
from fracopt.fem.fields.visit import entries, mapped
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.inference.problem import InferenceProblem
from fracopt.linalg.petsc.options import Options
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import Region

FINEST_ACCURACY = 1e-9


@dataclass(frozen=True)
class Model:
    """Without `control` it is the state equation alone. `fem.fields.visit` walks its data.

    `grid` holds the steps in time fixed, whatever `time` says of them. With `mean_only`, a prior's
    variances and samples are not wanted.
    """

    s: float
    solver: SolverSettings
    options: Options
    coefficients: Coefficients = holding(PARTS)
    source: FieldLike = holding(TIMED)
    control: ControlSettings | None = holding(PARTS, None)
    optimizer: OptimizerSettings = OptimizerSettings()  # noqa: RUF009 (it is frozen)
    sensors: Sensors | None = None
    time: Time | None = holding(PARTS, None)
    grid: TimeGrid | None = None
    probes: Probes | None = None
    mean_only: bool = False

    @classmethod
    def of(cls, equation: StationaryEquation, source: FieldLike, **parts: Any) -> Model:
        stated = equation.s, equation.settings, equation.options, equation.coefficients
        return cls(*stated, source, **parts)

    @property
    def prior(self) -> Prior | None:
        return self.coefficients.prior

    @property
    def only_reports_sensors(self) -> bool:
        """Whether neither the solution nor its error estimate depends on them."""
        return not (self.control or self.time or self.prior)

    def refuse_conflicts(self, *others: str) -> None:
        """`others` are the features of what is to be done with the model."""
        control, optimizer = self.control, self.optimizer
        has = {
            "time": self.time,
            "s > 1": self.s > 1,
            "sinc": self.solver.method == "sinc",
            "white noise": any(isinstance(value, WhiteNoise) for value, _ in entries(self)),
            "control": control,
            "prior": self.prior,
            "mean": self.coefficients.mean is not None,
            "nonlinear": self.coefficients.nonlinear,
            "guess": self.coefficients.guess is not None,
            "variational": control and control.is_variational,
            "actuators": control and control.actuators,
            "state bounds": control and control.bounds_state,
            "quasi-Newton": control and optimizer.optimizer not in ("auto", "newton"),
            "paper's stopping": control and optimizer.stopping == "paper",
        }
        refuse_conflicts(*others, *(name for name, is_there in has.items() if is_there))

    def on(self, domain: GroupedMesh, harmonic: bool = False) -> Problem:
        return self.with_equation(self.equation_on(domain, harmonic))

    def equation_on(self, domain: GroupedMesh, harmonic: bool = False) -> StationaryEquation:
        coefficients = self.resolved_on(domain).coefficients
        if harmonic:
            coefficients = replace(coefficients, diffusion=Harmonic(coefficients.diffusion))
        return StationaryEquation(domain, self.s, coefficients, self.solver, self.options)

    def with_equation(self, equation: StationaryEquation) -> Problem:
        """Pose the problem on an operator that is assembled already."""
        self.refuse_conflicts()
        here, sensors = self.resolved_on(equation.domain), self.sensors
        if here.control:
            return self.with_assembly(Assembly(here.control_data(equation)), equation)
        if here.time:
            follow_series(entries(here), here.time.end, here.coefficients.transient)
            return EvolutionProblem(
                equation, here.time, here.source, sensors, self.probes, self.grid
            )
        if here.prior and sensors:
            return InferenceProblem(
                equation, here.prior, here.source, sensors, self.probes, self.mean_only
            )
        return StateProblem(equation, here.source, sensors, self.probes)

    def control_data(self, equation: StationaryEquation) -> ControlData:
        assert self.control is not None
        if self.time:
            follow_series(entries(self), self.time.end, self.coefficients.transient)
        stated = self.source, self.sensors, self.probes, self.time, self.grid
        return ControlData(equation, self.control, *stated)

    def with_assembly(self, assembly: Assembly, equation: StationaryEquation) -> Problem:
        assert self.control is not None
        if self.time and self.time.tolerance and not self.grid:
            return StepRefinement(
                assembly.data,
                equation,
                lambda grid: replace(self, grid=grid).with_equation(equation),
            )
        if self.control.mu == "auto":
            return Discrepancy(Optimization(assembly, equation, 1.0, self.optimizer))
        return Optimization(assembly, equation, self.control.mu, self.optimizer)

    def orders(self) -> dict[str, float]:
        return {"s": self.s} | ({"order": self.time.order} if self.time else {})

    def with_orders(self, orders: Mapping[str, float]) -> Model:
        time = self.time and replace(self.time, order=orders["order"])
        return replace(self, s=orders["s"], time=time)

    def with_steps_of(self, solution: Solution) -> Model:
        """Hold the steps that a solve has taken."""
        return replace(self, grid=solution.grid)

    def with_steps_halved(self) -> Model:
        return replace(self, grid=self.grid and self.grid.halved())

    def with_reference_steps(self) -> Model:
        """Return the model with steps that show the error of those that it holds."""
        times = self.sensors.times if self.sensors else None
        frames = self.grid.frames if self.grid and self.sensors else np.zeros(0)
        return replace(
            self, grid=self.grid and self.grid.as_reference(frames if times is None else times)
        )

    def with_mu_of(self, solution: Solution) -> Model:
        """Fix the μ that a solve has chosen."""
        if self.control is None:
            return self
        return replace(self, control=replace(self.control, mu=solution.result.summary["mu"]))

    def resolved_on(self, domain: GroupedMesh) -> Model:
        return mapped(self, lambda f, _: f.on(domain) if isinstance(f, CarriedField) else f)

    def cell_regions(self) -> list[Region]:
        return [value for value, place in entries(self) if place.role == CELLS]

    def with_tolerances(self, operator: float, control: float) -> Model:
        optimizer = replace(self.optimizer, gradient_tolerance=control)
        return replace(self, solver=replace(self.solver, tolerance=operator), optimizer=optimizer)

    def to_accuracy(self, error: float) -> Model:
        """Return the model with solvers that add about this relative error, and no more."""
        error = max(error, FINEST_ACCURACY)
        model = self.with_tolerances(error / 10 if self.control else error, error)
        return replace(model, optimizer=replace(model.optimizer, stopping="relative"))
