"""Control in 3D, with a known solution.

Checks the rates of convergence on the unit cube, where the paper measured none.

Choose a source $z$, the control, that brings the state $u$ close to a target $u_d$:

    minimise ½‖u − u_d‖² + (μ/2)‖z‖²,
    where (−Δ)^s u = f + z,     a ≤ z ≤ b.

The operator $(−Δ)^s$ multiplies an eigenfunction of $−Δ$ by $λˢ$, where $λ$ is its eigenvalue. That
makes it easy to manufacture a solution. With clip cutting values off at the bounds, take

    φ = sin(πx₁) sin(πx₂) sin(πx₃),     λ = 3π²,
    f = λˢφ − clip(φ, a, b),     u_d = (1 + μλˢ)φ.

Then $u = φ$, the adjoint $p = −μφ$ and $z = clip(φ, a, b)$ satisfy the conditions for an optimum:
the state equation, $(−Δ)^s p = u − u_d$ and $z = clip(−p/μ, a, b)$. The data are smooth but for the
kink, so the rates are 1 for a piecewise constant control, $2 − s$ for the state in $Hˢ$, and
otherwise 2. The script prints errors and rates for $s = 0.5$, with the discretisations that
figure_1.py explains.

The picture shows the target, the piecewise constant control and the state on a cut through the
cube. The control is flat where it meets its bounds, 0.1 and 0.6. It is from
`python demos/control_3d.py --levels 2`. [Validation](docs/validation.md#rates-in-3d) has the rates.

    mpirun -n 2 python demos/control_3d.py

`--method sinc --optimizer blmvm` uses the paper's solver and optimiser.
"""

from common import error_and_rate, options, rule, say

import fracopt

arguments = options(__file__, __doc__, levels=3, paper_levels=4)
s, mu, lower, upper = 0.5, 0.1, 0.1, 0.6
phi = "sin(pi*x)*sin(pi*y)*sin(pi*z)"
optimum = f"clip({phi}, {lower}, {upper})"
ERRORS = ("control_l2", "postprocessed_l2", "state_l2", "state_hs")

for scheme, optimizer in (("variational", "newton"), ("p0", arguments.optimizer)):
    control = {"target": f"(1 + {mu}*(3*pi^2)^s)*{phi}", "mu": mu, "lower": lower, "upper": upper}
    case = {
        "mesh": {"shape": "cube", "n": 4},
        "equation": {"s": s, "source": f"(3*pi^2)^s*{phi} - {optimum}"},
        "control": control | {"discretization": scheme},
        "solver": rule(arguments) | {"optimizer": optimizer},
        "exact": {"state": phi, "control": optimum},
    }
    say(f"\n{scheme}: error and rate\n{'nodes':>8}" + "".join(f"{name:>17}" for name in ERRORS))
    for row in fracopt.study(case, arguments.levels, arguments.output / scheme):
        say(f"{row['nodes']:>8,} " + " ".join(error_and_rate(row, name) for name in ERRORS))

case["mesh"] = {"shape": "cube", "n": 4, "refine": min(arguments.levels, 3)}
fracopt.solve_case(case, arguments.output)
say(f"\nOpen {arguments.output / 'solution.xdmf'} in ParaView.")
