"""Table 3: convergence of the state equation.

Measures how fast the finite element error falls, and how a small order slows it.

The state equation is the PDE alone, with no control. On the unit square, with $u = 0$ on the
boundary, solve

    (−Δ)^s u = f,     f = min(1/4, x, 1−x, y, 1−y).

Here $(−Δ)^s$ has the eigenfunctions of $−Δ$, with the eigenvalues raised to the power $s$, its
order. A Poisson solve gains two derivatives over its source, and this one gains only $2s$. Like an
optimal control that meets its bounds, $f$ has kinks, and lies just short of $H^(3/2)$. So linear
elements on a mesh of size $h$ reach their usual rate 2 only from $s = 1/4$ on:

    ‖u − u_h‖ ≈ C h^(min(2, 3/2 + 2s)).

The script measures this $L²$ error against the finest mesh, for $s = 0.05$, $0.1$ and $0.25$, and
prints the paper's errors beside its own.

The picture shows the errors in $L²$, $H¹$ and $Hˢ$ for $s = 0.05$, with the predicted slopes
dotted. [Validation](docs/validation.md#table-3-the-state-equation) has the table, and says where it
differs from the paper's.

    mpirun -n 2 python demos/table_3.py

The finest mesh has a million nodes; `--levels 5` is a quick run. `--method sinc` uses the paper's
solver.
"""

from common import error_and_rate, options, rule, say
from published import STATE_ERRORS

import fracopt

arguments = options(__file__, __doc__, levels=8, paper_levels=9)

for s, printed in STATE_ERRORS.items():
    case = {
        "mesh": {"shape": "square", "n": 4},
        "equation": {"s": s, "source": "min(0.25, x, 1-x, y, 1-y)"},
        "solver": rule(arguments) | {"optimizer": arguments.optimizer},
    }
    *rows, finest = fracopt.study(case, arguments.levels, arguments.output / f"s{s}")
    say(
        f"\ns = {s}, predicted rate {min(2, 1.5 + 2 * s):g}, reference of {finest['nodes']:,} nodes"
    )
    say(f"{'nodes':>8} {'error':>10} {'rate':>5} {'paper':>9} {'ratio':>6}")
    for row, theirs in zip(rows, printed, strict=False):
        ratio = row["state_l2"] / theirs
        say(f"{row['nodes']:>8,} {error_and_rate(row, 'state_l2')} {theirs:>9.6f} {ratio:>6.2f}")
