"""The two steps that fracopt adds to a tape: a solve, and the sensors' readings of a state."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dolfinx
import dolfinx_adjoint
import numpy as np
import pyadjoint

from fracopt.api.linearization import require_differentiable
from fracopt.api.state import solved
from fracopt.api.tape.replay import Call, Replays
from fracopt.base.arrays import Floats
from fracopt.base.errors import InputError
from fracopt.base.parallel import unwarned
from fracopt.equations.derivatives import ORDER, Derivatives
from fracopt.fem.derivatives.inputs import is_uniform
from fracopt.fem.observation import Observation
from fracopt.mesh.nodes import Function, Nodes


def taped_copy(function: Function) -> Function:
    copy = dolfinx_adjoint.Function(function.function_space, name=function.name)
    copy.x.array[:] = function.x.array
    return copy


class TapeBlock(pyadjoint.Block):
    """Its `prepare` methods do the work, and return a result for each input or output."""

    def recompute_component(self, inputs: Any, variable: Any, idx: int, prepared: Any) -> Any:
        return prepared[idx]

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        return prepared[idx]

    evaluate_tlm_component = evaluate_adj_component


class SolveBlock(TapeBlock):
    """A dependency that is added after `inputs` is the output of a `GuardBlock`."""

    def __init__(self, replays: Replays, call: Call, inputs: Sequence[Any]) -> None:
        super().__init__()
        self._replays, self._call, self._inputs = replays, call, inputs
        self._nodes = call.domain.nodes
        call.keep_all_but(inputs)
        for each in inputs:
            self.add_dependency(each)

    def __str__(self) -> str:
        return "fractional solve"

    def prepare_recompute_component(self, inputs: Any, relevant_outputs: Any) -> list[Function]:
        call = self._call
        with call.with_values(self._inputs, inputs[: len(self._inputs)]) as s:
            equation = self._replays.equation_for(call, s)
            return [
                taped_copy(solved(equation, call.model.source, call.shift, call.guess, call.load))
            ]

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant: Any) -> dict[int, Any]:
        places = [place for place, _ in relevant]
        if len(self._inputs) in places:  # any adjoint value makes the GuardBlock raise
            return dict.fromkeys(places) | {len(self._inputs): 1.0}
        functional = adj_inputs[0].array[: self._nodes.count]
        with self._derivatives(inputs) as derivatives:
            found = derivatives.gradients(functional, [self._named(place) for place in places])
        return {p: self._as_adjoint(p, each) for p, each in zip(places, found, strict=True)}

    def prepare_evaluate_tlm(self, inputs: Any, tlm_inputs: Any, relevant: Any) -> list[Function]:
        directions = [
            (self._named(place), self._as_direction(change))
            for place, change in enumerate(tlm_inputs)
            if change is not None
        ]
        with self._derivatives(inputs) as derivatives:
            return [taped_copy(self._nodes.function(derivatives.tangent(directions), "tangent"))]

    def prepare_evaluate_hessian(self, *_: Any) -> None:
        raise InputError(
            "A fractional solve has first derivatives only. Use an optimiser that needs no "
            "Hessian, such as L-BFGS-B."
        )

    @contextmanager
    def _derivatives(self, inputs: Any) -> Iterator[Derivatives]:
        call, state = self._call, self.get_outputs()[0].saved_output.x.array[: self._nodes.count]
        with call.with_values(self._inputs, inputs[: len(self._inputs)]) as s:
            with unwarned():
                require_differentiable(equation := self._replays.equation_for(call, s))
            yield Derivatives(equation, call.model.source, call.shift, state, call.order, call.load)

    def _named(self, place: int) -> Any:
        return ORDER if isinstance(self._inputs[place], float) else self._inputs[place]

    def _as_adjoint(self, place: int, gradient: Any) -> Any:
        if isinstance(given := self._inputs[place], float):
            return float(gradient)
        adjoint = dolfinx_adjoint.Function(given.function_space)
        adjoint.x.array[:] = np.ravel(gradient) if is_uniform(given) else gradient.x.array
        return adjoint.x

    def _as_direction(self, change: Any) -> Any:
        if isinstance(change, dolfinx.fem.Function) and not is_uniform(change):
            return change
        values = change.x.array.reshape(change.ufl_shape) if hasattr(change, "x") else change
        return dolfinx.fem.Constant(self._call.domain.mesh, np.array(values, float))


class ReadingsBlock(TapeBlock):
    def __init__(self, nodes: Nodes, observation: Observation, state: Function) -> None:
        super().__init__()
        self._nodes, self._observation = nodes, observation
        self.add_dependency(state)

    def __str__(self) -> str:
        return "sensors"

    def prepare_recompute_component(self, inputs: Any, relevant_outputs: Any) -> list[float]:
        return [pyadjoint.AdjFloat(each) for each in self._read(inputs[0])]

    def prepare_evaluate_adj(self, inputs: Any, adj_inputs: Any, relevant: Any) -> list[Any]:
        load = self._observation.load(np.array([each or 0.0 for each in adj_inputs], float))
        return [taped_copy(self._nodes.function(load, "adjoint")).x]

    def prepare_evaluate_tlm(self, inputs: Any, tlm_inputs: Any, relevant: Any) -> list[float]:
        return self._read(tlm_inputs[0]).tolist()

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant: Any
    ) -> list[Any]:
        return self.prepare_evaluate_adj(inputs, hessian_inputs, relevant)

    def evaluate_hessian_component(self, *arguments: Any) -> Any:
        return arguments[-1][0]

    def _read(self, state: Function) -> Floats:
        return self._observation.read(state.x.array[: self._nodes.count])
