"""A plume with heavy tails.

Lets a bump spread by ordinary and by fractional diffusion, which carries more of it far away.

There is no control here. A small bump of mass 1 spreads in the unit square, whose boundary is
insulated, by

    ∂u/∂t + (−kΔ)^s u = 0.

The power $s$, the order, applies to the eigenvalues of $−kΔ$, and $s = 1$ is the heat equation.
That describes particles that take many small steps, and its plume falls off like a Gaussian. Below
1 the particles also make rare long jumps, and the plume falls off only like a power of the distance
$r$ from its centre:

    u ∝ r^(−2−2s).

With $k = 0.04²$, every order has spread about 0.04 at $t = 1$.

The picture shows the plume at $s = 1$, $0.75$ and $0.5$ on a logarithmic scale, and its profiles.
The cores are alike, but below 1 the tails are heavy, until the insulated boundary turns them back.

    mpirun -n 2 python demos/plume.py

It prints each plume's mass, which stays 1, and its peak. [Problems in time](docs/time.md) has more.
"""

import numpy as np
from common import COMM, draw, options, pixels_of, say
from dolfinx import mesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=4, solvers=False)
n = 10 * 2**arguments.levels
square = mesh.create_unit_square(COMM, n, n)
operator = fracopt.FractionalLaplacian(
    square, 1, diffusion=0.04**2, boundary=fracopt.Neumann("all"), transient=True
)
time = fracopt.Time(end=1, steps=40, initial="exp(-((x - 0.5)^2 + (y - 0.5)^2)/0.02^2)/(pi*0.02^2)")
radii = np.geomspace(0.01, 0.5, 60)
ray = fracopt.Sensors(np.column_stack([0.5 + radii, 0.5 + 0 * radii]))

figure = Figure(figsize=(14, 3.2), layout="constrained")
*panels, tails = figure.subplots(1, 4)
say(f"{'s':>5} {'mass':>9} {'peak':>8}")
for axes, operator.s in zip(panels, (1, 0.75, 0.5), strict=True):
    result = operator.evolve(0, time, arguments.output / f"s{operator.s}")
    last = result.summary["time_history"][-1]
    say(f"{operator.s:>5} {last['mass']:>9.6f} {last['state_max']:>8.2f}")
    pixels = np.maximum(pixels_of(operator, result.state), 1e-3)
    draw(axes, f"s = {operator.s:g}, t = 1", pixels, norm=LogNorm(1e-3, 100))
    tails.loglog(radii, operator.probe(result.state, ray), label=f"s = {operator.s:g}")

if COMM.rank == 0:
    tails.set(xlabel="distance from the centre", ylim=(1e-3, 100))
    tails.legend()
    figure.savefig(arguments.output / "plume.png")
say(f"The picture is {arguments.output / 'plume.png'}. ParaView plays each s*/solution.xdmf.")
