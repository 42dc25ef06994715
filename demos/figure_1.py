"""Figure 1: convergence of the control problem.

Compares three ways to discretise a bounded control, by their rates of convergence.

The control $z$ is a source that we choose, and the state $u$ is the solution that it causes. On the
unit square, with $L²$ norms and $u = 0$ on the boundary,

    minimise ½‖u − sin(2πx) sin(2πy)‖² + (μ/2)‖z‖²,
    where (−Δ)^s u = z,     |z| ≤ 0.8.

The operator $(−Δ)^s$ is $−Δ$ with its eigenvalues raised to the power $s$, and $μ$ is the price of
the control. The adjoint $p$ solves the same equation, with the state minus the target as its
source. At the optimum $z = clip(−p/μ)$, where clip cuts values off at the bounds. The three
discretisations are:

- P0: $z$ is constant on each cell. It converges at the rate 1.
- Post-processed: after a P0 solve, $clip(−p/μ)$ is evaluated at every point.
- Variational: $z$ is $clip(−p/μ)$ throughout the solve, and has no mesh of its own.

The last two, and the state, converge in $L²$ at the rate $min(2, 3/2 + 2s)$. In $Hˢ$, the energy
norm of this equation, the state's rate is $min(2 − s, 3/2 + s)$. The paper analyses the variational
scheme, but its figure does not have it.

The picture shows the errors of the control (above) and the state (below) for three values of $s$,
with the paper's as pale lines. The paper does not state its $μ$. This takes 0.1, so compare slopes,
not sizes. It is from `python demos/figure_1.py --paper-size`.
[Validation](docs/validation.md#figure-1-the-control-problem) has the rates.

    mpirun -n 2 python demos/figure_1.py

`--method sinc --optimizer blmvm` uses the paper's solver and optimiser.
"""

from common import COMM, error_and_rate, options, rule, say
from matplotlib.figure import Figure
from published import CONTROL_ERRORS

import fracopt

arguments = options(__file__, __doc__, levels=6, paper_levels=8)
# Title, panel, line style, scheme and error.
CURVES = [
    ("P0 control", 0, "o-", "p0", "control_l2"),
    ("post-processed", 0, "s--", "p0", "postprocessed_l2"),
    ("variational", 0, "x:", "variational", "control_l2"),
    ("state in L²", 1, "o-", "p0", "state_l2"),
    ("state in Hˢ", 1, "s--", "p0", "state_hs"),
    ("variational, L²", 1, "x:", "variational", "state_l2"),
]
figure = Figure(figsize=(12, 8.5), dpi=90, layout="constrained")
panels = figure.subplots(2, 3, sharex=True, sharey="row")

for column, (s, printed) in enumerate(CONTROL_ERRORS.items()):
    rows = {}
    for scheme, optimizer in (("p0", arguments.optimizer), ("variational", "newton")):
        control = {"target": "sin(2*pi*x)*sin(2*pi*y)", "mu": 0.1, "lower": -0.8, "upper": 0.8}
        case = {
            "mesh": {"shape": "square", "n": 4},
            "equation": {"s": s},
            "control": control | {"discretization": scheme},
            "solver": rule(arguments) | {"optimizer": optimizer},
        }
        rows[scheme] = fracopt.study(case, arguments.levels, arguments.output / f"{scheme}-s{s}")[
            :-1
        ]

    l2, hs = min(2, 1.5 + 2 * s), min(2 - s, 1.5 + s)
    say(f"\ns = {s}: error, rate and (the paper's error). Predicted: 1, {l2:g} in L², {hs:g} in Hˢ")
    for number, (title, panel, style, scheme, name) in enumerate(CURVES):
        theirs = printed[name] if scheme == "p0" else []
        say(f"  {title}")
        for level, row in enumerate(rows[scheme]):
            beside = f"  ({theirs[level]:.3e})" if level < len(theirs) else ""
            say(f"{row['nodes']:>12,} {error_and_rate(row, name)}{beside}")
        axes, colour = panels[panel, column], f"C{number % 3}"
        h, errors = zip(*((row["h"], row[name]) for row in rows[scheme]), strict=True)
        axes.loglog(h, errors, style, color=colour, label=title)
        if theirs:
            axes.loglog(h[: len(theirs)], theirs[: len(h)], color=colour, alpha=0.25, linewidth=3)
    guides = [(0, "control_l2", 1, 2), (0, "postprocessed_l2", l2, 0.5)]
    guides += [(1, "state_hs", hs, 3.5), (1, "state_l2", l2, 0.5)]
    for panel, name, slope, offset in guides:
        guide = [offset * rows["p0"][-1][name] * (each / h[-1]) ** slope for each in h[-3:]]
        panels[panel, column].loglog(h[-3:], guide, "k", linewidth=0.8)
        panels[panel, column].text(1.05 * h[-3:][0], guide[0], f"{slope:g}", va="center")
    panels[0, column].set_title(f"s = {s}")
    panels[1, column].set_xlabel("longest edge h")

for axes, label in zip(panels[:, 0], ("error of the control", "error of the state"), strict=True):
    axes.set_ylabel(label)
    axes.legend(title="pale: the paper\nblack: predicted slopes", loc="lower right")
if COMM.rank == 0:
    figure.savefig(arguments.output / "figure_1.png")
say(f"\nThe figure is {arguments.output / 'figure_1.png'}")
