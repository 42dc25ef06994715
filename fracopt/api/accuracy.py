"""What the operator and the control problem share of estimating and adapting."""

from functools import partial

from fracopt.control.result import ControlResult
from fracopt.control.start import Callback, tell
from fracopt.drivers.accuracy.adapt import AdaptSettings
from fracopt.drivers.accuracy.degree_choice import chosen_degree
from fracopt.drivers.model import Model
from fracopt.drivers.runs.adaptation import AdaptiveRun
from fracopt.drivers.runs.run import RunOptions
from fracopt.equations.settings import check_degree_or_auto
from fracopt.equations.stationary import StationaryEquation


def adapted(
    equation: StationaryEquation,
    model: Model,
    settings: AdaptSettings,
    degree: int | str | None,
    callback: Callback,
) -> ControlResult:
    report = partial(tell, equation.comm, callback)
    given = (
        equation.domain.cells.degree if degree is None else check_degree_or_auto("degree", degree)
    )
    chosen = chosen_degree(given, settings.tolerance, model.control)
    run = AdaptiveRun(model, equation.domain, settings, RunOptions(), report, degree=chosen)
    return run.solve().converged_result()
