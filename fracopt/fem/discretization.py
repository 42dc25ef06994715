"""The matrices and load vectors of −div(K grad) + c with its boundary conditions."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, dot, total
from fracopt.base.parts import Parts
from fracopt.fem.diffusion import Diffusion
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.floating import NullSpace, floating_parts, ramp_quotients
from fracopt.fem.jit import compile_form
from fracopt.fem.lumping import lumped_mass
from fracopt.fem.quadrature.feature_rule import create_cell_rule
from fracopt.fem.quadrature.integrals import Integrator
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.fem.walls.boundary import Boundary
from fracopt.fem.walls.conditions import Condition
from fracopt.fem.walls.lifting import LiftingSplit
from fracopt.linalg.pencil import HighOrder, LinearLevel, NearNull, Pencil
from fracopt.linalg.petsc.matrices import Workspace, declare_definite, mass_solver, without_zeros
from fracopt.mesh.grouped import GroupedMesh

_NOT_SINGULAR = (
    "mean fixes the free constant of a singular problem, and this one has none: every part of the "
    "mesh has a Dirichlet or Robin boundary, or a reaction. Walls without a condition are held at "
    "0. Take mean out, or insulate them."
)
# From this ratio of a cell's length to its height on, Gauss-Seidel smooths a higher degree poorly.
_THIN = 30


class Discretization:
    """Assembles the operator. Vectors are over all own nodes; the pencil is over the free ones.

    Attributes:
        mass: The consistent mass matrix, which gives true L² integrals.
        integrals: The load of 1.
        lumped, lumping_ratio: A diagonal that bounds the mass matrix, and by what factor at most.
        absorption, reaction: The reaction coefficient, and its load.
        boundary_values: The Dirichlet values, with a start for their lifting at the free nodes.
        boundary_load: The load of what that start lacks, if it is not the lifting already.
        wall_load: That of the fluxes and the Robin values alone.
        laplacian: Whether this is the Dirichlet Laplacian, with no coefficients.
        singularity: Why the operator has no inverse, if it has none. It must then be `transient`,
            or `nonlinear`. A `mean` fixes the constants of the `null_space`, and leaves none.
        moving_boundary: The conditions, if their data change in time.
        split_lifting: Then, what gives that start and that load for the data of a time.
        depends_on_s: Whether a formula among the coefficients mentions s.
    """

    def __init__(
        self,
        domain: GroupedMesh,
        s: float,
        diffusion: Any,
        reaction: FieldLike,
        conditions: Sequence[Condition],
        lumped: bool,
        transient: bool = False,
        shift: float = 0.0,
        mean: float | None = None,
        nonlinear: bool = False,
    ) -> None:
        """The `shift` is a reaction that is assembled as the mass matrix is, lumped or not."""
        self.domain, self.cells, self.comm = domain, domain.cells, domain.comm
        self.cells.refuse_degenerate()
        self.nodes = domain.nodes
        self.integrator = Integrator(self.nodes)
        self.boundary = boundary = Boundary(domain, conditions, s, transient)
        self.free = np.flatnonzero(~boundary.fixed)
        if total(self.comm, len(self.free)) == 0:
            raise InputError(
                "The mesh has no free node: every node is on the Dirichlet boundary. Refine it."
            )
        self.diffusion = conductivity = Diffusion(domain, diffusion, "diffusion", s)
        self.absorption = absorption = Field(domain, reaction, "reaction", s, non_negative=True)
        absorption.require_finite(self.cells.owned)
        reactions = self._reaction_matrices(absorption)
        lower_order = boundary.robin + reactions + self._shift_matrices(shift, lumped)
        fields = [absorption, *conductivity.fields, *boundary.fields]
        self.depends_on_s = any(field.uses_s for field in fields)
        self.laplacian = boundary.all_dirichlet and conductivity.constant == 1 and not lower_order
        self.reaction, row_sums = self._row_sums(reactions), self._row_sums(lower_order)
        floating = Parts(self.comm, np.zeros(self.nodes.count, np.int32), 0)
        if not boundary.all_dirichlet or domain.mesh.geometry.dim > self.cells.dimension:
            floating = floating_parts(self.nodes, boundary.fixed)

        self.mass = self.mass_matrix()
        self._workspace = Workspace(self.mass)
        self.integrals = self.times(self.mass, np.ones(self.nodes.count))
        self.lumped, self.lumping_ratio = lumped_mass(self.nodes, self.integrals)
        self.null_space = null = NullSpace(self.nodes, floating, row_sums, self.integrals)
        self.singularity = null.singularity() if mean is None else None
        if self.singularity and not (transient or nonlinear):
            raise InputError(self.singularity)
        if mean is not None and not null.count:
            raise InputError(_NOT_SINGULAR)

        stiffness = self._stiffness_matrix(conductivity, lower_order)
        stiffness_times = partial(self._workspace.multiply, stiffness)
        fixed, anchored = boundary.fixed, floating.labels == floating.count
        split = LiftingSplit(
            self.comm, fixed, anchored, null.constants == 0, stiffness_times, row_sums
        )
        self.wall_load = boundary.load
        self.boundary_values, self.boundary_load = split(boundary.values, boundary.load)
        if mean:
            self.boundary_values = self.boundary_values + mean * null.constants
        row_sums = row_sums - stiffness_times(fixed.astype(float))
        quotients = np.zeros(0)
        if floating.count:
            quotients = ramp_quotients(self.nodes, floating, self.integrals, stiffness_times)
        free_stiffness = self.on_free_nodes(stiffness)
        self.moving_boundary = boundary if any(field.uses_t for field in boundary.fields) else None
        if self.moving_boundary:
            self.split_lifting = split
        else:
            stiffness.destroy()
        self.pencil = Pencil(
            self.comm,
            without_zeros(free_stiffness),
            self.lumped[self.free],
            None if lumped else declare_definite(self.on_free_nodes(self.mass)),
            1.0 if lumped else self.lumping_ratio,
            self.cells.dimension,
            NearNull(row_sums[self.free], floating.at(self.free), quotients),
            self._high_order(),
            self._may_be_anisotropic(),
        )
        free_stiffness.destroy()

    def times(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        return self._workspace.multiply(matrix, values)

    def weighted(self, values: Floats) -> Floats:
        """Return W times a nodal function, Dirichlet nodes included."""
        is_lumped = self.pencil.consistent is None
        return self.lumped * values if is_lumped else self.times(self.mass, values)

    def projected(self, load: Floats) -> Floats:
        """Return a nodal function for a load: by lumping, or where that fails by projection."""
        if self.cells.degree == 1:
            return load / self.lumped
        solver = mass_solver(self.comm, self.mass)
        with self._workspace.lend(load, values := np.zeros_like(load)) as vectors:
            solver.solve(*vectors)
        solver.destroy()
        return values

    def norm(self, values: Floats) -> float:
        """Return the L² norm of a nodal function."""
        return max(dot(self.comm, values, self.times(self.mass, values)), 0) ** 0.5

    def extend(self, free_values: Floats | float) -> Floats:
        values = np.zeros(self.nodes.count)
        values[self.free] = free_values
        return values

    def on_free_nodes(self, matrix: PETSc.Mat) -> PETSc.Mat:
        rows = (self.free + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        selection = PETSc.IS().createGeneral(rows, self.comm)
        part = matrix.createSubMatrix(selection, selection)
        selection.destroy()
        return part

    def sum_over_ranks(self, local: sparse.csr_array) -> PETSc.Mat:
        """Add up the ranks' matrices on their local nodes. The mass matrix gives the pattern."""
        matrix = self.mass.duplicate()
        starts, columns = (each.astype(PETSc.IntType) for each in (local.indptr, local.indices))
        rows = np.arange(local.shape[0], dtype=PETSc.IntType)
        if len(rows):
            matrix.setValuesLocalIJV(starts, columns, local.data, addv=True, rowmap=rows)
        matrix.assemble()
        return matrix

    def load(self, field: Field) -> Floats:
        """Return ∫ field·φᵢ for each node."""
        if field.constant is not None:
            return field.constant * self.integrals
        return self.nodes.sum_at(self.nodes.of_cells, self.integrator(field).moments)

    def mass_matrix(self, inside: Mask | None = None) -> PETSc.Mat:
        """Return the consistent mass matrix of all cells, or of those `inside`."""
        u, v = ufl.TrialFunction(self.nodes.space), ufl.TestFunction(self.nodes.space)
        weight = 1 if inside is None else self.nodes.cell_function(inside, "inside")
        return self._assemble(weight * u * v, self.cells.product_degree)

    def cell_energies(self, left: Floats, right: Floats) -> Floats:
        """Return ∫ K∇left·∇right over each own cell, for two nodal functions."""
        diffusion, nodes = self.diffusion, self.nodes
        u, v = (ufl.grad(nodes.function(values, "")) for values in (left, right))
        flux = u if diffusion.function is None else diffusion.function * u
        test = ufl.TestFunction(nodes.cell_space)
        form = compile_form(self.comm, ufl.inner(flux, v) * test * ufl.dx(degree=diffusion.degree))
        rows = nodes.cell_space.dofmap.list[self.cells.owned, 0]
        return (diffusion.constant or 1.0) * dolfinx.fem.assemble_vector(form).array[rows]

    def whole_stiffness(self) -> PETSc.Mat:
        """Assemble A again, with the rows and columns of the Dirichlet nodes. It has no `shift`."""
        lower_order = self.boundary.robin + self._reaction_matrices(self.absorption)
        return self._stiffness_matrix(self.diffusion, lower_order)

    def _stiffness_matrix(
        self, diffusion: Diffusion, lower_order: list[tuple[Indices, Floats]]
    ) -> PETSc.Mat:
        u, v = ufl.TrialFunction(self.nodes.space), ufl.TestFunction(self.nodes.space)
        flux = ufl.grad(u) if diffusion.function is None else diffusion.function * ufl.grad(u)
        matrix = self._assemble(ufl.inner(flux, ufl.grad(v)), diffusion.degree)
        matrix.scale(diffusion.constant or 1.0)
        for cells, matrices in diffusion.corrections + lower_order:
            nodes = self.nodes.of_cells[cells].astype(PETSc.IntType)
            if len(cells):
                matrix.setValuesLocalRCV(nodes, nodes, matrices.reshape(len(cells), -1), addv=True)
        matrix.assemble()
        return matrix

    def _assemble(self, integrand: Any, degree: int) -> PETSc.Mat:
        form = compile_form(self.comm, integrand * ufl.dx(degree=degree))
        # All matrices have the pattern of the first, which takes as long to find as to fill.
        if hasattr(self, "mass"):
            dolfinx.fem.petsc.assemble_matrix(matrix := self.mass.duplicate(), form)
        else:
            matrix = dolfinx.fem.petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix

    def mass_matrices(
        self, weight: Field, non_negative: bool = False, subdivide: bool = True
    ) -> tuple[Indices, Floats]:
        """Return the own cells, and ∫ weight·φᵢ·φⱼ over each. `subdivide` integrates features."""
        cells, basis = self.cells, self.cells.basis(self.cells.rule[0])
        products = np.einsum("qi,qj->qij", basis, basis)

        def validate_sign(values: Floats) -> None:
            if non_negative and (values < 0).any():
                raise InputError(f"reaction must be 0 or more, but reaches {values.min():g}.")

        def integrate(chunk: Indices, values: Floats) -> Floats:
            validate_sign(values)
            return np.tensordot(values * cells.weights(chunk, cells.rule), products, 1)

        def integrate_subrule(subrule: Subrule, values: Floats) -> Floats:
            validate_sign(values)
            return subrule.compute_mass_matrices(values)

        matrices = weight.map(cells.owned, cells.rule[0], integrate)
        if subdivide:
            rule = create_cell_rule([weight], cells.owned, snap=True)
            matrices[rule.cells] = rule.integrate(integrate_subrule, matrices.shape[1:])
        return cells.owned, matrices

    def _reaction_matrices(self, reaction: Field) -> list[tuple[Indices, Floats]]:
        return [] if reaction.constant == 0 else [self.mass_matrices(reaction, non_negative=True)]

    def _shift_matrices(self, shift: float, lumped: bool) -> list[tuple[Indices, Floats]]:
        found = self._reaction_matrices(Field(self.domain, shift, "reaction", np.nan))
        if lumped:
            return [
                (cells, each.sum(axis=2)[:, None] * np.eye(each.shape[1])) for cells, each in found
            ]
        return found

    def _row_sums(self, terms: list[tuple[Indices, Floats]]) -> Floats:
        sums = np.zeros(self.nodes.count)
        for cells, matrices in terms:
            sums += self.nodes.sum_at(self.nodes.of_cells[cells], matrices.sum(axis=2))
        return sums

    def _may_be_anisotropic(self) -> bool:
        """Return whether the diffusion is a matrix, or a cell's aspect ratio exceeds about 10."""
        cells, function = self.cells, self.diffusion.function
        regular = math.factorial(cells.dimension) if cells.simplices else 1
        is_matrix = function is not None and function.ufl_shape != ()
        return is_matrix or anywhere(self.comm, cells.slenderness > 10 * regular)

    def _high_order(self) -> HighOrder | None:
        if self.cells.degree == 1:
            return None
        return HighOrder(self._linear_level(), anywhere(self.comm, self.cells.slenderness > _THIN))

    def _linear_level(self) -> LinearLevel:
        """A free node's function of degree 1 is 0 at the Dirichlet nodes."""
        nodes, vertices, cells = self.nodes, self.domain.vertices, self.cells
        is_free = nodes.on_cells(self.extend(1.0))[:, : len(cells.corners)]
        kept = np.flatnonzero(vertices.mean_at(vertices.of_cells, is_free))
        whole = nodes.interpolation_from(vertices)
        rows = (self.free + whole.getOwnershipRange()[0]).astype(PETSc.IntType)
        columns = (kept + whole.getOwnershipRangeColumn()[0]).astype(PETSc.IntType)
        selections = [PETSc.IS().createGeneral(each, self.comm) for each in (rows, columns)]
        interpolation = whole.createSubMatrix(*selections)
        for each in (whole, *selections):
            each.destroy()
        shares = cells.volumes[:, None] / len(cells.corners)
        return LinearLevel(interpolation, vertices.sum_at(vertices.of_cells, shares)[kept])
