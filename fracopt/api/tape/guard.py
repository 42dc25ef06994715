"""Makes the tape raise an error when it differentiates through a call that has no derivative.

The call's results become outputs of a `GuardBlock`, so a functional that does not use them is
unaffected. Plain numbers cannot be traced: for them, any later block counts as a use.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import dolfinx
import numpy as np
import pyadjoint

from fracopt.api.tape.blocks import TapeBlock, taped_copy
from fracopt.api.tape.replay import find_taped, values_of
from fracopt.base.arrays import digest
from fracopt.base.errors import InputError
from fracopt.base.parallel import Comm, anywhere
from fracopt.control.result import ControlResult
from fracopt.control.time_series import Series


class GuardBlock(TapeBlock):
    """Raises `InputError(message)` if a derivative or a replay needs one of its outputs."""

    def __init__(self, comm: Comm, message: str, inputs: Sequence[Any]) -> None:
        super().__init__()
        self._comm, self._message, self._tape = comm, message, pyadjoint.get_working_tape()
        self._outputs_as_recorded: list[Any] = []
        for taped_input in inputs:
            self.add_dependency(taped_input)
        self._digests = _compute_digests([item.saved_output for item in self.get_dependencies()])
        self._tape.add_block(self)

    def __str__(self) -> str:
        return "not differentiable"

    def attach(self, value: Any) -> Any:
        """Return a float, a Function, or a list or dict of these, as outputs of this block."""
        if isinstance(value, list):
            return [self.attach(item) for item in value]
        if isinstance(value, dict):
            return {name: self.attach(item) for name, item in value.items()}
        if not isinstance(value, float | dolfinx.fem.Function):
            return value
        output = pyadjoint.AdjFloat(value) if isinstance(value, float) else taped_copy(value)
        self.add_output(output.create_block_variable())
        self._outputs_as_recorded.append(value)
        return output

    def prepare_evaluate_adj(self, *_: Any) -> None:
        raise InputError(self._message)

    prepare_evaluate_hessian = prepare_evaluate_adj

    def prepare_evaluate_tlm(self, *_: Any) -> list[Any]:
        return self._create_undefined_outputs()

    def prepare_recompute_component(self, inputs: Any, _: Any) -> list[Any]:
        if anywhere(self._comm, _compute_digests(inputs) != self._digests):
            return self._create_undefined_outputs()
        return [_scale(value, 1.0) for value in self._outputs_as_recorded]

    def _create_undefined_outputs(self) -> list[Any]:
        if self._is_used():
            raise InputError(self._message)
        return [_scale(value, np.nan) for value in self._outputs_as_recorded]

    def _is_used(self) -> bool:
        used = {item for block in self._get_later_blocks() for item in block.get_dependencies()}
        return not used.isdisjoint(self.get_outputs())

    def _get_later_blocks(self) -> list[Any]:
        """Return the blocks after this one. Other guards decide for themselves, and are omitted."""
        blocks = self._tape.get_blocks()
        later = blocks[blocks.index(self) + 1 :]
        return [block for block in later if not isinstance(block, GuardBlock)]


class PlainResultBlock(GuardBlock):
    """Stands for a result of plain numbers, which any later block may have used."""

    def __init__(self, comm: Comm, message: str, inputs: Sequence[Any]) -> None:
        super().__init__(comm, message, inputs)
        self.attach(0.0)  # pyadjoint skips a block without outputs

    def evaluate_adj(self, markings: bool = False) -> None:
        later = (output for block in self._get_later_blocks() for output in block.get_outputs())
        is_relevant = not markings or self.get_outputs()[0].is_control_dependent
        if is_relevant and any(output.adj_value is not None for output in later):
            raise InputError(self._message)

    def _is_used(self) -> bool:
        return bool(self._get_later_blocks())


def guard_result(method: str, comm: Comm, data: Sequence[Any], result: Any) -> Any:
    """Return the `result` of `method`, guarded if any of its `data` is on the tape."""
    if not (inputs := find_taped(*data)):
        return result
    message = (
        f"The tape cannot differentiate or replay {method}, whose data depends on a control. "
        "Only operator.solve and operator.probe(record=True) are differentiable. If the "
        "functional does not use the result, make the call under pyadjoint.stop_annotating()."
    )
    if result is None or isinstance(result, np.ndarray):
        PlainResultBlock(comm, message, inputs)
        return result
    block = GuardBlock(comm, message, inputs)
    if not isinstance(result, ControlResult):
        return block.attach(result)
    changes = {field.name: getattr(result, field.name) for field in fields(result)}
    tables = {"summary", "sensors", "probes"}
    changes = {name: block.attach(value) for name, value in changes.items() if name not in tables}
    if result.objective is not None:
        changes["summary"] = result.summary | {"objective": block.attach(float(result.objective))}
    if (series := result.series) is not None:

        def read_frame(index: int) -> Any:
            frame, is_on_tape = series[index], pyadjoint.annotate_tape()
            return guard_result(method, comm, [changes["state"]] * is_on_tape, frame)

        changes["series"] = Series(series.times, read_frame)
    return replace(result, **changes)


def _compute_digests(inputs: Sequence[Any]) -> list[Any]:
    return [float(item) if isinstance(item, float) else digest(values_of(item)) for item in inputs]


def _scale(value: Any, factor: float) -> Any:
    if isinstance(value, float):
        return pyadjoint.AdjFloat(factor * float(value))
    copy = taped_copy(value)
    copy.x.array[:] *= factor
    return copy
