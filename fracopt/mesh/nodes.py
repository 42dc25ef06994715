"""A Lagrange space. Nodal vectors are arrays over a rank's own nodes."""

from functools import cached_property

import dolfinx
import numpy as np
from dolfinx.fem import Function
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.mesh.cells import Cells


class Nodes:
    """Moves values between a rank's own nodes, its ghost nodes and its cells.

    Attributes:
        of_cells: The local nodes, own or ghost, of each own cell. Its corners come first.
    """

    def __init__(self, cells: Cells, space: dolfinx.fem.FunctionSpace | None = None) -> None:
        """The `space`, if there is one already, must have the element of the cells."""
        self.cells, self.comm = cells, cells.comm
        self.space = space or dolfinx.fem.functionspace(cells.mesh, ("Lagrange", cells.degree))
        self._map = self.space.dofmap.index_map
        self.count: int = self._map.size_local
        self.global_count: int = self._map.size_global
        self.with_ghosts_count: int = self.count + self._map.num_ghosts
        self.of_cells: Indices = self.space.dofmap.list[: len(cells.owned)]
        self._exchange = dolfinx.la.vector(self._map)

    def of_facets(self, facets: Mask) -> Indices:
        """Return the local nodes of the flagged facets of own cells, a row for each."""
        cell, facet = np.nonzero(facets)
        return self.of_cells[cell[:, None], self.cells.element.facets[facet]]

    def with_ghosts(self, values: Floats) -> Floats:
        self._exchange.array[: self.count] = values
        self._exchange.scatter_forward()
        return self._exchange.array.copy()

    def on_cells(self, values: Floats) -> Floats:
        return self.with_ghosts(values)[self.of_cells]

    def accumulate(self, local: Floats) -> Floats:
        """Add what the ranks hold for ghost nodes to the owners' values."""
        self._exchange.array[:] = local
        self._exchange.scatter_reverse(dolfinx.la.InsertMode.add)
        return self._exchange.array[: self.count].copy()

    def sum_at(self, nodes: Indices, values: Floats | float = 1.0) -> Floats:
        """Add up values given for local nodes, which may repeat."""
        weights = np.broadcast_to(values, nodes.shape).ravel()
        return self.accumulate(np.bincount(nodes.ravel(), weights, self.with_ghosts_count))

    def mean_at(self, nodes: Indices, values: Floats) -> Floats:
        """Average values given for local nodes. A node with none gets 0."""
        return self.sum_at(nodes, values) / np.maximum(self.sum_at(nodes), 1)

    def least_at(self, nodes: Indices, values: Floats) -> Floats:
        """Return the least of the values given for each local node."""
        sizes, ghosts = (self.count, self.global_count), self._map.ghosts.astype(PETSc.IntType)
        vector = PETSc.Vec().createGhost(ghosts, sizes, comm=self.comm)
        with vector.localForm() as local:
            local.set(-np.inf)
            np.maximum.at(local.array, nodes.ravel(), -values.ravel())
        vector.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        least = -vector.array
        vector.destroy()
        return least

    def interpolation_from(self, lower: Nodes) -> PETSc.Mat:
        """Return the matrix that takes a function of a lower degree on these cells to this one."""
        table, cells = lower.cells.basis(self.cells.element.points), self.space.dofmap.list
        places = np.empty(self.with_ghosts_count, np.int64)
        places[cells] = np.arange(cells.size).reshape(cells.shape)
        cell, node = np.divmod(places[: self.count], len(table))
        rows, corners = np.nonzero(table[node])
        local = lower.space.dofmap.list[cell[rows], corners]
        entries = (
            table[node[rows], corners],
            (rows, lower.space.dofmap.index_map.local_to_global(local)),
        )
        own = sparse.csr_array(entries, (self.count, lower.global_count))
        csr = own.indptr.astype(PETSc.IntType), own.indices.astype(PETSc.IntType), own.data
        sizes = (self.count, self.global_count), (lower.count, lower.global_count)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.comm)

    def restrict(self, values: Floats, cells: Indices) -> Floats:
        """Return the argument of `function` for these nodal values on `cells`, and 0 elsewhere."""
        if self.comm.allreduce(len(cells)) == self.cells.global_count:
            return values
        restricted = np.zeros(self.of_cells.shape)
        restricted[cells] = self.on_cells(values)[cells]
        return restricted

    def function(self, values: Floats, name: str) -> Function:
        """Given a row of values for each own cell, the Function is discontinuous."""
        if np.ndim(values) == 2:
            function = Function(self._discontinuous_space, name=name)
            function.x.array[function.function_space.dofmap.list[self.cells.owned]] = values
            function.x.scatter_forward()
            return function
        function = Function(self.space, name=name)
        function.x.array[:] = self.with_ghosts(values)
        return function

    def functions(
        self, nodal: dict[str, Floats], by_cell: dict[str, Floats]
    ) -> dict[str, Function]:
        at_nodes = {name: self.function(values, name) for name, values in nodal.items()}
        return at_nodes | {name: self.cell_function(each, name) for name, each in by_cell.items()}

    def cell_function(self, values: Floats, name: str) -> Function:
        function = Function(self.cell_space, name=name)
        function.x.array[self.cell_space.dofmap.list[self.cells.owned, 0]] = values
        function.x.scatter_forward()
        return function

    @cached_property
    def _discontinuous_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.cells.mesh, ("DG", self.cells.degree))

    @cached_property
    def cell_space(self) -> dolfinx.fem.FunctionSpace:
        return dolfinx.fem.functionspace(self.cells.mesh, ("DG", 0))
