"""Interfaces at three orders.

Separates two phases on a periodic square, and shows how the order changes their interface.

In Allen and Cahn's equation the state $u$ settles at the two phases $−1$ and $1$:

    ∂u/∂t + (−ε²Δ)^s u + u³ − u = 0.

It starts as small waves around 0. Patches of either phase form, and their edges straighten. The
square has no walls: what leaves on one side comes back on the other.

The picture shows the state at the end, for three orders and the same start. For $s = 1$ a phase
is pure within a few $ε$ of an interface. For a smaller $s$ the interface has heavy tails, so each
patch feels the others from afar, and small ones vanish sooner. The last panel has a cut through
each, along the dashed line.

    mpirun -n 2 python demos/allen_cahn.py

[Nonlinear equations](docs/nonlinear.md) has a case file, and says how long a step may be.
"""

import numpy as np
from common import COMM, draw, options, pixels_of, say
from dolfinx import mesh
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=3, solvers=False)
n = 16 * 2**arguments.levels
torus = fracopt.Domain(mesh.create_unit_square(COMM, n, n), periodic=["x", "y"])
operator = fracopt.FractionalLaplacian(
    torus, 1, diffusion=(1.2 / n) ** 2, nonlinear="u^3 - u", transient=True
)
waves = "0.1*(sin(2*pi*(x + 2*y)) + cos(2*pi*(3*x - y)) + sin(2*pi*(x - 0.1))*cos(6*pi*y) + 0.2)"
time = fracopt.Time(end=12, steps=24, initial=waves)

figure = Figure(figsize=(14, 3.2), layout="constrained")
*panels, cut = figure.subplots(1, 4)
say(f"{'s':>5} {'largest u':>10} {'share with |u| < 0.9':>21}")
for axes, operator.s in zip(panels, (1, 0.7, 0.4), strict=True):
    result = operator.evolve(0, time, arguments.output / f"s{operator.s}")
    pixels = pixels_of(operator, result.state, 320)
    say(f"{operator.s:>5} {result.summary['state_max']:>10.3f} {(abs(pixels) < 0.9).mean():>21.0%}")
    draw(axes, f"s = {operator.s:g}, t = {time.end:g}", pixels, cmap="RdBu_r", vmin=-1, vmax=1)
    axes.axhline(0.5, color="black", linestyle="--", linewidth=0.8)
    cut.plot((np.arange(320) + 0.5) / 320, pixels[160], label=f"s = {operator.s:g}")

if COMM.rank == 0:
    cut.set(xlabel="x", ylabel="u", title="y = 0.5")
    cut.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(arguments.output / "allen_cahn.png")
say(f"The picture is {arguments.output / 'allen_cahn.png'}. ParaView plays each s*/solution.xdmf.")
