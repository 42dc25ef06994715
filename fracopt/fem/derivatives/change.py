"""A small change of the assembled equation, and what a functional of its state makes of one."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices
from fracopt.mesh.cells import chunks
from fracopt.mesh.nodes import Nodes

# So many numbers of a block of vectors are gathered on cells at once.
_GATHERED = 2**19


class CellMatrices(NamedTuple):
    """A matrix for each of some cells. Those of a diffusion annihilate constants."""

    cells: Indices
    matrices: Floats
    of_gradients: bool = False


@dataclass(eq=False)
class Change:
    """Vectors are over a rank's own nodes.

    Attributes:
        load: Of the source, less that of the nonlinear term at a fixed state.
        wall_load, values: Of the walls' load, and of the Dirichlet values.
        stiffness: Of A.
        order: Of s in the power.
    """

    nodes: Nodes
    load: Floats | None = None
    wall_load: Floats | None = None
    values: Floats | None = None
    stiffness: list[CellMatrices] = field(default_factory=list)
    order: float = 0.0

    def add(self, name: str, vector: Floats) -> None:
        setattr(self, name, vector if (old := getattr(self, name)) is None else old + vector)

    def times(self, rows: Floats) -> Floats:
        """Return δA times each of some vectors."""
        products = self.own_cells_times(as_columns(self.nodes, slice(None), [rows]))
        return np.array([self.nodes.accumulate(each) for each in products.T]).reshape(rows.shape)

    def own_cells_times(self, columns: Floats) -> Floats:
        """Return what this rank's cells add to that, for columns over the local nodes."""
        nodes, products, width = self.nodes, np.zeros_like(columns), columns.shape[1]
        for cells, matrices, of_gradients in self.stiffness:
            for part in parts_of(np.arange(len(cells)), matrices.shape[1] * width):
                local = nodes.of_cells[cells[part]]
                moments = matrices[part] @ on_cells(columns, local, of_gradients)
                touched, places = np.unique(local.ravel(), return_inverse=True)
                entries = np.ones(local.size), places, np.arange(local.size + 1)
                adding = sparse.csc_array(entries, (len(touched), local.size))
                products[touched] += adding @ moments.reshape(local.size, width)
        return products


class Sensitivity(Protocol):
    """The derivatives of a functional in the parts of a `Change`. Each is found when asked for."""

    @property
    def load(self) -> Floats: ...

    @property
    def wall_load(self) -> Floats: ...

    @property
    def values(self) -> Floats: ...

    @property
    def pairs(self) -> tuple[Floats, Floats]:
        """Columns X and Y over the local nodes, so that the functional changes by Σ Y δA X."""


def as_columns(nodes: Nodes, at: Indices | slice, blocks: list[Floats], spare: int = 0) -> Floats:
    """Return rows of values `at` some own nodes side by side, with ghosts and `spare` columns."""
    columns, first = np.zeros((nodes.with_ghosts_count, sum(map(len, blocks)) + spare)), 0
    for rows in blocks:
        columns[: nodes.count][at, first : first + len(rows)] = rows.T
        first += len(rows)
    for column in columns.T[: first * (nodes.comm.size > 1)]:
        column[:] = nodes.with_ghosts(column[: nodes.count])
    return columns


def on_cells(columns: Floats, local: Indices, less_first: bool = False) -> Floats:
    """Return (cells, nodes, columns). Without the first node's value, no offset costs digits."""
    values = columns.take(local, axis=0)
    if less_first:
        values -= values[:, :1].copy()
    return values


def parts_of(cells: Indices, numbers_a_cell: int) -> list[Indices]:
    return list(chunks(cells, max(_GATHERED // max(numbers_a_cell, 1), 1)))
