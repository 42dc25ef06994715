"""Prints the figures of docs/accuracy.md: `python tests/accuracy_table.py [PART...]`.

It runs on any number of ranks.
"""

import sys
from functools import partial

from mpi4py import MPI

import anisotropic
import numpy as np
from continuum import control_problem, true_error, unit_source
from support import WAVE, domain_of, jittered, shape

from fracopt import ControlProblem, ConvergenceError, FractionalLaplacian
from fracopt.mesh.flat import own_cells, own_points
from fracopt.mesh.search.locator import Locator
from fracopt.mesh.serial import SerialMesh


def say(text):
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


def box(n, dimension=2):
    return domain_of(*jittered(n, dimension))


def as_callable(function):
    space = function.function_space
    mesh, cells = space.mesh, own_cells(space.mesh)
    parts = (own_points(mesh), cells, function.x.array[space.dofmap.list[: len(cells)]])
    points, cells, values = (np.concatenate(mesh.comm.allgather(part)) for part in parts)
    locator = Locator(SerialMesh(mesh.topology.cell_name(), points, cells))

    def at(x):
        cell, shares, _ = locator.locate(x)
        basis = space.element.basix_element.tabulate(0, shares[:, 1:].copy())[0, :, :, 0]
        return (values[cell] * basis).sum(axis=1)

    return at


def much_finer(adapt, nodes):
    try:
        return adapt(1e-8, max_nodes=nodes)
    except ConvergenceError as error:
        return error.result


def ratios(name, domain, s, source, tolerance, exact=None, degree=1, **coefficients):
    operator = FractionalLaplacian(domain, s, degree=degree, **coefficients)
    exact = exact or as_callable(
        much_finer(partial(operator.adapt, source), 12_000 * degree**2).state
    )
    uniform = operator.estimate_error(source) / true_error(operator.solve(source), exact)
    result = operator.adapt(source, tolerance)
    adapted = result.estimate_error()["state"] / true_error(
        result.state, exact, samples=10_000 * degree
    )
    say(f"{name}, s = {s}: {uniform:.2f} uniform, {adapted:.2f} on {result.summary['nodes']} nodes")


def estimates(degree=1):
    """Above degree 1 the tolerances are lower, but for the jumps that a small s leaves sharp."""
    inclusion = "where(max(abs(x - 0.5), abs(y - 0.5)) < 0.25, 100, 1)"
    show, lower = partial(ratios, degree=degree), 0.1 ** (degree - 1)
    for s in (0.05, 0.5, 1.5):

        def wave(x, s=s):
            return np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]) * (8 * np.pi**2) ** -s

        n, checkerboard = 16 if degree == 1 else 8, "sign((x - 0.5)*(y - 0.5))"
        show("smooth", box(n), s, WAVE, 1e-2 * lower, wave)
        show("source 1", box(n), s, 1, 1e-2 * lower, partial(unit_source, s=s, dimension=2))
        cube = partial(unit_source, s=s, dimension=3)
        show("cube", box(n // 2, 3), s, 1, (0.06 if s < 0.1 else 0.06 * lower**0.7), cube)
        show("checkerboard", box(n), s, checkerboard, 0.2 / degree if s < 0.1 else 1e-2 * lower)
        show("L-shape", shape("lshape", n // 2), s, 1, 2e-2 * lower)
        tolerance = 0.1 / degree if s < 0.1 else 1e-2 * lower
        show("contrast", shape("square", n), s, 1, tolerance, diffusion=inclusion)


def controls(degree=1):
    for s in (0.05, 0.5, 1.5):
        peak = unit_source(np.full((3, 1), 0.5), s, 2)[0]
        arguments, errors = control_problem(s, 0.1 * peak**2, 0.4 * peak, 0.85 * peak)
        arguments["discretization"] = "p0" if degree == 1 else "variational"
        operator = FractionalLaplacian(box(16 if degree == 1 else 8), s, degree=degree)
        problem = ControlProblem(operator, **arguments)
        adapted = problem.adapt((1e-2 if s < 1 else 5e-2) * 0.1 ** (degree - 1))
        for name, result in (("uniform", problem.solve()), ("adapted", adapted)):
            found = result.estimate_error()
            shares = [f"{key} {found[key] / error:.2f}" for key, error in errors(result).items()]
            say(f"control problem, s = {s}, {name}: {', '.join(shares)}")


def state(s, tolerance, dimension=2, degree=1):
    operator = FractionalLaplacian(box(8 if dimension == 2 else 4, dimension), s, degree=degree)
    result = operator.adapt(1, tolerance)
    error = true_error(result.state, partial(unit_source, s=s, dimension=dimension), samples=10**5)
    say(f"{dimension}D, s = {s}, {tolerance:g}: {error:.2e} on {result.summary['nodes']:,} nodes")


def control():
    arguments, errors = control_problem(0.2)
    result = ControlProblem(FractionalLaplacian(box(8), 0.2), **arguments).adapt(3e-3)
    listed = ", ".join(f"{name} {error:.2e}" for name, error in errors(result).items())
    say(f"control problem: {listed} on {result.summary['nodes']:,} nodes")


def rates():
    for s in (0.25, 0.9):
        adapt = partial(FractionalLaplacian(shape("lshape", 2), s).adapt, 1)
        exact, results = as_callable(much_finer(adapt, 80_000).state), [adapt(2e-2), adapt(1e-3)]
        nodes = [result.summary["nodes"] for result in results]
        errors = [true_error(result.state, exact, samples=10**5) for result in results]
        rate = np.log(errors[1] / errors[0]) / np.log(nodes[1] / nodes[0])
        say(f"L-shape, s = {s}: nodes^{rate:.2f} from {nodes[0]:,} to {nodes[1]:,}")


def anisotropy():
    for name, (arguments, source, exact), tolerance in [
        ("square, s = 1", anisotropic.layered(1, 1e-4, regular=True), 1e-2),
        ("square, s = 0.1", anisotropic.layered(0.1, 1e-4, regular=True), 2e-2),
        ("sheared, s = 1.5", anisotropic.sheared(1.5, 1e-4), 2e-2),
        ("by region, s = 1", anisotropic.by_region(1e-4), 1e-2),
        ("turning, s = 1", anisotropic.turning(1e-4), 1e-2),
        ("cube, s = 1", anisotropic.layered(1, 1e-4, 3, regular=True), 0.1),
    ]:
        result = FractionalLaplacian(arguments.pop("domain"), **arguments).adapt(source, tolerance)
        error, nodes = true_error(result.state, exact), result.summary["nodes"]
        ratio = result.estimate_error()["state"] / error
        say(f"{name}, {tolerance:g}: {error:.2e} on {nodes:,} nodes, estimate {ratio:.2f} times it")


PARTS = {
    "estimates": estimates,
    "controls": controls,
    **{f"{part.__name__}-{p}": partial(part, p) for p in (2, 3) for part in (estimates, controls)},
    "square": partial(state, 0.1, 1e-3),
    "finer": partial(state, 0.1, 1e-4),
    "control": control,
    "cube": partial(state, 0.25, 1e-2, 3),
    "finer-cube": partial(state, 0.25, 2e-3, 3, 2),
    "rates": rates,
    "anisotropy": anisotropy,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
