"""Refuses, before any work, a mesh that cannot fit in memory."""

from fracopt.base.errors import InputError
from fracopt.base.machine.exhaustion import remedy
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import Comm
from fracopt.mesh.polynomials import lagrange

# The peak of a state solve, rounded down: measured for triangles and tetrahedra, and scaled by the
# nodes a cell for the others. A control problem takes more.
_BYTES_PER_CELL = {
    "interval": 800,
    "triangle": 850,
    "quadrilateral": 1700,
    "tetrahedron": 480,
    "hexahedron": 2500,
}


def cells_that_fit(comm: Comm, cell_type: str) -> float:
    """Count those of degree 1."""
    return free_bytes(comm) / _BYTES_PER_CELL[cell_type]


def cost_of_degree(cell_type: str, degree: int) -> float:
    """Return how many times the entries of degree 1 a cell's matrix has."""
    return (lagrange(cell_type, degree).size / lagrange(cell_type, 1).size) ** 2


def require_memory(comm: Comm, name: str, cell_type: str, cells: float, degree: int = 1) -> None:
    needed = cells * _BYTES_PER_CELL[cell_type] * cost_of_degree(cell_type, degree)
    free = free_bytes(comm)
    if needed > free:
        raise InputError(
            f"{name} gives about {cells:.3g} cells, which need about {needed / 2**30:.3g} GiB of "
            f"memory, and {free / 2**30:.3g} GiB are free. {remedy()}"
        )
