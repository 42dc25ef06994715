"""What the error estimate needs where the diffusion K is anisotropic.

Cells that are obtuse in K's metric add a false diffusion across K's strong direction. Their
similar halves add nearly as much, so a comparison with those hides the error.
"""

from dataclasses import replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere, dot, total, unwarned
from fracopt.drivers.model import Model
from fracopt.equations.settings import SolverSettings
from fracopt.fem.diffusion import Diffusion
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.bisection import Bisection, divisible
from fracopt.mesh.refinement.descent import Descent
from fracopt.mesh.refinement.grading import graded_edges
from fracopt.mesh.refinement.metric import METRIC, in_metric_of, largest_angles
from fracopt.mesh.refinement.uniform import Refinement

# Cells with a larger angle, in degrees, are cut again, until the mesh has grown this much.
_OBTUSE, _GROWTH = 165, 1.5
# By dimension, how often.
_MORE_CUTS = {2: 2, 3: 1}
# A cell with a larger angle is too flat for those few cuts to mend.
_FLAT = 179.7
# A mesh is locked if halving it makes the operator this much softer. It tends to 4 then.
_LOCKED = 1.5


def with_metric(model: Model, domain: GroupedMesh) -> GroupedMesh:
    given = model.resolved_on(domain).coefficients.diffusion
    return in_metric_of(domain, Diffusion(domain, given, "diffusion", model.s).matrices())


def halved(model: Model, domain: GroupedMesh) -> list[Descent]:
    """Halve every edge. In K's metric the longest goes first, and obtuse cells are cut again."""
    domain = with_metric(model, domain)
    if METRIC not in domain.cargo or not domain.cells.simplices:
        return [Refinement(domain, follow_boundary=True)]
    edges = graded_edges(domain, 1)
    steps: list[Descent] = [Bisection(domain, np.ones(edges.lengths.shape, bool), edges)]
    affordable = _GROWTH * steps[0].fine.cells.global_count
    for _ in range(_MORE_CUTS[domain.cells.dimension]):
        fine = steps[-1].fine
        obtuse = (largest_angles(fine) > _OBTUSE) & divisible(fine.cells)
        if not anywhere(fine.comm, obtuse) or fine.cells.global_count > affordable:
            break
        steps.append(Bisection(fine, obtuse, graded_edges(fine, 1)))
    return steps


def detect_locking(model: Model, domain: GroupedMesh, squares: Floats) -> str | None:
    """Return why the estimate, whose parts on the cells are `squares`, is unreliable, if it is."""
    comm, domain = domain.comm, with_metric(model, domain)
    if METRIC not in domain.cargo:
        return None
    flat = domain.cells.simplices and largest_angles(domain) > _FLAT
    coarse, fine = (_compliance(model, each) for each in (domain, halved(model, domain)[-1].fine))
    if fine > _LOCKED * coarse:
        cause = f"halving the cells makes the operator {fine / coarse:.1f} times softer"
    elif total(comm, squares * flat) > total(comm, squares) / 2:
        cause = f"most of the error arises in cells with an angle above {_FLAT}° in its metric"
    else:
        return None
    return (
        "The error estimate may be far too low, since the mesh does not suit the anisotropic "
        f"diffusion: {cause}. Start from a mesh whose edges follow the direction of strong "
        "diffusion, or lower the tolerance."
    )


def _compliance(model: Model, domain: GroupedMesh) -> float:
    """Return ∫ L⁻¹1, which shows locking even where the problem's own data hardly does."""
    with unwarned():
        equation = replace(model, solver=SolverSettings(tolerance=1e-3)).equation_on(domain)
    discretization = equation.discretization
    if discretization.singularity:
        return 0.0
    load = discretization.integrals[discretization.free]
    return dot(domain.comm, load, equation.inverse.solve(load, False))
