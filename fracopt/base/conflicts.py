"""The features that cannot be combined, and why. The manual's table repeats this list."""

from itertools import combinations

from fracopt.base.errors import InputError

_BEYOND_1 = "needs s ≤ 1: beyond that, 1/(λˢ + γ) is no sum of solves with positive shifts."
_NOT_SINC = (
    "needs the rule for 1/(λˢ + γ), and 'sinc' is one for λ^(−s) alone. Use the method 'rational'."
)
_NOT_THE_PAPERS = (
    "stopping 'paper' is made for a linear equation, and cell values with bounds. Use 'relative'."
)
CONFLICTS = {
    ("time", "s > 1"): f"A problem in time {_BEYOND_1}",
    ("time", "sinc"): f"A problem in time {_NOT_SINC}",
    ("shift", "s > 1"): f"A shift {_BEYOND_1}",
    ("shift", "sinc"): f"A shift {_NOT_SINC}",
    ("time", "adapt"): (
        "One adapted mesh cannot follow an error that moves in time. Take [adapt] out, and use "
        "`fracopt study`."
    ),
    ("time", "variational"): (
        "In time a control is constant on each cell and step, so discretization must be 'p0'."
    ),
    ("time", "paper's stopping"): (
        "stopping 'paper' is made for the stationary problem. Use 'relative'."
    ),
    ("variational", "quasi-Newton"): (
        "The optimizer 'spg', 'blmvm' or 'bqnls' needs a vector of control values, and a "
        "variational control has none. Use 'newton' or 'auto', or discretization 'p0'."
    ),
    ("variational", "paper's stopping"): (
        "stopping 'paper' measures a vector of cell values, and a variational control has none. "
        "Use 'relative', or discretization 'p0'."
    ),
    ("actuators", "paper's stopping"): _NOT_THE_PAPERS,
    ("state bounds", "paper's stopping"): _NOT_THE_PAPERS,
    ("nonlinear", "paper's stopping"): _NOT_THE_PAPERS,
    ("prior", "control"): (
        "A prior stands in place of a control: its mean tends to an unbounded control's state. "
        "With bounds or sparsity the posterior is not Gaussian, and has no such variance or "
        "likelihood. Take one of the two out."
    ),
    ("prior", "time"): (
        "A prior is white noise in space, and says nothing of how the source varies in time. Take "
        "[time] out and select the readings of one time, or use [control]."
    ),
    ("mean", "control"): (
        "With mean, the source and the control together must have the integral 0, which the "
        "optimisers cannot ask of a control. Take mean out, and give a reaction, which may be tiny."
    ),
    ("mean", "prior"): (
        "With mean, the source must have the integral 0, and a prior's noise has not. Take mean "
        "out, and give the prior a range or the equation a reaction."
    ),
    ("mean", "time"): "In time the initial value fixes the constant. Take mean out.",
    ("mean", "shift"): "A shift fixes the constant. Take mean out, and pass transient=True.",
    ("nonlinear", "mean"): (
        "A nonlinear term fixes the constant itself, and may keep the source from balancing. Take "
        "mean out."
    ),
    ("nonlinear", "prior"): (
        "Through a nonlinear equation white noise gives no Gaussian state, so there is no such "
        "variance or likelihood. Use [control] with the sensors in place of [prior]."
    ),
    ("guess", "time"): "In time each step starts from the one before. Take guess out.",
    ("fit", "control"): (
        "A fit needs a known source: an unknown control can explain the readings for any s. Take "
        "[control] out. For an unknown source, put [prior] in its place."
    ),
    ("fit", "adapt"): (
        "A fit needs one mesh for all its solves, or its differences mean nothing. Take [adapt] "
        "out."
    ),
    ("derivatives", "sinc"): (
        "Derivatives need the solution for each shift, and the solver of 'sinc' keeps only their "
        "sum. Use the method 'rational'."
    ),
    ("derivatives", "prior"): (
        "A prior's range ties the reaction to s, and its parameters are found by `fit`. For "
        "derivatives take the prior out, and give the reaction itself."
    ),
    ("study", "adapt"): "A study refines uniformly. Take [adapt] out, or use `fracopt solve`.",
    ("adapt", "no estimate"): "[adapt] needs the error estimate, and solver.estimate is false.",
    ("other meshes", "white noise"): (
        "White noise is another field on every mesh, so meshes cannot be compared."
    ),
}


def refuse_conflicts(*features: str) -> None:
    pairs = {frozenset(pair) for pair in combinations(features, 2)}
    for pair, reason in CONFLICTS.items():
        if frozenset(pair) in pairs:
            raise InputError(reason)
