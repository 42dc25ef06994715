"""How far the mesh and the time steps move the fitted values, from one finer solve."""

from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.errors import ConvergenceError
from fracopt.base.parallel import unwarned
from fracopt.control.start import Start, unwatched
from fracopt.drivers.accuracy.portable import portable
from fracopt.drivers.accuracy.reference_mesh import ReferenceMesh, cells_with_room_for_reference
from fracopt.drivers.fitting.differences import Linearization
from fracopt.drivers.fitting.search import Moves, Squares
from fracopt.drivers.model import Model
from fracopt.equations.settings import SolverSettings
from fracopt.linalg.petsc.options import Options
from fracopt.mesh.grouped import GroupedMesh

# The share of the error that halving removes: 3/4 at second order, 1/2 at first.
SATURATION = 0.67
_LOOSEST_TOLERANCE = 1e-6


@dataclass(frozen=True)
class MeshError:
    """What the continuous problem would change.

    Attributes:
        shifts: The magnitude of each fitted value's change.
        squares: The least sum of squares that it would reach.
    """

    shifts: Floats
    squares: float


def mesh_error(
    model: Model, domain: GroupedMesh, linear: Linearization, squares: Squares, ends: Floats
) -> MeshError | None:
    """`model` has the fitted values. Return None if the finer problem cannot be solved."""
    try:
        with unwarned():
            finer = finer_readings(model, domain)
    except Exception:  # also from the user's functions: the fit is worth more than its estimate
        return None
    return extrapolate_error(finer, linear, squares, ends)


def extrapolate_error(
    finer: Floats, linear: Linearization, squares: Squares, ends: Floats
) -> MeshError:
    """`finer` are the readings with halved cells or steps."""
    own, moves = linear.point.readings, Moves(linear, ends)
    continuous = own + (finer - own) / SATURATION
    step, change = squares.step(linear, continuous, moves.room)
    rest = squares.step(linear, own, moves.room)[0]
    return MeshError(np.abs(moves.after(step) - moves.after(rest)), squares.at(continuous + change))


def finer_readings(model: Model, domain: GroupedMesh) -> Floats:
    """Return the readings on the error estimate's finer mesh and steps."""
    model, fine = on_finer_mesh(model, domain)
    tolerance = min(model.solver.tolerance, _LOOSEST_TOLERANCE)
    model = replace(model, solver=replace(model.solver, tolerance=tolerance))
    solution = model.with_reference_steps().on(fine, harmonic=True).solve(Start(), unwatched)
    readings = solution.converged_result().sensors
    assert readings is not None
    return np.array(readings["model"])


def on_finer_mesh(model: Model, domain: GroupedMesh) -> tuple[Model, GroupedMesh]:
    """Return the model with the default solvers, and the error estimate's mesh."""
    # Half the memory is left spare, since running out of it would end the process.
    if domain.cells.global_count > cells_with_room_for_reference(model, domain) / 2:
        raise ConvergenceError("The finer mesh of the error estimate would not fit in memory.")
    model, domain = portable(replace(model, probes=None), domain)
    solver = SolverSettings(mass=model.solver.mass, tolerance=model.solver.tolerance)
    options = Options(f"{model.options.prefix}estimate_")
    return replace(model, solver=solver, options=options), ReferenceMesh(model, domain).fine
