"""Pairs of matrices from other fields than fracopt's own, and their dense powers."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from scipy import linalg, sparse

WORLD = MPI.COMM_WORLD


@dataclass
class Forms:
    stiffness: ufl.Form
    mass: ufl.Form
    space: fem.FunctionSpace
    bcs: list = field(default_factory=list)
    near_null: list | None = None

    def matrices(self):
        both = [assemble_matrix(fem.form(f), bcs=self.bcs) for f in (self.stiffness, self.mass)]
        for each in both:
            each.assemble()
        return both

    def held(self):
        """On all ranks together."""
        flags = np.zeros(self.space.dofmap.index_map.size_local * self.space.dofmap.bs, bool)
        for condition in self.bcs:
            rows = condition.dof_indices()[0]
            flags[rows[rows < len(flags)]] = True
        return joined(flags, self.space.mesh.comm)


def joined(own, comm=WORLD):
    return np.concatenate(comm.allgather(own))


def dense(matrix):
    rows = sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSizes()[0])
    return joined(rows.toarray(), matrix.comm.tompi4py())


class DensePower:
    """From the whole eigendecomposition, without the held rows."""

    def __init__(self, stiffness, mass, held=None):
        self.free = np.ones(len(mass), bool) if held is None else ~held
        kept = np.ix_(self.free, self.free)
        self.mass = mass[kept]
        self.values, self.vectors = linalg.eigh(stiffness[kept], self.mass)

    @classmethod
    def of(cls, forms):
        return cls(*map(dense, forms.matrices()), forms.held())

    def error(self, found, load, s):
        exact = self.vectors @ (self.values**-s * (load[self.free] @ self.vectors))
        assert not found[~self.free].any()
        miss = found[self.free] - exact
        return np.sqrt(miss @ self.mass @ miss / (exact @ self.mass @ exact))

    def eigenvalues_against(self, approximation, s):
        scaled = self.mass @ self.vectors * self.values ** (s / 2)
        return np.linalg.eigvalsh(scaled.T @ approximation[np.ix_(self.free, self.free)] @ scaled)


def _arguments(space):
    return ufl.TrialFunction(space), ufl.TestFunction(space)


def elasticity(n=7, comm=WORLD, clamped=True):
    square = mesh.create_unit_square(comm, n, n)
    space = fem.functionspace(square, ("Lagrange", 2, (2,)))
    u, v = _arguments(space)
    strain, virtual = ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v))
    stiffness = (2 * ufl.inner(strain, virtual) + 3 * ufl.div(u) * ufl.div(v)) * ufl.dx
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    motions = [fem.Function(space) for _ in range(3)]
    shapes = (
        lambda x: [x[0] ** 0, 0 * x[0]],
        lambda x: [0 * x[0], x[0] ** 0],
        lambda x: [-x[1], x[0]],
    )
    for motion, shape in zip(motions, shapes, strict=True):
        motion.interpolate(lambda x, shape=shape: np.array(shape(x)))
    bcs = [fem.dirichletbc(np.zeros(2), left, space)] * clamped
    return Forms(stiffness, ufl.inner(u, v) * ufl.dx, space, bcs, motions)


def interior_penalty(n=9, comm=WORLD, penalty=10.0):
    square = mesh.create_unit_square(comm, n, n)
    space = fem.functionspace(square, ("DG", 1))
    (u, v), normal = _arguments(space), ufl.FacetNormal(square)
    weight = fem.Constant(square, penalty * n)
    inside = weight * ufl.jump(u) * ufl.jump(v)
    outside = weight * u * v
    for a, b in ((u, v), (v, u)):
        inside -= ufl.dot(ufl.avg(ufl.grad(a)), ufl.jump(b, normal))
        outside -= ufl.dot(ufl.grad(a), normal) * b
    stiffness = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx + inside * ufl.dS + outside * ufl.ds
    return Forms(stiffness, u * v * ufl.dx, space)


def cube_surface(n=7, comm=WORLD):
    cube = mesh.create_unit_cube(comm, n, n, n)
    cube.topology.create_connectivity(2, 3)
    surface = mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]
    return helmholtz(surface)


def helmholtz(domain, reaction=1.0):
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = _arguments(space)
    stiffness = ufl.dot(ufl.grad(u), ufl.grad(v)) + fem.Constant(domain, reaction) * u * v
    return Forms(stiffness * ufl.dx, u * v * ufl.dx, space)


def weighted_graph(size=400, leak=1e-2):
    """A Laplacian with weights over three decades, and the degrees."""
    random = np.random.default_rng(3)
    starts = np.repeat(np.arange(size), 3)
    ends = (starts + random.integers(1, 12, len(starts))) % size
    links = sparse.coo_array((10 ** random.uniform(-1.5, 1.5, len(starts)), (starts, ends)))
    links = links + links.T
    degrees = sparse.diags_array(links.sum(axis=1))
    return (1 + leak) * degrees - links, degrees
