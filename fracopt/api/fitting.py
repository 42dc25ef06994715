"""A fit of the order and of DOLFINx Constants."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dolfinx

from fracopt.base.checks import yes_no_or_auto
from fracopt.base.errors import InputError
from fracopt.control.result import ControlResult
from fracopt.control.start import Callback
from fracopt.drivers.accuracy.barrier import check_barrier, create_rough_diffusion
from fracopt.drivers.accuracy.estimate import estimable
from fracopt.drivers.fitting.kinds import kind_of_fit
from fracopt.drivers.fitting.unknowns import Unknown, checked_range, statistical_names
from fracopt.drivers.model import Model
from fracopt.mesh.grouped import GroupedMesh


def fitted(
    domain: GroupedMesh,
    model: Model,
    ranges: Mapping[str, Sequence[Any]],
    callback: Callback,
    estimate: bool | str,
    adopt: Callable[[Model], None],
) -> ControlResult:
    """`adopt` takes the fitted model. If there is none, the Constants get their values back."""
    if not isinstance(ranges, Mapping):
        raise InputError(
            "ranges must be a dict, such as {'s': (0.1, 0.9), 'k': (constant, 1, 10)}."
        )
    orders, constants, unknowns = model.orders(), {}, {}
    named = dict.fromkeys(statistical_names(model.prior), math.nan) | orders
    for name, given in ranges.items():
        if name in named:
            unknowns[name] = Unknown(named[name], *checked_range(name, name, given))
            continue
        constant, *ends = given if isinstance(given, list | tuple) and given else [None]
        if not isinstance(constant, dolfinx.fem.Constant) or constant.ufl_shape:
            raise InputError(
                f"To fit {name}, give a scalar Constant and the ends of its range. Only "
                f"{' and '.join(named)} may go without one."
            )
        constants[name] = constant
        unknowns[name] = Unknown(float(constant.value), *checked_range(name, "", ends))

    def model_at(values: dict[str, float]) -> Model:
        for name, constant in constants.items():
            constant.value = values[name]
        return model.with_orders({name: values.get(name, old) for name, old in orders.items()})

    try:
        fit = kind_of_fit(model)(
            domain, model_at, unknowns, callback, yes_no_or_auto("estimate", estimate)
        )
        solution = fit.solve()
        solution.converged_result()
    except BaseException:
        model_at({name: each.start for name, each in unknowns.items()})
        raise
    adopt(fit.model)
    solution.result = estimable(solution, fit.model, domain)
    check_barrier(solution, create_rough_diffusion(fit.model, domain))
    return solution.converged_result()
