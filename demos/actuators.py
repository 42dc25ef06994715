"""Placing actuators.

Finds where heaters belong on a part of two materials, with a control that is zero elsewhere.

A plate with a well-conducting insert is held at the temperature 0 by a bolt (a Dirichlet
condition), and cooled along its rim (a Robin condition). We choose the heating $z$, on the plate
alone, that brings the temperature $u$ close to 1:

    minimise ½‖u − 1‖² + (μ/2)‖z‖² + β‖z‖₁,
    where (−div K grad)^s u = z,     0 ≤ z ≤ 8.

The conductivity $K$ is 50 times as large in the insert. The power $s = 0.7$ applies to the
eigenvalues of the whole operator, with its materials and boundary conditions.

The last term, an $L¹$ norm, charges $β$ for each unit of heat. Wherever heating would gain less
than that, the optimal $z$ is exactly zero, so its support says where the heaters go. The script
prints the heated share for four values of $β$: a larger one buys fewer heaters.

The picture shows the target, the control and the state for the largest $β$. The control is zero on
most of the plate. What remains lies around the insert, which spreads its heat.

    mpirun -n 2 python demos/actuators.py

Gmsh made the mesh from bracket.geo, whose [physical groups](docs/meshes-and-data.md#groups) name
the materials and the parts of the boundary.
"""

from pathlib import Path

from common import options, rule, say

import fracopt

arguments = options(__file__, __doc__, levels=2)
part = fracopt.read_mesh(Path(__file__).with_name("bracket.msh"))
for _ in range(arguments.levels):
    part = part.refined()

operator = fracopt.FractionalLaplacian(
    part,
    s=0.7,
    diffusion={"plate": 1.0, "insert": 50.0},
    boundary=[fracopt.Dirichlet("bolt"), fracopt.Robin("rim", 2.0)],
    **rule(arguments),
)
problem = fracopt.ControlProblem(
    operator, 1.0, mu=1e-3, lower=0.0, upper=8.0, region="plate", optimizer=arguments.optimizer
)
say(f"{'β':>6} {'heated share':>13} {'objective':>10} {'iterations':>11}")
for problem.sparsity in (0.0, 0.05, 0.1, 0.15):
    result = problem.solve()
    heated = 1 - result.summary["zero_fraction"]
    say(f"{problem.sparsity:>6} {heated:>13.1%} {result.objective:>10.5f} {result.iterations:>11}")
fracopt.save_result(result, arguments.output)
say(f"The last design is in {arguments.output / 'solution.png'}")
