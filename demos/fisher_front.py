"""Holding back a front.

Keeps an invading population out of a reserve, with a few traps whose effort changes in time.

A population $u$ grows by Fisher's law, and spreads along a coast by long jumps, with $s = 0.7$.
Seven traps, with the shapes $b_k$, can remove some of it. We choose their efforts $a_k(t)$ so that
little reaches the reserve $R$, where $x > 0.7$:

    minimise ∫₀⁵ (½‖u‖_R² + Σ ((μ/2) a_k² + β a_k)) dt,
    where ∂u/∂t + (−kΔ)^s u = u(1 − u) − Σ a_k b_k,
      a_k ≥ 0,     u ≥ 0.

A trap cannot remove what is not there, which is the bound on the state. The cost $β$ of each unit
of effort leaves a trap idle wherever it would gain less than that. The equation is nonlinear, so
the optimum is a local one.

The picture shows the population over space and time, without the traps and with them, and their
efforts. Dotted lines mark the traps, and the dashed one the reserve's edge.

    mpirun -n 2 python demos/fisher_front.py

[Actuators](docs/actuators.md) has a case file.
"""

import numpy as np
from common import COMM, options, say
from dolfinx import mesh
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=1, solvers=False)
coast = fracopt.FractionalLaplacian(
    mesh.create_unit_interval(COMM, 40 * 2**arguments.levels),
    s=0.7,
    diffusion=0.003,
    boundary=fracopt.Neumann("all"),
    nonlinear="-u*(1 - u)",
)
time = fracopt.Time(end=5, steps=10 * 2**arguments.levels, initial="1/(1 + exp(40*(x - 0.15)))")
traps = np.linspace(0.3, 0.9, 7)
free = coast.evolve(0, time, arguments.output / "free")
held = fracopt.ControlProblem(
    coast,
    target=0,
    observe="x > 0.7",
    time=time,
    actuators=[f"-exp(-((x - {place})/0.06)^2)" for place in traps],
    lower=0,
    state_lower=0,
    mu=0.01,
    sparsity=0.003,
    gradient_tolerance=1e-3,
).solve()
fracopt.save_result(held, arguments.output / "held")

places = np.linspace(0, 1, 201)
figure = Figure(figsize=(12, 3.4), layout="constrained")
*panels, efforts = figure.subplots(1, 3)
for axes, name, result in zip(panels, ("Without traps", "With traps"), (free, held), strict=True):
    line, frames = fracopt.Sensors(places[:, None]), result.series
    along = fracopt.FractionalLaplacian(frames[0]["state"].function_space.mesh, 1)
    rows = np.array([along.probe(frame["state"], line) for frame in frames])
    say(f"{name}, the reserve's mean at the end is {rows[-1, places > 0.7].mean():.2f}")
    image = axes.pcolormesh(places, frames.times, rows, shading="nearest", vmin=0, vmax=1)
    axes.axvline(0.7, color="white", linestyle="--")
    axes.set(title=name, xlabel="x", ylabel="t", ylim=(0, time.end))

if COMM.rank == 0:
    figure.colorbar(image)
    for place, curve in zip(traps, held.amplitudes.T, strict=True):
        panels[1].axvline(place, color="white", linestyle=":", linewidth=0.8)
        efforts.stairs(curve, held.series.times, baseline=None, label=f"x = {place:.1f}")
    efforts.set(title="Efforts", xlabel="t")
    figure.legend(loc="outside right center")
    figure.savefig(arguments.output / "fisher_front.png")
say(f"The picture is {arguments.output / 'fisher_front.png'}")
