"""Recovering a diffusion field.

Finds where a plate conducts better and worse, from sensors, with dolfinx-adjoint's optimiser.

Four heaters are switched on in turn. Each gives a state $u$ with

    (−div(K grad))^s u = f,     K = e^m,

which 100 sensors read with a noise of 0.2%. The unknown field $m$ minimises the squares of the
misfits, in sigmas, plus a multiple of the integral of its squared gradient, which keeps it smooth.
The script only states that functional. Each solve and each reading goes on the tape, and the
gradient in all nodal values of $m$ costs a few solves for each heater.

The picture shows the true $m$, which made the readings on a finer mesh, and the one that was
found. The dots are the sensors, and the crosses the heaters.

    mpirun -n 2 python demos/diffusion_recovery.py

It needs dolfinx-adjoint. [Derivatives](docs/derivatives.md) says how to install that.
"""

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)

import dolfinx_adjoint
import numpy as np
import pyadjoint
import ufl
from common import COMM, draw, options, pixels_of, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=2, solvers=False)
n, s = 8 * 2**arguments.levels, 0.75
true = "exp(exp(-40*((x - 0.35)^2 + (y - 0.6)^2)) - exp(-40*((x - 0.68)^2 + (y - 0.38)^2)))"
heaters = np.array([[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]])
sources = [f"exp(-15*((x - {x})^2 + (y - {y})^2))" for x, y in heaters]
sensors = fracopt.Sensors((np.mgrid[:10, :10].reshape(2, -1).T + 1) / 11)

truth = fracopt.FractionalLaplacian(
    mesh.create_unit_square(COMM, 2 * n, 2 * n), s, diffusion=true, degree=2
)
clean = np.array([truth.probe(truth.solve(source), sensors) for source in sources])
sigma = 0.002 * clean.max()
measured = clean + sigma * np.random.default_rng(0).standard_normal(clean.shape)

space = fem.functionspace(mesh.create_unit_square(COMM, n, n), ("Lagrange", 1))
m = dolfinx_adjoint.Function(space)
operator = fracopt.FractionalLaplacian(space, s, diffusion=ufl.exp(m), tolerance=1e-6)
readings = [operator.probe(operator.solve(source), sensors, record=True) for source in sources]
misfit = np.sum(((readings - measured) / sigma) ** 2) / measured.size
roughness = dolfinx_adjoint.assemble_scalar(ufl.dot(ufl.grad(m), ufl.grad(m)) * ufl.dx)
functional = pyadjoint.ReducedFunctional(misfit + 0.1 * roughness, pyadjoint.Control(m))
pyadjoint.pause_annotation()
found = pyadjoint.minimize(functional, "L-BFGS-B", options={"ftol": 1e-4})

functional(found)
images = {"True m": pixels_of(operator, f"log({true})"), "Recovered m": pixels_of(operator, found)}
error = np.linalg.norm(np.subtract(*images.values())) / np.linalg.norm(images["True m"])
left = misfit.block_variable.saved_output
say(f"The misfit fell from {misfit**0.5:.0f} to {left**0.5:.1f} sigmas.")
say(f"The error of m is {error:.0%}.")

if COMM.rank == 0:
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    for axes, (title, pixels) in zip(figure.subplots(1, 2), images.items(), strict=True):
        draw(axes, title, pixels, cmap="RdBu_r", vmin=-1, vmax=1)
        axes.plot(*sensors.points.T[:2], "k.", markersize=2)
        axes.plot(*heaters.T, "kx")
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "diffusion_recovery.png")
say(f"The picture is {arguments.output / 'diffusion_recovery.png'}.")
