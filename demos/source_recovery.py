"""Recovering a source.

Finds two hidden sources from the noisy readings of 60 wells.

An unknown source $z$ drives a concentration $u$, which wells at points $xᵢ$ read as $dᵢ$, with
noise of a standard deviation $σ$. This inverse problem is a control problem, with the readings in
place of a target:

    minimise ½ Σᵢ ((u(xᵢ) − dᵢ)/σ)² + (μ/2)‖z‖²,
    where (−Δ)^s u = z,     z ≥ 0.

The operator is $−Δ$ with its eigenvalues raised to the power $s = 0.8$. Sixty numbers cannot
determine a field, so the second term prefers a small source. Too small a $μ$ fits the noise, and
too large a one ignores the readings. `mu="auto"` finds the one at which the misfit is as large as
the noise (Morozov's discrepancy principle).

Each well reads a mean over a small disk. The readings are made on a finer mesh than the
reconstruction's, so that the two do not share their discretisation error.

The picture shows the true source, the readings, and the recovered source.

    mpirun -n 2 python demos/source_recovery.py

[Recovering a source](docs/measurements.md#recovering-a-source) does the same from a table of
readings and a case file.
"""

import numpy as np
from common import COMM, draw, options, pixels_of, rule, say
from dolfinx import mesh
from matplotlib.figure import Figure
from scipy.stats.qmc import Halton

import fracopt

arguments = options(__file__, __doc__, levels=3)
s, n, folder = 0.8, 10 * 2**arguments.levels, arguments.output
sources = "exp(-((x - 0.3)^2 + (y - 0.4)^2)/0.015) + 0.7*exp(-((x - 0.72)^2 + (y - 0.65)^2)/0.015)"

random = np.random.default_rng(0)
wells = Halton(2, seed=0).random(60) * 0.9 + 0.05
fine = fracopt.FractionalLaplacian(mesh.create_unit_square(COMM, 2 * n + 1, 2 * n + 1), s)
clean = fine.probe(fine.solve(sources), fracopt.Sensors(wells, radius=0.04))
sigma = 0.01 * clean.max()
readings = clean + sigma * random.standard_normal(len(clean))
sensors = fracopt.Sensors(wells, readings, sigma, radius=0.04)

operator = fracopt.FractionalLaplacian(mesh.create_unit_square(COMM, n, n), s, **rule(arguments))
problem = fracopt.ControlProblem(
    operator, mu="auto", sensors=sensors, lower=0, optimizer=arguments.optimizer
)
result = problem.solve()
fracopt.save_result(result, folder)
say(f"μ = {result.summary['mu']:.1f} gives the misfit {result.summary['sensor_misfit']:.2f}")

pictures = {
    "true source": pixels_of(fine, sources),
    "recovered source": pixels_of(operator, result.control_postprocessed),
}
if COMM.rank == 0:
    figure = Figure(figsize=(12, 3.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    figure.colorbar(middle.scatter(*wells.T, c=readings, s=40))
    middle.set(title="readings", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    for axes, (title, values) in zip((left, right), pictures.items(), strict=True):
        draw(axes, title, values, vmin=0, vmax=1)
    figure.savefig(folder / "source_recovery.png")
say(f"The picture is {folder / 'source_recovery.png'}")
