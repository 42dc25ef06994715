"""A solve with its derivatives, as users hold it."""

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fracopt.api.shell import OperatorShell
from fracopt.api.state import guard_result, open_tape, solved
from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.conflicts import refuse_conflicts
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, shared_errors
from fracopt.equations.derivatives import ORDER, Derivatives
from fracopt.equations.staleness import Snapshot
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.derivatives.inputs import is_uniform, symbols_in
from fracopt.fem.derivatives.kinds import IN_MATRIX, operator_sites
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.jit import compile_form
from fracopt.fem.observation import Observation, require_fitting
from fracopt.fem.sensors import Sensors
from fracopt.linalg.expansion import KeepingInverse
from fracopt.mesh.nodes import Function, Nodes


def require_differentiable(equation: StationaryEquation) -> None:
    has = {"sinc": equation.setup.is_paper, "prior": equation.coefficients.prior}
    refuse_conflicts("derivatives", *(name for name, is_there in has.items() if is_there))


class Linearization:
    """A state with its derivatives, from `FractionalLaplacian.linearize`.

    An *input* is "s", or a Function or Constant in the source, the diffusion, the reaction, the
    walls' data or the nonlinear term. It may be part of a UFL expression, and stand in several of
    them. The derivatives are those of the discrete problem. Every call is collective, and is
    refused once an input has other values than in the solve.
    """

    __slots__ = ("_data", "_derivatives", "_equation", "_hidden", "_snapshot", "_state")

    def __init__(self, _call: tuple[OperatorShell, FieldLike, Any, FieldLike]) -> None:
        shell, source, user_shift, guess = _call
        self._equation = equation = shell.refresh()
        shift = checks.non_negative("shift", user_shift)
        require_differentiable(equation)
        self._data = [*shell.list_data(), source, user_shift]
        hidden = shell.find_hidden_inputs(source, user_shift)
        self._hidden = [symbol for item in hidden for symbol in symbols_in(item)]
        self._snapshot = Snapshot(equation.comm, *shell.list_data(), source)
        keeping = KeepingInverse(equation.setup, equation.s, equation.inverse.tolerance)
        in_matrix = (
            site for site in operator_sites(equation.discretization) if isinstance(site, IN_MATRIX)
        )
        # A derivative in a coefficient needs the shifted solutions, which this solve can supply.
        keeps = not equation.term and any(symbols_in(site.field.given) for site in in_matrix)
        self._state = solved(equation.using(keeping) if keeps else equation, source, shift, guess)
        values = self._state.x.array[: equation.domain.nodes.count].copy()
        self._derivatives = Derivatives(equation, source, shift, values, shell.arguments["s"])
        for expansion in keeping.kept:
            self._derivatives.adopt(expansion)
        if tape := open_tape():
            self._state = tape.record_solve(shell, source, user_shift, guess, self._state)

    @property
    def state(self) -> Function:
        """The solution."""
        return self._state

    def tangent(self, directions: Mapping[Any, Any]) -> Function:
        """Return the state's derivative in a direction.

        Args:
            directions: Inputs, each with its change: a Function for a Function, and else a number
                or an array of its shape.
        """
        if not isinstance(directions, Mapping):
            raise InputError("directions must be a dict, such as {'s': 1.0, conductivity: change}.")
        self._require_inputs(list(directions))
        checked = [(each, self._direction(each, change)) for each, change in directions.items()]
        nodes, data = self._equation.domain.nodes, [*self._data, directions]
        tangent = nodes.function(self._derivatives.tangent(checked), "tangent")
        return guard_result("Linearization.tangent", nodes.comm, data, tangent)

    def gradient(self, derivative: Any, inputs: Any, *, sensors: Sensors | None = None) -> Any:
        """Return the derivatives of a functional J of the state, all from one adjoint solve.

        For a Function it is a Function of the same space, which holds the derivative in each of
        its entries. Otherwise it is a number, or an array of the Constant's shape.

        Args:
            derivative: That of J in the state: a linear form, such as `ufl.derivative(J, state)`,
                or its assembled Vec or array.
            inputs: One, or a list of them for a list of results.
            sensors: With them, `derivative` is that of J in their readings, as an array.
        """
        several = isinstance(inputs, list | tuple)
        self._require_inputs(wanted := list(inputs) if several else [inputs])
        domain = self._equation.domain
        if sensors is None:
            load = _load_of(domain.nodes, derivative)
        else:
            require_fitting(domain, sensors)
            weights = _numbers("With sensors, derivative", derivative, (len(sensors.points),))
            load = Observation(domain, sensors).load(weights)
        gradients = [
            float(each) if isinstance(each, np.ndarray) and not each.ndim else each
            for each in self._derivatives.gradients(load, wanted)
        ]
        data = [*self._data, derivative]
        gradients = [
            guard_result("Linearization.gradient", domain.comm, data, item) for item in gradients
        ]
        return gradients if several else gradients[0]

    def _require_inputs(self, inputs: list[Any]) -> None:
        equation = self._equation
        has_moved = anywhere(equation.comm, equation.domain.cells.has_moved())
        if has_moved or self._snapshot.has_changed():
            raise InputError(
                "A Constant, a Function or the mesh has changed since this solve. Linearize again."
            )
        for each in inputs:
            is_order = isinstance(each, str) and each == ORDER
            if not is_order and not isinstance(each, dolfinx.fem.Function | dolfinx.fem.Constant):
                raise InputError(
                    f"An input must be 's', a Function or a Constant, not {each!r:.60}."
                )
            if any(each is symbol for symbol in self._hidden):
                raise InputError(
                    f"The input {getattr(each, 'name', each)} is the shift or mean, or a callable "
                    "hides it. The solve has no derivative in these. Write the callable in UFL, "
                    "and the shift as nonlinear=lambda u: c*u."
                )
            if not self._derivatives.affects(each):
                raise InputError(
                    f"The input {getattr(each, 'name', each)} is in no part of the equation. Give "
                    "the very Function or Constant that the operator or the source has. A callable "
                    "hides those that it uses."
                )

    def _direction(self, wanted: Any, change: Any) -> Any:
        mesh, shape = self._equation.domain.mesh, getattr(wanted, "ufl_shape", ())
        if isinstance(change, dolfinx.fem.Function) and is_uniform(change):
            change = np.reshape(change.x.array, change.ufl_shape)
        if isinstance(wanted, str) or is_uniform(wanted):
            # As a Constant, a new value needs no new compilation.
            values = _numbers("A direction", getattr(change, "value", change), shape)
            return dolfinx.fem.Constant(mesh, values)
        if (
            not isinstance(change, dolfinx.fem.Function)
            or change.ufl_element() != wanted.ufl_element()
        ):
            raise InputError(f"The direction of {wanted.name} must be a Function of its space.")
        return change


def _numbers(name: str, given: Any, shape: tuple[int, ...]) -> Floats:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape != shape or not np.isfinite(values).all():
        wanted = f"finite numbers of the shape {shape}" if shape else "a finite number"
        raise InputError(f"{name} must be {wanted}, not {given!r:.60}.")
    return values.astype(float)


def _load_of(nodes: Nodes, given: Any) -> Floats:
    if isinstance(given, ufl.Form):
        spaces = [each.ufl_function_space() for each in given.arguments()]
        if [(s.ufl_domain(), s.ufl_element()) for s in spaces] != [
            (nodes.space.ufl_domain(), nodes.space.ufl_element())
        ]:
            raise InputError(
                "derivative must be a linear form on the state's space, such as "
                "ufl.derivative(J, linearization.state)."
            )
        on_own = ufl.replace(given, {given.arguments()[0]: ufl.TestFunction(nodes.space)})
        given = nodes.accumulate(
            dolfinx.fem.assemble_vector(compile_form(nodes.comm, on_own)).array
        )
    elif isinstance(given, PETSc.Vec):
        given = given.array_r
    elif isinstance(given, dolfinx.la.Vector):
        given = given.array[: given.index_map.size_local]
    with shared_errors(nodes.comm):
        return _numbers("derivative, on this rank's own nodes,", given, (nodes.count,))
