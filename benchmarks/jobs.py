"""One measurement a process: `jobs.py JOB MESH` prints its rows as JSON. `run.py` starts these.

Times leave out assembly, and include every set-up: multigrid, spectral bounds and the rule.
"""

import json
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import building
import controls
import degrees
import meshes
import nonlinear
import numpy as np
import priors
from continuum import true_error, unit_source
from dolfinx.fem import Constant
from measuring import COMM, REPEATS, Row, peak_gib, resident_mib, timed
from units import fresh_amg_sum, in_units, poisson_seconds, side_of, state

from fracopt import ControlProblem, Domain, FractionalLaplacian, Sensors, Time
from fracopt.base.arrays import Floats
from fracopt.base.front import behind

PLUME = "exp(-30*((x - 0.4)^2 + (y - 0.6)^2))"
INCLUSIONS = "where(sin(3*pi*x)*sin(3*pi*y) > 0.5, 1e4, 1)"


def relative_error(operator: FractionalLaplacian, found: Floats, reference: Floats) -> float:
    norm = behind(operator).discretization.pencil.norm
    return norm(found - reference) / norm(reference)


def states(
    domain: Domain, diffusion: str | float = 1.0, orders: tuple[float, ...] = (0.5,)
) -> Iterator[Row]:
    tight = FractionalLaplacian(domain, 0.5, diffusion=diffusion, tolerance=1e-10)
    state(tight)  # compiles the loops
    for s in orders:

        def prepare(s: float = s) -> tuple[FractionalLaplacian, Callable[[], Floats]]:
            operator = FractionalLaplacian(domain, s, diffusion=diffusion)
            return operator, lambda: state(operator)

        row, found = in_units(prepare)
        tight.s = s
        yield {"s": s, **row, "error": relative_error(tight, found, state(tight))}


def methods(domain: Domain) -> Iterator[Row]:
    tight = FractionalLaplacian(domain, 0.5, tolerance=1e-11)
    default, paper = (FractionalLaplacian(domain, 0.5, method=m) for m in ("auto", "sinc"))
    reference = state(tight)
    works = {
        "fracopt's default": lambda: state(default),
        "a fresh AMG solve a rational pole": lambda: fresh_amg_sum(
            default, behind(default).inverse.stages()[-1]
        ),
        "the paper's solver": lambda: state(paper),
        "a fresh AMG solve a sinc shift": lambda: fresh_amg_sum(
            paper, behind(paper).inverse.stages()[-1]
        ),
    }
    units = [poisson_seconds(tight) for _ in range(REPEATS)]
    measured = {name: timed(work) for name, work in works.items()}
    unit = statistics.median(units + [poisson_seconds(tight) for _ in range(REPEATS)])
    yield {"method": "one Poisson solve", "seconds": unit, "units": 1.0}
    for name, (seconds, found) in measured.items():
        error = relative_error(tight, found, reference)
        yield {"method": name, "seconds": seconds, "units": seconds / unit, "error": error}


def wells(operator: FractionalLaplacian, count: int) -> Sensors:
    random = np.random.default_rng(0)
    points = random.uniform(0.05, 0.95, (count, 2))
    clean = operator.probe(operator.solve(PLUME), Sensors(points))
    return Sensors(points, clean + 1e-3 * random.standard_normal(count), 1e-3)


def sensors(domain: Domain) -> Iterator[Row]:
    """One run each. The memory is the peak so far."""
    truth = FractionalLaplacian(domain, 0.75, diffusion=2)
    unit = statistics.median(poisson_seconds(truth) for _ in range(REPEATS))

    def fit(readings: Sensors) -> Any:
        k = Constant(domain.mesh, 1.0)
        ranges = {"s": (0.05, 1.5), "k": (k, 0.01, 100)}
        return FractionalLaplacian(domain, 0.5, diffusion=k).fit(PLUME, readings, ranges)

    def recover(readings: Sensors, mu: float | str) -> Any:
        operator = FractionalLaplacian(domain, 0.75, diffusion=2)
        return ControlProblem(operator, mu=mu, sensors=readings, lower=0).solve()

    works: list[tuple[str, int, Callable[[Sensors], Any]]] = [
        *(("mu = 100 a sensor", n, partial(recover, mu=100 * n)) for n in (1000, 10_000)),
        ("mu = auto", 50, partial(recover, mu="auto")),
        ("fit of s and k", 50, fit),
    ]
    for name, count, work in works:
        seconds, result = timed(work, wells(truth, count))
        row = {
            "work": name,
            "sensors": count,
            "applications": result.summary["operator_applications"],
        }
        yield row | {"seconds": seconds, "units": seconds / unit, "peak_gib": peak_gib()}


def evolution(
    domain: Domain, source: str = "1", orders: tuple[float, ...] = (1, 0.5)
) -> Iterator[Row]:
    """100 steps."""
    state(FractionalLaplacian(domain, 0.5))  # compiles the loops
    for order in orders:

        def prepare(order: float = order) -> tuple[FractionalLaplacian, Callable[[], Any]]:
            operator = FractionalLaplacian(domain, 0.5)
            return operator, partial(operator.evolve, source, Time(0.5, 100, PLUME, order))

        row, result = in_units(prepare)
        yield {
            "order": order,
            **row,
            **{k: result.summary[k] for k in ("preconditioner", "operator_applications")},
        }


def long_evolution(domain: Domain) -> Iterator[Row]:
    """With the series and the checkpoints written."""
    for order in (1, 0.5):
        row: Row = {"order": order}

        def measure(record: Row, row: Row = row) -> None:
            if record["step"] in (200, 1000, 2000):
                row[f"mib_at_{record['step']}"] = resident_mib()

        with tempfile.TemporaryDirectory() as folder:
            FractionalLaplacian(domain, 0.5).evolve(
                1, Time(0.5, 2000, PLUME, order), folder, callback=measure
            )
        yield row


def probed_evolution(domain: Domain) -> Iterator[Row]:
    """With 40 probes, which read at every step. The times are of whole runs."""
    probes = Sensors(np.random.default_rng(0).uniform(0, 1, (40, 2)))
    for steps in (1000, 1000, 100_000, 1000):  # the first compiles the loops
        began = time.perf_counter()
        FractionalLaplacian(domain, 0.5).evolve(1, Time(0.5, steps, PLUME), sensors=probes)
        yield {"steps": steps, "ms_a_step": 1e3 * (time.perf_counter() - began) / steps}


def size(domain: Domain, repeats: int = REPEATS) -> Iterator[Row]:
    seconds = []
    for _ in range(repeats):
        seconds.append(timed(state, FractionalLaplacian(domain, 0.5))[0])
        if len(seconds) == 1:
            peak = peak_gib()
    yield {"seconds": statistics.median(seconds), "peak_gib": peak}


def repeated(domain: Domain) -> Iterator[Row]:
    operator = FractionalLaplacian(domain, 0.5)
    for count in range(1, 201):
        operator.solve(lambda x, count=count: np.sin(count * x[0]))
        if count in (10, 100, 200):
            yield {"applications": count, "resident_mib": resident_mib()}


def accuracy(domain: Domain) -> Iterator[Row]:
    """Whole solves for s = 0.1 and the source 1, on uniform meshes up to the given one."""
    finest = side_of(domain)

    def uniform(n: int) -> Any:
        return FractionalLaplacian(Domain(meshes.create(f"square-{n}")), 0.1).solve(1)

    uniform(4)  # compiles the forms
    for n in (finest // 16, finest // 4, finest):
        seconds, state = timed(uniform, n)
        error = true_error(state, partial(unit_source, s=0.1, dimension=2), samples=10**5)
        yield {"nodes": (n + 1) ** 2, "error": error, "seconds": seconds}


JOBS: dict[str, Callable[[Domain], Iterator[Row]]] = {
    "methods": methods,
    "states": states,
    "orders": partial(states, orders=(0.05, 0.5, 0.95)),
    "strip": controls.strip,
    "large_strip": controls.large_strip,
    "contrast": lambda domain: states(domain, INCLUSIONS),
    "control": controls.papers,
    "small_mu": controls.small_mu,
    "control_in_time": controls.in_time,
    "nonlinear_state": nonlinear.steady,
    "nonlinear_control": nonlinear.controlled,
    "allen_cahn": nonlinear.allen_cahn,
    "state_bound": nonlinear.capped,
    "matrix_power": building.matrix_power,
    "derivatives": building.derivatives,
    "fits": building.fits,
    "accuracy": accuracy,
    "quadratic": degrees.quadratic_state,
    "degrees": degrees.against_time,
    "degree_control": degrees.control,
    "sensors": sensors,
    "prior_fit": priors.fit_in_applications,
    "dense_fit": priors.fit_against_dense,
    "many_readings": priors.many_readings,
    "large_fit": priors.large_fit,
    "evolution": evolution,
    "moving": partial(evolution, source="exp(-50*((x - 0.2 - t)^2 + (y - 0.5)^2))", orders=(1,)),
    "long_evolution": long_evolution,
    "probed_evolution": probed_evolution,
    "size": size,
    "largest": lambda domain: size(domain, 1),
    "repeated": repeated,
}

if __name__ == "__main__":
    job, mesh = sys.argv[1:]
    domain = Domain(meshes.create(mesh))
    common = {"mesh": mesh, "nodes": behind(domain).nodes.global_count, "ranks": COMM.size}
    for row in JOBS[job](domain):
        if COMM.rank == 0:
            print(json.dumps(common | row), flush=True)
