"""Optimal control of the spectral fractional Laplacian.

The names in `__all__` are the public interface. The subpackages are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fracopt.base.errors import ConvergenceError, FracoptError, FracoptWarning, InputError
from fracopt.base.machine.stack import require_stack

if TYPE_CHECKING:
    from fracopt.api.data import read_field, read_sensors
    from fracopt.api.linearization import Linearization
    from fracopt.api.matrix_power import MatrixPower
    from fracopt.api.operator import FractionalLaplacian
    from fracopt.api.outline import mesh_outline
    from fracopt.api.problem import ControlProblem
    from fracopt.case.fit import fit_case
    from fracopt.case.solve import solve_case
    from fracopt.case.study import study
    from fracopt.control.result import ControlResult
    from fracopt.equations.prior import Prior
    from fracopt.equations.timing import Time
    from fracopt.fem.fields.noise import WhiteNoise
    from fracopt.fem.sensors import Sensors
    from fracopt.fem.walls.conditions import Dirichlet, Neumann, Robin
    from fracopt.mesh.domain import Domain
    from fracopt.output.result_folder import load_result, save_result
    from fracopt.readers.meshes.read import read_mesh

__version__ = "0.1.0"

__all__ = [
    "ControlProblem",
    "ControlResult",
    "ConvergenceError",
    "Dirichlet",
    "Domain",
    "FracoptError",
    "FracoptWarning",
    "FractionalLaplacian",
    "InputError",
    "Linearization",
    "MatrixPower",
    "Neumann",
    "Prior",
    "Robin",
    "Sensors",
    "Time",
    "WhiteNoise",
    "fit_case",
    "load_result",
    "mesh_outline",
    "read_field",
    "read_mesh",
    "read_sensors",
    "save_result",
    "solve_case",
    "study",
]

# Loaded on first use, so that the command line can start, and explain itself, without DOLFINx.
_MODULE_OF = {
    "ControlProblem": "api.problem",
    "ControlResult": "control.result",
    "Dirichlet": "fem.walls.conditions",
    "Domain": "mesh.domain",
    "FractionalLaplacian": "api.operator",
    "Linearization": "api.linearization",
    "MatrixPower": "api.matrix_power",
    "Neumann": "fem.walls.conditions",
    "Prior": "equations.prior",
    "Robin": "fem.walls.conditions",
    "Sensors": "fem.sensors",
    "Time": "equations.timing",
    "WhiteNoise": "fem.fields.noise",
    "fit_case": "case.fit",
    "load_result": "output.result_folder",
    "mesh_outline": "api.outline",
    "read_field": "api.data",
    "read_mesh": "readers.meshes.read",
    "read_sensors": "api.data",
    "save_result": "output.result_folder",
    "solve_case": "case.solve",
    "study": "case.study",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'fracopt' has no attribute {name!r}")
    require_stack()
    return getattr(import_module(f"fracopt.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
