"""Adaptive against uniform.

Resolves the boundary layer of a small order with adapted meshes, where uniform ones barely do.

On an L-shaped domain, choose the source $z$ that brings the state $u$ close to 1:

    minimise ½‖u − 1‖² + (μ/2)‖z‖²,
    where (−Δ)^s u = z,     0 ≤ z ≤ 1.1.

The operator is $−Δ$ with its eigenvalues raised to the power $s = 0.15$, so it is close to the
identity, and $u$ follows $z$. But $u$ is 0 on the boundary, while the target is 1 right up to it.
The state therefore rises like $d^(2s)$ at a distance $d$ from the boundary, with an infinite slope,
where Poisson's equation would give a finite one.

On uniform meshes of $N$ nodes the $L²$ error falls only like $N^(−0.4)$. Thin cells along the
boundary bring that close to $1/N$. The script solves on uniform meshes, and then lets the error
estimate [adapt the mesh](docs/accuracy.md#adapting).

The picture shows the estimated error against the nodes, on uniform and on adapted meshes.

    mpirun -n 2 python demos/adaptive_lshape.py
"""

from common import COMM, options, say
from matplotlib.figure import Figure

import fracopt

arguments = options(__file__, __doc__, levels=4, solvers=False)
case = {
    "mesh": {"shape": "lshape", "n": 4},
    "equation": {"s": 0.15},
    "control": {"target": 1, "mu": 0.1, "lower": 0, "upper": 1.1},
}

uniform = []
for level in range(arguments.levels + 1):
    result = fracopt.solve_case(case | {"mesh": case["mesh"] | {"refine": level}})
    uniform.append((result.summary["nodes"], result.estimate_error()["state"]))

tolerance = 0.3 / 3**arguments.levels
result = fracopt.solve_case(case | {"adapt": {"tolerance": tolerance}}, arguments.output)
history = result.summary["adapt_history"]
adaptive = [(entry["nodes"], entry["error_estimate"]["state"]) for entry in history]

figure = Figure(figsize=(5.5, 4.2), layout="constrained")
axes = figure.subplots()
for name, rows in (("uniform", uniform), ("adaptive", adaptive)):
    say(f"{name:<9} {'nodes':>8} {'estimated error of the state':>29}")
    for nodes, error in rows:
        say(f"{nodes:>18,} {error:>29.1e}")
    axes.loglog(*zip(*rows, strict=True), "o-", label=name)

if COMM.rank == 0:
    axes.set(xlabel="nodes", ylabel="estimated relative L² error of the state")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(arguments.output / "comparison.png")
say(f"The pictures are comparison.png and adapt.png in {arguments.output}")
