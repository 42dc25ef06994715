"""From s = 0.1 to 1.

Tracks the same target with five orders, to show what the order of the operator does.

The operator $(−Δ)^s$ has the eigenfunctions of $−Δ$, with the eigenvalues raised to the power $s$,
its order. So it runs from the identity at $s = 0$ to the ordinary Laplacian at $s = 1$. We choose a
source $z$, the control, that brings the state $u$ close to a target $u_d$, which is 1 on a disk and
0 elsewhere. On the unit square, with $u = 0$ on the boundary,

    minimise ½‖u − u_d‖² + (μ/2)‖z‖²,
    where (−Δ)^s u = z,     |z| ≤ 10.

The norms are those of $L²$, and $μ = 0.001$ is the price of the control.

The picture shows the controls (above) and their states (below) for five orders. For a small $s$ the
operator is near the identity, and the control copies the target. As $s$ grows, solving smooths and
damps more, so the control spreads, pushes back around the disk, and meets its bound.

    mpirun -n 2 python demos/order_sweep.py

One operator and one problem [serve all orders](docs/python.md#sweeps): each solve starts from the
one before.
"""

import numpy as np
from common import COMM, options, rule, say
from dolfinx import mesh
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=4)
n = 8 * 2**arguments.levels
square = mesh.create_unit_square(COMM, n, n)
operator = fracopt.FractionalLaplacian(square, s=0.1, **rule(arguments))
problem = fracopt.ControlProblem(
    operator,
    "hypot(x-0.4, y-0.45) < 0.22",
    1e-3,
    lower=-10,
    upper=10,
    optimizer=arguments.optimizer,
)
pixels = np.array(np.meshgrid(*[(np.arange(200) + 0.5) / 200] * 2, 0)).reshape(3, -1)
figure = Figure(figsize=(13, 4.6), layout="constrained")
panels = figure.subplots(2, 5, sharex=True, sharey=True)

say(f"{'s':>5} {'objective':>10} {'‖z‖':>7} {'at a bound':>11} {'iterations':>11}")
for column, s in zip(panels.T, (0.1, 0.3, 0.5, 0.75, 1.0), strict=True):
    operator.s = s
    result = problem.solve()
    norm, active = result.summary["control_l2"], result.summary["active_fraction"]
    say(f"{s:>5} {result.objective:>10.5f} {norm:>7.3f} {active:>11.1%} {result.iterations:>11}")
    folder = arguments.output / f"s{s}"
    fracopt.save_result(result, folder)
    for axes, name, reach in zip(column, ("control", "state"), (10, 1.1), strict=True):
        values = fracopt.read_field(folder / "solution.xdmf", square, name)(pixels)
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "origin": "lower"}
        axes.imshow(values.reshape(200, 200), extent=(0, 1, 0, 1), **style)
        axes.set_title(f"{name}, s = {s}")

if COMM.rank == 0:
    for row in panels:
        figure.colorbar(row[0].images[0], ax=row)
    figure.savefig(arguments.output / "order_sweep.png")
say(f"The picture is {arguments.output / 'order_sweep.png'}")
