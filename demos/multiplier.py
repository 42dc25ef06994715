"""A multiplier's saddle-point system.

Preconditions a Lagrange multiplier on the boundary with a fractional norm, for MINRES.

The equation $−Δu + u = f$ gets its wall values $u = g$ through a multiplier $p$. With $A$ for the
equation, and $B$ for the integrals over the wall, the system is

    A u + Bᵀ p = f,     B u = g.

The multiplier is a flux, whose natural norm is that of $H^(−1/2)$ on the wall. `MatrixPower` gives
the inverse of that norm's matrix, from the wall's own stiffness and mass and $s = −1/2$. In PETSc's
field split it stands for the Schur complement, beside factors of $A$, and keeps the iterations from
growing with the mesh.

The picture shows the iterations to a residual of 1e-10, on a square and on a cube. With $s = 0$ the
same code uses the wall's mass matrix, and the iterations grow.

    mpirun -n 2 python demos/multiplier.py

[Your own matrices](docs/matrix-power.md) says what else `MatrixPower` takes.
"""

import numpy as np
import ufl
from common import COMM, options, say
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from matplotlib.figure import Figure
from petsc4py import PETSc

import fracopt


def matrices(space: fem.FunctionSpace) -> list[PETSc.Mat]:
    """Return those of −Δ + 1, and of 1."""
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx, u * v * ufl.dx
    both = [assemble_matrix(fem.form(form)) for form in forms]
    for matrix in both:
        matrix.assemble()
    return both


def points_of(space: fem.FunctionSpace) -> np.ndarray:
    """Return the mesh's point for each local node of a P1 space."""
    geometry, points = space.mesh.geometry, np.empty(len(space.tabulate_dof_coordinates()), int)
    points[space.dofmap.list] = geometry.dofmaps[0]
    return points


def trace(bulk: fem.FunctionSpace, wall: fem.FunctionSpace, parent_points: np.ndarray) -> PETSc.Mat:
    """Return the matrix that picks a function's values on the wall."""
    rows, columns = wall.dofmap.index_map, bulk.dofmap.index_map
    nodes = np.argsort(points_of(bulk))[parent_points[points_of(wall)[: rows.size_local]]]
    picked = columns.local_to_global(nodes.astype(np.int32)).astype(PETSc.IntType)
    csr = np.arange(len(picked) + 1, dtype=PETSc.IntType), picked, np.ones(len(picked))
    sizes = [(each.size_local, each.size_global) for each in (rows, columns)]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=COMM)


def solve(domain: mesh.Mesh) -> tuple[list[int], float]:
    """Return the iterations for each norm, and the largest error at a node."""
    facet = domain.topology.dim - 1
    domain.topology.create_connectivity(facet, facet + 1)
    facets = mesh.exterior_facet_indices(domain.topology)
    surface, _, _, parent_points = mesh.create_submesh(domain, facet, facets)
    bulk, wall = (fem.functionspace(each, ("Lagrange", 1)) for each in (domain, surface))
    (equation, _), (wall_stiffness, wall_mass) = matrices(bulk), matrices(wall)
    coupling = wall_mass.matMult(trace(bulk, wall, parent_points))
    blocks = [[equation, coupling.transpose(PETSc.Mat())], [coupling, None]]
    system = PETSc.Mat().createNest(blocks, comm=COMM)
    fields = system.getNestISs()[0]

    exact = fem.Function(bulk)
    exact.interpolate(lambda x: np.sin(3 * x[0] + 2 * x[1]))
    source = assemble_vector(fem.form(14 * exact * ufl.TestFunction(bulk) * ufl.dx))
    source.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    wall_values = coupling.createVecLeft()
    coupling.mult(exact.x.petsc_vec, wall_values)
    load = PETSc.Vec().createWithArray(np.r_[source.array, wall_values.array], comm=COMM)

    ksp, solution, counts = PETSc.KSP().create(COMM), load.duplicate(), []
    ksp.setOperators(system)
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-10)
    ksp.setErrorIfNotConverged(True)
    split = ksp.getPC()
    split.setType("fieldsplit")
    split.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
    split.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, wall_mass)
    split.setFieldSplitIS(("u", fields[0]), ("p", fields[1]))
    ksp.setUp()
    for each in split.getFieldSplitSubKSP():
        each.setType("preonly")
    inside, on_wall = (each.getPC() for each in split.getFieldSplitSubKSP())
    inside.setType("cholesky")
    inside.setFactorSolverType("mumps")

    power = fracopt.MatrixPower(wall_stiffness, wall_mass, s=-0.5)
    on_wall.setType("python")
    on_wall.setPythonContext(power)

    for power.s in (-0.5, 0):
        ksp.solve(load, solution)
        counts.append(ksp.getIterationNumber())
    values = exact.x.petsc_vec.array
    error = np.abs(solution.array[: len(values)] - values).max(initial=0)
    ksp.destroy()
    return counts, max(COMM.allgather(error))


arguments = options(__file__, __doc__, levels=5, solvers=False)
shapes = [
    (
        "Square",
        mesh.create_unit_square,
        2,
        [16 * 2**level for level in range(arguments.levels + 1)],
    ),
    ("Cube", mesh.create_unit_cube, 3, [4, 8, 12, 16, 24, 32][: arguments.levels + 1]),
]
figure = Figure(figsize=(9, 3.4), layout="constrained")
panels = figure.subplots(1, 2, sharey=True)
for axes, (name, create, dimension, sides) in zip(panels, shapes, strict=True):
    say(f"{name}\n{'cells a side':>14} {'H^(−1/2)':>9} {'mass':>6} {'error':>9}")
    rows = []
    for n in sides:
        counts, error = solve(create(COMM, *[n] * dimension))
        say(f"{n:>14} {counts[0]:>9} {counts[1]:>6} {error:>9.1e}")
        rows.append(counts)
    axes.semilogx(sides, rows, "o-", label=["$H^{-1/2}$", "mass matrix"])
    axes.set_xticks(sides, sides)
    axes.minorticks_off()
    axes.set(title=name, xlabel="Cells a side", ylabel="MINRES iterations" * (dimension == 2))

if COMM.rank == 0:
    axes.set_ylim(0)
    axes.legend()
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "multiplier.png")
say(f"The picture is {arguments.output / 'multiplier.png'}.")
