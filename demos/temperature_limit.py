"""Heating within a limit.

Warms the insert of a part from the plate around it, without overheating any point.

The part is that of the demo "Placing actuators". Its insert should reach the temperature 1, but
only the plate can be heated, and its material must stay below a limit $T$:

    minimise ½‖u − 1‖² + (μ/2)‖z‖²,
    where (−div K grad)^s u = z,     z ≥ 0,     u ≤ T.

The first norm is over the insert. Without the limit, the cheapest heating makes the plate around
the insert hotter than the target. The script prints what each limit costs.

The picture shows the temperature without a limit and with the lowest, and that limit's Lagrange
multiplier. The multiplier is 0 but where the limit acts, and says there what a better material
would gain.

    mpirun -n 2 python demos/temperature_limit.py

[Bounds on the state](docs/state-bounds.md) has a case file.
"""

from pathlib import Path

import numpy as np
from common import COMM, options, say
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=1, solvers=False)
part = fracopt.read_mesh(Path(__file__).with_name("bracket.msh"))
for _ in range(arguments.levels):
    part = part.refined()

operator = fracopt.FractionalLaplacian(
    part,
    s=0.7,
    diffusion={"plate": 1.0, "insert": 50.0},
    boundary=[fracopt.Dirichlet("bolt"), fracopt.Robin("rim", 2.0)],
)
problem = fracopt.ControlProblem(
    operator, 1.0, mu=1e-4, lower=0, region="plate", observe="insert", discretization="variational"
)
results = []
say(f"{'limit':>6} {'hottest':>8} {'objective':>10}")
for problem.state_upper in (np.inf, 1.03, 1.0):
    results.append(result := problem.solve())
    say(f"{problem.state_upper:>6} {result.summary['state_max']:>8.3f} {result.objective:>10.6f}")
fracopt.save_result(result, arguments.output)

hottest = {"cmap": "inferno", "vmin": 0.7, "vmax": results[0].summary["state_max"]}
shown = {
    "Temperature, without a limit": (results[0].state, hottest),
    f"With the limit {problem.state_upper}": (result.state, hottest),
    "Its multiplier": (result.state_multiplier, {"cmap": "Reds"}),
}
figure = Figure(figsize=(14, 2.6), layout="constrained")
for axes, (title, (field, style)) in zip(figure.subplots(1, 3), shown.items(), strict=True):
    space = field.function_space
    corners = space.dofmap.list[: space.mesh.topology.index_map(2).size_local]
    own = np.column_stack([space.tabulate_dof_coordinates()[:, :2], field.x.array])[corners]
    x, y, values = np.concatenate(COMM.allgather(own)).reshape(-1, 3).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    figure.colorbar(axes.tripcolor(x, y, triangles, values, shading="gouraud", **style))
    axes.set(title=title, aspect="equal")
if COMM.rank == 0:
    figure.savefig(arguments.output / "temperature_limit.png")
say(f"The picture is {arguments.output / 'temperature_limit.png'}")
