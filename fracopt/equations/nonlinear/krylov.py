"""Flexible GMRES for pairs, in the L² norm of the residual."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot
from fracopt.linalg.pencil import Pencil

# For each rank's share of the basis, and its fewest and most vectors.
_BASIS_BYTES, _BASIS = 2**29, (30, 300)
# It gives up after so many iterations that have not gained a tenth.
_PATIENCE = 50
_BREAKDOWN = 1e-13


@dataclass(frozen=True)
class Step:
    """An approximate solution of a linear system.

    Attributes:
        left: The share of the residual that it leaves.
        noise: The error that inexact applications leave in the pair's state.
        is_definite: Whether the system was positive definite in all directions that were tried.
    """

    pair: Floats
    left: float
    noise: float
    is_definite: bool
    iterations: int


def residual_norm(pencil: Pencil, load: Floats) -> float:
    with np.errstate(all="ignore"):
        return dot(pencil.comm, load, load / pencil.lumped) ** 0.5


def gmres(
    pencil: Pencil,
    times: Callable[[Floats], Floats],
    precondition: Callable[[Floats], Floats],
    error: float,
    load: Floats,
    forcing: float,
) -> Step:
    """One cycle, until `forcing` is left. `precondition` returns pairs, with a relative `error`."""
    comm, size = pencil.comm, residual_norm(pencil, load)
    most = int(np.clip(_BASIS_BYTES * comm.size / (24 * pencil.size), *_BASIS))
    most = min(most, 2 * pencil.size + 2)
    pairs, images = np.empty((most, 2, len(load))), np.empty((most, len(load)))
    triangle, shares, norms = np.zeros((most, most)), np.zeros(most), np.zeros(most)
    energies = np.zeros((2, most, most))
    rest = direction = load / size
    count, left, best = 0, 1.0, (0, 1.0)
    while count < most and left > forcing and count - best[0] < _PATIENCE:
        pairs[count] = precondition(direction)
        image = times(pairs[count])
        products = pairs[: count + 1, 0] @ np.array([direction, image - direction]).T
        energies[:, : count + 1, count] = comm.allreduce(products).T
        before = max(residual_norm(pencil, image), 1.0)
        for _ in range(2 * (count > 0)):
            overlaps = comm.allreduce(images[:count] @ (image / pencil.lumped))
            image -= overlaps @ images[:count]
            triangle[:count, count] += overlaps
        if not (length := residual_norm(pencil, image)) > _BREAKDOWN * before:
            break
        triangle[count, count], images[count] = length, image / length
        norms[count] = pencil.norm(pairs[count, 0])
        shares[count] = dot(comm, images[count], rest / pencil.lumped)
        rest = rest - shares[count] * images[count]
        earlier, left = left, residual_norm(pencil, rest)
        # A residual that has hardly changed would give the same direction again.
        direction = rest / left if 0 < left < 0.99 * earlier else images[count]
        count += 1
        best = (count, left) if left < 0.9 * best[1] else best
    if not count:
        return Step(np.zeros((2, len(load))), 1.0, 0.0, False, 0)
    # Ranks on different processors must not round their way to different steps.
    weights, is_definite = comm.bcast(
        (
            size * solve_triangular(triangle[:count, :count], shares[:count]),
            _is_definite(energies[:, :count, :count], error),
        )
    )
    noise = error * float(np.linalg.norm(weights * norms[:count]))
    return Step(np.tensordot(weights, pairs[:count], 1), left, noise, is_definite, count)


def _is_definite(energies: Floats, error: float) -> bool:
    """The upper triangles hold the preconditioner's energy, and what the system has beyond it.

    Only the first has the `error`, so directions whose energy is lost in that are left out.
    """
    energy, excess = energies
    if len(energy) == 1:
        return bool(energy + excess > 0)
    scaling = np.abs(energy.diagonal()) ** -0.5
    values, vectors = np.linalg.eigh(energy * np.outer(scaling, scaling), "U")
    kept = values > max(30 * error, 1e-6)
    basis = scaling[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return bool(np.linalg.eigvalsh(basis.T @ (excess + np.triu(excess, 1).T) @ basis)[0] > -1)
