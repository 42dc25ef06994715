"""Tables 1 and 2: the work of the paper's solver.

Counts the ordinary elliptic systems that make up one fractional solve, beside the paper's counts.

The fractional Laplacian $(−Δ)^s$ has the eigenfunctions of $−Δ$, with each eigenvalue $λ$ raised to
the power $s$, its order. Its matrix is dense, and is never formed. Instead $λ^(−s)$ is written as
an integral, and the trapezoidal rule for that integral, called the sinc rule, solves $(−Δ)^s u = f$
by

    u ≈ (k sin(πs)/π) Σ_l e^((1−s)kl) (e^(kl) − Δ)^(−1) f,
    l = −N₋, ..., N₊,     k = 1/|ln h|.

Each term is a sparse reaction-diffusion problem: the Laplacian, shifted by $e^(kl)$. There are
$N₋ + N₊ + 1$ of these shifted systems, more as the mesh size $h$ falls or $s$ nears 0 or 1. The
paper's Algorithm 1 solves, in one Krylov space, all those that converge within 500 matrix-vector
products (250 in 3D). Its Algorithm 2 solves the rest, and reuses one algebraic multigrid (AMG)
preconditioner for as long as it works well.

The script takes $f = min(1/4, distance to the boundary)$ on the unit square and cube. It prints how
many systems each algorithm solved, and how often AMG was set up.

The picture shows the number of systems against the nodes, with the paper's as circles. The lines
for $s = 0.05$ and $0.95$ coincide. It is from `python demos/tables_1_2.py --levels 6`.
[Validation](docs/validation.md#tables-1-and-2-the-papers-solver) has the tables.

    mpirun -n 2 python demos/tables_1_2.py

The script asks for `method="sinc"`. A [rational approximation](docs/method.md#rules) needs far
fewer systems.
"""

from common import COMM, options, say
from dolfinx import mesh
from matplotlib.figure import Figure
from published import SHIFTS

from fracopt import FractionalLaplacian

SOURCES = {2: "min(0.25, x, 1-x, y, 1-y)", 3: "min(0.25, x, 1-x, y, 1-y, z, 1-z)"}
CREATE = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}
arguments = options(__file__, __doc__, levels=7, paper_levels=9, solvers=False)
ORDERS = (0.05, 0.5, 0.95)
figure = Figure(figsize=(9, 3.8), layout="constrained")
panels = dict(zip((2, 3), figure.subplots(1, 2), strict=True))

for dimension, levels in ((2, arguments.levels), (3, max(arguments.levels - 4, 0))):
    say(f"\nTable {dimension - 1}: total (Algorithm 1/Algorithm 2), AMG set-ups")
    say(f"{'nodes':>10} {'s':>5} {'fracopt':>22} {'paper':>22}")
    counts = {s: [] for s in ORDERS}
    for n, (*splits, setups) in list(SHIFTS[dimension].items())[: levels + 1]:
        domain = CREATE[dimension](COMM, *[n] * dimension, ghost_mode=mesh.GhostMode.none)
        for s, (first, second) in zip(ORDERS, splits, strict=True):
            operator = FractionalLaplacian(domain, s, method="sinc")
            operator.solve(SOURCES[dimension])
            work = operator.statistics
            del operator
            ours = "{total} ({krylov}/{preconditioned}), {0}".format(
                work["amg_setups"], **work["shifts"]
            )
            theirs = f"{first + second} ({first}/{second}), {setups}"
            say(f"{(n + 1) ** dimension:>10,} {s:>5} {ours:>22} {theirs:>22}")
            counts[s].append(((n + 1) ** dimension, work["shifts"]["total"], first + second))

    axes = panels[dimension]
    for (s, rows), style in zip(counts.items(), ("C0-", "C1-", "C2--"), strict=True):
        nodes, totals, printed = zip(*rows, strict=True)
        axes.semilogx(nodes, totals, style, marker=".", label=f"s = {s}")
        circles = axes.semilogx(nodes, printed, "ko", fillstyle="none", markersize=8)
    circles[0].set_label("the paper")
    axes.set(title=f"Table {dimension - 1}: {dimension}D", xlabel="nodes", ylabel="shifted systems")
    axes.minorticks_off()
    axes.legend()

say(f"\nPreconditioner: {work['preconditioner']}")
if COMM.rank == 0:
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.output / "tables_1_2.png")
say(f"The picture is {arguments.output / 'tables_1_2.png'}")
