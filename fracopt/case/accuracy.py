"""Whether a case gets an error estimate."""

from collections.abc import Mapping
from typing import Any

from fracopt.base.errors import FracoptError
from fracopt.base.parallel import warn_once
from fracopt.case.tables.values import Tables
from fracopt.control.result import ControlResult
from fracopt.drivers.accuracy.reference_mesh import reference_cost
from fracopt.drivers.model import Model
from fracopt.mesh.grouped import GroupedMesh

# The cells of the finer mesh for which the estimate of a state takes about a second and a half.
_AFFORDABLE = {
    "interval": 100_000,
    "triangle": 140_000,
    "quadrilateral": 50_000,
    "tetrahedron": 110_000,
    "hexahedron": 10_000,
}
# So many applications of the operator take as long as all else.
_APPLICATIONS = 15
# And so many steps, beside their applications.
_STEPS = 10
# A prior's factors take as long as so many estimates of a state, and so many readings as one more.
_FACTORS, _READINGS = 2, 100


def estimate_if_wanted(
    result: ControlResult, model: Model, domain: GroupedMesh, tables: Tables
) -> None:
    """Put the estimate in the summary, or else the reason why it is not there."""
    wanted, summary = tables["solver"]["estimate"], result.summary
    if not result.converged:
        summary["not_estimated"] = "the solve did not converge."
    elif wanted is False:
        summary["not_estimated"] = "solver.estimate is false. Set it to true."
    elif wanted == "auto" and (obstacle := _obstacle(summary, model, domain, tables)):
        summary["not_estimated"] = f"{obstacle} Ask for it with --set solver.estimate=true."
    else:
        try:
            result.estimate_error()
        except FracoptError as error:  # the result is worth more than its estimate
            summary["not_estimated"] = str(error)
            if wanted is True:
                warn_once(domain.comm, f"The error was not estimated: {error}")


def _obstacle(
    summary: dict[str, Any], model: Model, domain: GroupedMesh, tables: Tables
) -> str | None:
    cells, stages = domain.cells, 1 + tables["equation"]["s"] // 2
    work = 1 + stages * summary["operator_applications"] / _APPLICATIONS
    work += len(summary.get("time_history", ())) * (1 + summary["iterations"] / 2) / _STEPS
    if "prior" in tables:
        work += _FACTORS + summary["readings"] / _READINGS
    if work * cells.global_count * reference_cost(model, domain) > _AFFORDABLE[cells.name]:
        return "that takes a while on this mesh."
    return "that would call the case's functions again." if _has_callable(tables) else None


def _has_callable(value: Any) -> bool:
    inner = value.values() if isinstance(value, Mapping) else value
    return any(map(_has_callable, inner)) if isinstance(value, Mapping | list) else callable(value)
