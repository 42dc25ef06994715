"""Small control problems over many decades of every scale, each against its exact optimum.

PYTHONPATH=tests python tests/random_problems.py FIRST LAST
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from exact_qp import exact_optimum
from oracles import Dense
from support import MULTIGRIDS, domain_of, grid, jittered, values_at

import fracopt

MESHES = {
    "intervals": jittered(16, 1),
    "triangles": jittered(4),
    "quadrilaterals": grid(5, 2),
    "tetrahedra": jittered(2, 3),
    "hexahedra": grid(3, 3),
}


@dataclass
class Trial:
    """Errors are relative. `defaults` is whether the solver's settings were left alone."""

    description: str
    defaults: bool
    converged: bool
    limited: bool
    error: float
    bound: float
    objective_error: float

    @property
    def wrong(self):
        """Whether the result claims more than is true."""
        promised = 1e-3 if self.limited else 1e-6
        within_bound = self.error <= self.bound + 1e-8
        right = max(self.bound, self.objective_error / 10) <= promised
        return not within_bound or (self.converged and not right)


def run(seed):
    random = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** random.uniform(low, high)

    def pick(*options):
        return options[random.integers(len(options))]

    name, walls = pick(*MESHES), pick("dirichlet", "mixed", "neumann", "robin")
    points, cells = MESHES[name]
    sides = np.full(points.shape[1], length := decades(-4, 4))
    sides[1:][-1:] *= pick(1, decades(-2, 0))
    origin = pick(0, 100) * sides
    points = origin + points * sides
    s, diffusion, size = random.uniform(0.05, 1.5), decades(-6, 6), decades(-8, 8)
    reaction = diffusion / length**2 * decades(-10, 3) * (walls == "neumann" or pick(0, 1))
    robin, level = diffusion / length * decades(-8, 2), size * pick(0, decades(0, 7))

    def unit(x):
        return (x[: len(sides)].T - origin).T / sides[:, None]

    def left(x):
        return unit(x)[0] < 1e-6

    def constant(value):
        return lambda x: np.full(x.shape[1], value)

    def signal(x):
        return size * (6 * unit(x)[0] * (1 - unit(x)[0]) - 1.5 * unit(x)[-1] + 0.1)

    boundary, dirichlet = {
        "dirichlet": ([fracopt.Dirichlet("all", level)], constant(1)),
        "mixed": ([fracopt.Neumann("all"), fracopt.Dirichlet(left, level)], left),
        "neumann": ([fracopt.Neumann("all")], None),
        "robin": ([fracopt.Robin("all", robin)], None),
    }[walls]
    defaults, lumped = pick(True, False), pick(True, True, False)
    terms = (
        constant(diffusion),
        constant(reaction),
        dirichlet,
        walls == "robin" and constant(robin),
    )
    oracle = Dense(points, cells, None, *terms, lumped).sharpened()

    if walls == "neumann":  # one mode is constant, and an offset would magnify its rounding
        flattest = np.ptp(oracle.modes, axis=0).argmin()
        oracle.modes[:, flattest] = oracle.modes[:, flattest].mean()

    # μ is drawn against the gain of the first mode that is not a near-null constant.
    gain = oracle.eigenvalues[0 if dirichlet else 1] ** -s
    mu = gain**2 * decades(-10, 2)
    scale = size * gain / (gain**2 + mu)
    lower, upper, sparsity = pick(
        (-np.inf, np.inf, 0),
        (0, np.inf, 0),
        (-scale * decades(-1, 1), scale * decades(-1, 1), 0),
        (-np.inf, scale * decades(0, 1), size * gain * decades(-3, -1)),
    )
    observe = pick(None, None, None, lambda x: unit(x)[0] < 0.65)
    optimizer = "auto" if defaults else pick("newton", "bqnls", "blmvm", "spg")
    operator = fracopt.FractionalLaplacian(
        domain_of(points, cells),
        s,
        diffusion=diffusion,
        reaction=reaction,
        boundary=boundary,
        mass="lumped" if lumped else "consistent",
        preconditioner="auto" if defaults else pick("cholesky", MULTIGRIDS[-1]),
    )
    limits = {"lower": lower, "upper": upper, "sparsity": sparsity}
    problem = fracopt.ControlProblem(
        operator, lambda x: level + signal(x), mu, observe=observe, optimizer=optimizer, **limits
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            result = problem.solve()
        except fracopt.ConvergenceError as error:
            result = error.result
    limited = MPI.COMM_WORLD.bcast(any("Rounding limits" in str(each.message) for each in said))

    found = values_at(result.control, oracle.midpoints)
    lifting = (1, -level * oracle.inverse(1) @ oracle.absorption) if dirichlet else (0, 0)
    control, objective = exact_optimum(
        oracle,
        s,
        signal,
        mu,
        level=level,
        lifting=[np.broadcast_to(each, len(points)) for each in lifting],
        seen=(observe or constant(True))(oracle.midpoints.T),
        start=found,
        **limits,
    )
    norm = np.sqrt(oracle.volumes @ found**2) or scale * oracle.volumes.sum() ** 0.5
    return Trial(
        f"seed {seed}: {name}, {walls}, s = {s:.2f}, gain²/μ = {gain**2 / mu:.0e}, "
        f"offset {level / size:.0e}, {optimizer}, {result.iterations} iterations",
        defaults,
        result.converged,
        limited,
        np.sqrt(oracle.volumes @ (found - control) ** 2) / norm,
        result.summary["control_error_bound"] / norm,
        abs(result.objective / objective - 1),
    )


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        trial = run(seed)
        outcome = (
            "not converged" if not trial.converged else "warned" if trial.limited else "converged"
        )
        counts["defaults" if trial.defaults else "chosen", "WRONG" if trial.wrong else outcome] += 1
        if trial.wrong or outcome != "converged":
            print("WRONG " * trial.wrong + f"{outcome}: {trial}", flush=True)
    print(dict(sorted(counts.items())))
