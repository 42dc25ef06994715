"""The points at which the nonlinear term is evaluated. Its integrals are taken as the mass's are.

So with a lumped mass its derivative is diagonal, and g = c·u is exactly a shift by c.
"""

from typing import Protocol

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.fem.discretization import Discretization
from fracopt.fem.fields.field import Field, inside_nodes
from fracopt.mesh.cells import chunks


class Points(Protocol):
    """Values at the points are flat arrays. Every call is collective."""

    weights: Floats

    def read(self, nodal: Floats) -> Floats: ...

    def load(self, values: Floats) -> Floats:
        """Return the integrals against the basis functions of the free nodes."""

    def whole_load(self, values: Floats) -> Floats:
        """Return them for all own nodes."""

    def sample(self, field: Field) -> Floats: ...

    def by_cells(self, values: Floats) -> tuple[Floats, Floats]:
        """Return the reference points of `sample`, and the values with a row for each own cell."""


def points_for(discretization: Discretization, varies_in_space: bool) -> Points:
    if discretization.pencil.consistent is not None:
        return GaussPoints(discretization)
    return (CellCorners if varies_in_space else FreeNodes)(discretization)


class FreeNodes:
    """For a term that depends on u and t alone."""

    def __init__(self, discretization: Discretization) -> None:
        self._free, self.weights = discretization.free, discretization.pencil.lumped
        self._extend = discretization.extend

    def read(self, nodal: Floats) -> Floats:
        return nodal[self._free]

    def load(self, values: Floats) -> Floats:
        return self.weights * values

    def whole_load(self, values: Floats) -> Floats:
        return self._extend(self.load(values))

    def sample(self, field: Field) -> Floats:
        raise NotImplementedError("At a node a field may jump.")

    def by_cells(self, values: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError("A node belongs to no one cell.")


class CellCorners:
    """The free nodes, once for each of their cells, so that a field may jump between those."""

    def __init__(self, discretization: Discretization) -> None:
        nodes = self._nodes = discretization.nodes
        self._free = discretization.free
        cells, basis = nodes.cells, nodes.cells.basis(nodes.cells.rule[0])
        self._is_free = nodes.on_cells(discretization.extend(1.0)) > 0
        self._local = nodes.of_cells[self._is_free]
        integrals = [cells.weights(chunk, cells.rule) @ basis for chunk in chunks(cells.owned)]
        self.weights = np.concatenate(integrals)[self._is_free]

    def read(self, nodal: Floats) -> Floats:
        return self._nodes.with_ghosts(nodal)[self._local]

    def load(self, values: Floats) -> Floats:
        return self.whole_load(values)[self._free]

    def whole_load(self, values: Floats) -> Floats:
        return self._nodes.sum_at(self._local, self.weights * values)

    def sample(self, field: Field) -> Floats:
        return field.node_values(self._nodes.cells.owned)[self._is_free]

    def by_cells(self, values: Floats) -> tuple[Floats, Floats]:
        rows = np.zeros(self._is_free.shape)
        rows[self._is_free] = values
        return inside_nodes(self._nodes.cells), rows


class GaussPoints:
    def __init__(self, discretization: Discretization) -> None:
        self._nodes, self._free, cells = (
            discretization.nodes,
            discretization.free,
            discretization.cells,
        )
        rule = cells.rule
        self._reference, self._basis = rule[0], cells.basis(rule[0])
        self.weights = np.vstack(
            [cells.weights(each, rule) for each in chunks(cells.owned)]
        ).ravel()

    def read(self, nodal: Floats) -> Floats:
        return (self._nodes.on_cells(nodal) @ self._basis.T).ravel()

    def load(self, values: Floats) -> Floats:
        return self.whole_load(values)[self._free]

    def whole_load(self, values: Floats) -> Floats:
        moments = (self.weights * values).reshape(-1, len(self._basis)) @ self._basis
        return self._nodes.sum_at(self._nodes.of_cells, moments)

    def sample(self, field: Field) -> Floats:
        return field.values(self._nodes.cells.owned, self._reference).ravel()

    def by_cells(self, values: Floats) -> tuple[Floats, Floats]:
        return self._reference, values.reshape(-1, len(self._reference))
