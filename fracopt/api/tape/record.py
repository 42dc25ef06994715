"""Decides what of a call goes on the tape, and puts it there."""

from typing import Any

import dolfinx_adjoint
import numpy as np
import pyadjoint

from fracopt.api.shell import OperatorShell
from fracopt.api.tape.blocks import ReadingsBlock, SolveBlock, taped_copy
from fracopt.api.tape.guard import GuardBlock, PlainResultBlock, guard_result
from fracopt.api.tape.replay import Call, Replays, find_taped, symbols_of
from fracopt.base import checks
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.equations.staleness import list_values
from fracopt.fem.fields.field import FieldLike
from fracopt.fem.observation import Observation
from fracopt.mesh.nodes import Function, Nodes

__all__ = ["guard_result", "record_readings", "record_solve"]

_UNSUPPORTED_INPUT = (
    "The tape cannot differentiate or replay a solve in its shift, in mean, in an AdjFloat other "
    "than s, or in what a callable reads. Write the data in UFL, with a dolfinx_adjoint.Constant c "
    "for a number. For the shift use nonlinear=lambda u: c*u, and add the mean to the state."
)
_PLAIN_READINGS = (
    "probe has returned plain numbers for a state that depends on a control, and the tape cannot "
    "differentiate or replay them. Pass record=True if the functional uses them, and else "
    "record=False."
)


def record_solve(
    shell: OperatorShell, source: FieldLike, shift: Any, guess: FieldLike, state: Function
) -> Function:
    """Record the solve that gave `state`, if its data is on the tape. Return the state to use."""
    equation, order = shell.equation, shell.arguments["s"]
    coefficients = equation.coefficients
    # A guess only chooses among solutions, and is no input.
    values = list_values(source, coefficients.linear(), coefficients.nonlinear)
    inputs = find_taped(order, *(symbol for value in values for symbol in symbols_of(value)))
    unsupported = find_taped(*shell.find_hidden_inputs(source, shift))
    if not inputs and not unsupported:
        return state
    guard = GuardBlock(equation.comm, _UNSUPPORTED_INPUT, unsupported) if unsupported else None
    shell.replays = shell.replays or Replays()
    shell.replays.offer(equation)
    call = Call(equation, order, source, checks.non_negative("shift", shift), guess)
    block, state = SolveBlock(shell.replays, call, inputs), taped_copy(state)
    if guard:
        block.add_dependency(guard.attach(0.0))
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(state.create_block_variable())
    return state


def record_readings(
    nodes: Nodes, observation: Observation, state: FieldLike, readings: Floats, record: bool | None
) -> Any:
    if not (inputs := find_taped(state)):
        return readings
    if not record:
        PlainResultBlock(nodes.comm, _PLAIN_READINGS, inputs)
        return readings
    is_function = isinstance(state, dolfinx_adjoint.Function)
    if not is_function or state.ufl_element() != nodes.space.ufl_element():
        raise InputError(
            "To record its readings, state must be a Function of the operator's space. "
            "dolfinx_adjoint.interpolate makes one."
        )
    block, numbers = ReadingsBlock(nodes, observation, state), np.empty(len(readings), object)
    pyadjoint.get_working_tape().add_block(block)
    numbers[:] = [pyadjoint.AdjFloat(reading) for reading in readings]
    for number in numbers:
        block.add_output(number.create_block_variable())
    return numbers
