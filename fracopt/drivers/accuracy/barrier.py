"""Fails a solve whose mesh misses a thin barrier in the diffusion, if its error is large."""

from fracopt.base.errors import FracoptError
from fracopt.control.problem import Solution
from fracopt.drivers.accuracy.interfaces import find_diffusion_formulas
from fracopt.drivers.model import Model
from fracopt.fem.diffusion import Diffusion
from fracopt.fem.quadrature.feature_rule import has_features
from fracopt.mesh.grouped import GroupedMesh

_MAX_STATE_ERROR = 0.1


def create_rough_diffusion(model: Model, domain: GroupedMesh) -> Diffusion | None:
    """Return the model's diffusion, or None if none of its formulas has a feature. Collective."""
    formulas = find_diffusion_formulas(model, domain)
    if not any(has_features(domain.cells, formula, model.s, 0.0) for formula in formulas):
        return None
    return Diffusion(domain, model.resolved_on(domain).coefficients.diffusion, "diffusion", model.s)


def check_barrier(solution: Solution, diffusion: Diffusion | None) -> None:
    """Set `solution.failure` if an unresolved barrier spoils its `estimable` result. Collective."""
    if solution.failure or not (diffusion and diffusion.has_unresolved_barrier):
        return
    try:
        state_error = solution.result.estimate_error()["state"] or 0.0
    except FracoptError as error:
        consequence = f"the error cannot be estimated: {error}"
    else:
        if state_error <= _MAX_STATE_ERROR:
            return
        consequence = f"the state's estimated error is {state_error:.0%}."
    solution.result.summary["converged"] = False
    solution.failure = (
        f"diffusion has a barrier that is thinner than the cells, and {consequence} Use [adapt], "
        "or adapt() in Python, which fits the mesh to it, or give a mesh that follows the barrier."
    )
