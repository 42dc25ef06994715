"""Fitting the order.

Finds the order and the diffusion coefficient from 30 noisy readings around a known source.

In practice the order $s$, the power to which the operator's eigenvalues are raised, is seldom
known. It shows in the shape of the solution: the smaller it is, the more closely $u$ follows its
source. Here probes at points $xᵢ$ read the solution of

    (−kΔ)^s u = f

for a known $f$, with $s = 0.4$ and $k = 2.5$. Their readings $dᵢ$ have noise of a standard
deviation $σ$, which is 1% of the largest. Least squares recovers both parameters, with their
standard errors:

    minimise Σᵢ ((u(xᵢ) − dᵢ)/σ)² over s and k.

The picture shows the readings against the distance from the source, with the fitted model and the
best one of order 1. Ordinary diffusion cannot meet the readings, whatever its $k$.

    mpirun -n 2 python demos/fit_order.py

[Fitting the order](docs/measurements.md#fitting-the-order) does the same from a table of readings
and a case file.
"""

import warnings

import numpy as np
from common import COMM, options, say
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=3, solvers=False)
n, folder = 10 * 2**arguments.levels, arguments.output
square, source = mesh.create_unit_square(COMM, n, n), "exp(-60*((x - 0.5)^2 + (y - 0.5)^2))"

random = np.random.default_rng(1)
radii, turns = np.linspace(0.02, 0.45, 30), random.uniform(0, 2 * np.pi, 30)
points = 0.5 + radii[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
truth = fracopt.FractionalLaplacian(square, 0.4, diffusion=2.5)
clean = truth.probe(truth.solve(source), fracopt.Sensors(points))
noise = 0.01 * clean.max()
sensors = fracopt.Sensors(points, clean + noise * random.standard_normal(30), noise)

k = fem.Constant(square, 1.0)
operator = fracopt.FractionalLaplacian(square, 1.0, diffusion=k)
with warnings.catch_warnings(action="ignore"):  # it would say that this model misses the readings
    ordinary = operator.fit(source, sensors, {"k": (k, 0.01, 100)})
fractional = operator.fit(source, sensors, {"s": (0.05, 1.5), "k": (k, 0.01, 100)})
fracopt.save_result(fractional, folder)
for name, fitted in fractional.summary["fit"].items():
    say(f"{name} = {fitted['value']:.3f} ± {fitted['standard_error']:.3f}")

if COMM.rank == 0:
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.errorbar(radii, sensors.values, noise, fmt="k.", label="readings")
    for result, label in (
        (fractional, f"fitted, s = {operator.s:.3f}"),
        (ordinary, "the best with s = 1"),
    ):
        axes.plot(radii, result.sensors["model"], label=label)
    axes.set(xlabel="distance from the source", ylabel="u")
    axes.legend()
    figure.savefig(folder / "fit_order.png")
say(f"The picture is {folder / 'fit_order.png'}")
