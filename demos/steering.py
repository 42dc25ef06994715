"""Steering in time.

Turns a spot into a ring by the final time, with a bounded control that acts only where it pays.

The state $u$ starts as a spot, and spreads by fractional diffusion: the heat equation, with the
eigenvalues of $−kΔ$ raised to the power $s = 0.6$. The control $z$ is a source that we choose at
every place and time, so that at $t = 1$ the state is close to a ring $u_d$:

    minimise ½‖u(1) − u_d‖²
      + ∫₀¹ ((μ/2)‖z‖² + β‖z‖₁) dt,
    where ∂u/∂t + (−kΔ)^s u = z,     |z| ≤ 2.5.

The norms are over space. The last, that of $L¹$, makes the control sparse: it is exactly 0 wherever
acting would gain less than $β$, which is over most of space and time.

The picture shows the control (above) and the state (below) at four times. The control removes the
spot and builds the ring. It does little at first, since that would have spread out by the end.

    mpirun -n 2 python demos/steering.py

[Control in time](docs/time.md#control) has the other objectives, and a case file.
"""

from common import COMM, options, say
from dolfinx import mesh

import fracopt

arguments = options(__file__, __doc__, levels=2, solvers=False)
n = 12 * 2**arguments.levels
square = mesh.create_unit_square(COMM, n, n)
result = fracopt.ControlProblem(
    fracopt.FractionalLaplacian(square, s=0.6, diffusion=0.004),
    mu=5e-3,
    time=fracopt.Time(end=1, steps=n // 2, initial="3*exp(-80*((x - 0.5)^2 + (y - 0.5)^2))"),
    final_target="exp(-200*(hypot(x - 0.5, y - 0.5) - 0.3)^2)",
    final_weight=1,
    lower=-2.5,
    upper=2.5,
    sparsity=0.02,
    gradient_tolerance=1e-4,
).solve()

fracopt.save_result(result, arguments.output)
say(
    f"objective {result.objective:.5f}; the control is 0 on {result.summary['zero_fraction']:.1%} "
    "of space and time"
)
say(f"The picture is {arguments.output / 'solution.png'}")
