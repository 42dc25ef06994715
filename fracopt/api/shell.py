"""Keeps an operator's assembled equation consistent with the current values of its arguments."""

from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from fracopt.api.state import guard_result
from fracopt.base import checks
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere
from fracopt.drivers.model import Model
from fracopt.equations.settings import Coefficients, SolverSettings, check_order
from fracopt.equations.staleness import Snapshot, list_captured, list_nonlinear_terms, list_values
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.inputs import symbols_in
from fracopt.fem.fields.field import FieldLike, has_optional_time
from fracopt.fem.fields.visit import entries
from fracopt.fem.walls.conditions import Neumann
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition, nodes_and_values
from fracopt.linalg.petsc.options import Options
from fracopt.mesh.grouped import GroupedMesh


class OperatorShell:
    """The state of a `FractionalLaplacian`, and the Python context of its shell Mat.

    Attributes:
        arguments: s, the coefficients and the solver settings, as the user gave them.
        equation: The latest assembly. `refresh` returns one with the current values.
        replays: The cache that the operator's solves on a tape share.
    """

    arguments: dict[str, Any]
    equation: StationaryEquation
    _linear_snapshot: Snapshot
    _nonlinear_snapshot: Snapshot

    def __init__(self, domain: GroupedMesh, arguments: dict[str, Any], options: Options) -> None:
        self.replays: Any = None
        self._assemble(domain, arguments, options)

    def create_matrix(self) -> PETSc.Mat:
        nodes = self.equation.domain.nodes
        sizes = (nodes.count, nodes.global_count)
        matrix = PETSc.Mat().createPython([sizes, sizes], self, comm=nodes.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setUp()
        return matrix

    def refresh(self) -> StationaryEquation:
        """Return the equation for the current values. Only what has changed is rebuilt."""
        equation = self.equation
        has_moved = anywhere(equation.comm, equation.domain.cells.has_moved())
        if has_moved or self._linear_snapshot.has_changed():
            self.reassemble()
        elif self._nonlinear_snapshot.has_changed():
            nonlinear = self.arguments["nonlinear"]
            coefficients = replace(equation.coefficients, nonlinear=nonlinear)
            self.equation = equation.with_nonlinear(coefficients)
            self._take_snapshots()
        if anywhere(equation.comm, (s := self.get_order()) != self.equation.s):
            self.equation = self.equation.with_order(s)
        return self.equation

    def reassemble(self, **changes: Any) -> None:
        """Assemble with changed arguments. If they are invalid, the shell stays as it was."""
        equation = self.equation
        self._assemble(equation.domain.up_to_date(), self.arguments | changes, equation.options)

    def get_order(self) -> float:
        return check_order("s", self.arguments["s"])

    def set_order(self, s: Any) -> None:
        """Change s. The matrices and the multigrid hierarchy are kept unless they depend on it."""
        order = check_order("s", s)
        self.equation, self.arguments = self.refresh().with_order(order), self.arguments | {"s": s}

    def adopt_fit(self, model: Model) -> None:
        """Take over a fitted order and prior, and the current values of the Constants."""
        s = self.arguments["s"] if model.s == self.equation.s else model.s
        self.reassemble(s=s, prior=model.prior)

    def list_data(self) -> list[Any]:
        """Return the inputs of every result, for `Snapshot` and for the tape."""
        return [self.equation.coefficients, self.arguments["s"], self.arguments["mean"]]

    def guard_result[T](self, method: str, result: T, *data: Any) -> T:
        """Guard the `result` of `method`, which depends on the arguments and on `data`."""
        return guard_result(method, self.equation.comm, [*self.list_data(), *data], result)

    def find_hidden_inputs(self, source: FieldLike, shift: Any) -> list[Any]:
        """Return the numbers and UFL expressions that a solve uses where it has no derivative."""
        coefficients = self.equation.coefficients
        values = list_values(source, coefficients.linear())
        hidden = [shift, self.arguments["mean"]]
        hidden += [value for value in values if isinstance(value, float)]
        hidden += list_captured(values)
        # A nonlinear term is traced in UFL. What the trace lacks has entered it as a number.
        fields = coefficients.nonlinear.fields if coefficients.nonlinear else []
        traced = {id(symbol) for field in fields for symbol in symbols_in(field)}
        terms = list_nonlinear_terms(coefficients)
        captured = list_captured(terms)
        hidden += [item for item in (*terms, *captured) if isinstance(item, float)]
        symbols = [symbol for item in captured for symbol in symbols_in(item)]
        return hidden + [symbol for symbol in symbols if id(symbol) not in traced]

    def validate_time_parameters(self) -> None:
        """In a problem in time, refuse a callable whose optional `t` would keep its default."""
        coefficients = self.equation.coefficients
        for value, location in entries(coefficients):
            if has_optional_time(value) and not (location.role.timed and coefficients.transient):
                hint = "Pass transient=True" if location.role.timed else "It cannot depend on t"
                raise InputError(
                    f"{location.path[0]} is a callable with the parameter t, but would not receive "
                    f"the time. {hint}, or else rename the parameter."
                )
        if any(map(has_optional_time, list_nonlinear_terms(coefficients))):
            raise InputError(
                "nonlinear is a callable whose parameter t has a default, and would not receive "
                "the time. Remove the default, or else rename the parameter."
            )

    def mult(self, _: PETSc.Mat, load: PETSc.Vec, state: PETSc.Vec) -> None:
        equation = self.refresh()
        equation.require_stationary()
        state.array[:] = self.guard_result("inverse", equation.apply_and_judge(load.array_r))

    multTranspose = mult

    def _assemble(self, domain: GroupedMesh, arguments: dict[str, Any], options: Options) -> None:
        settings = SolverSettings.picked_from(arguments)
        settings.refuse_mismatch(domain.comm)
        coefficients = Coefficients.picked_from(arguments)
        if _has_natural_facets(domain, coefficients.boundary):
            coefficients = replace(coefficients, boundary=(Neumann("all"), *coefficients.boundary))
        s = check_order("s", arguments["s"])
        self.equation = StationaryEquation(domain, s, coefficients, settings, options)
        self.arguments = arguments | {"boundary": tuple(checks.as_list(arguments["boundary"]))}
        self._take_snapshots()

    def _take_snapshots(self) -> None:
        comm, coefficients = self.equation.comm, self.equation.coefficients
        self._linear_snapshot = Snapshot(comm, coefficients.linear(), self.arguments["mean"])
        self._nonlinear_snapshot = Snapshot(comm, coefficients.nonlinear, coefficients.guess)


def _has_natural_facets(domain: GroupedMesh, conditions: tuple[Any, ...]) -> bool:
    """Return whether all `conditions` are DOLFINx's, and leave some boundary facet uncovered."""
    if not conditions or not all(map(is_dolfinx_condition, conditions)):
        return False
    uncovered = domain.boundary
    for number, condition in enumerate(conditions, 1):
        part, _ = nodes_and_values(domain, condition, f"boundary[{number}]")
        uncovered = uncovered & ~part.facets
    return anywhere(domain.comm, uncovered)
