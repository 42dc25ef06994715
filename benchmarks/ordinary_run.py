"""The yardstick for a whole run: −Δu = 1 in plain DOLFINx, from the mesh to an XDMF file.

python ordinary_run.py CELLS_A_SIDE PRECONDITIONER FILE
"""

import sys

from mpi4py import MPI

import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

side, preconditioner, path = int(sys.argv[1]), sys.argv[2], sys.argv[3]
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, side, side)
space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
mesh.topology.create_connectivity(1, 2)
outer = dolfinx.mesh.exterior_facet_indices(mesh.topology)
walls = [dolfinx.fem.dirichletbc(0.0, dolfinx.fem.locate_dofs_topological(space, 1, outer), space)]

test = ufl.TestFunction(space)
energy = ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(test)) * ufl.dx
matrix = dolfinx.fem.petsc.assemble_matrix(dolfinx.fem.form(energy), bcs=walls)
matrix.assemble()
load = dolfinx.fem.petsc.assemble_vector(dolfinx.fem.form(test * ufl.dx))
load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
dolfinx.fem.petsc.set_bc(load, walls)

ksp = PETSc.KSP().create(mesh.comm)
ksp.setOperators(matrix)
ksp.setType("cg")
ksp.getPC().setType(preconditioner)
ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
ksp.setTolerances(rtol=1e-8)
ksp.setErrorIfNotConverged(True)
state = dolfinx.fem.Function(space)
ksp.solve(load, state.x.petsc_vec)
state.x.scatter_forward()
with dolfinx.io.XDMFFile(mesh.comm, path, "w") as file:
    file.write_mesh(mesh)
    file.write_function(state)
