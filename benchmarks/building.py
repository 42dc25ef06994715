"""What other programs build on: the power of given matrices, and derivatives of a solve."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

from mpi4py import MPI  # noqa: F401 (the bundled DOLFINx needs it first)

import numpy as np
import ufl
from dolfinx import fem
from measuring import REPEATS, Row, timed
from petsc4py import PETSc
from units import state

from fracopt import Domain, FractionalLaplacian, MatrixPower, Sensors
from fracopt.base.front import behind
from fracopt.drivers.fitting.least_squares import Fit
from fracopt.rules.rational import rational_rule


def _medians(rounds: Callable[[], dict[str, float]], repeats: int = 7) -> dict[str, float]:
    rounds()  # compiles the loops and the forms
    found = [rounds() for _ in range(repeats)]
    return {name: statistics.median(each[name] for each in found) for name in found[0]}


def matrix_power(domain: Domain) -> Iterator[Row]:
    """The first application includes all set-up: for MatrixPower, its copies and checks too."""
    for mass in ("lumped", "consistent"):

        def rounds(mass: str = mass) -> dict[str, float]:
            own = _first_and_later(partial(_own, FractionalLaplacian(domain, 0.5, mass=mass)))
            pencil = behind(FractionalLaplacian(domain, 0.5, mass=mass)).discretization.pencil
            weights = pencil.consistent or _diagonal(pencil.stiffness, pencil.lumped)
            given = _first_and_later(
                lambda: partial(MatrixPower(pencil.stiffness, weights, 0.5).solve, pencil.lumped)
            )
            return dict(
                zip(("first", "later", "first_given", "later_given"), own + given, strict=True)
            )

        seconds = _medians(rounds)
        ratios = {f"{k}_ratio": seconds[f"{k}_given"] / seconds[k] for k in ("first", "later")}
        yield {"mass": mass, **seconds, **ratios}


def _own(operator: FractionalLaplacian) -> Callable[[], Any]:
    return partial(state, operator)


def _first_and_later(set_up: Callable[[], Callable[[], Any]]) -> tuple[float, float]:
    seconds, apply = timed(set_up)
    return seconds + timed(apply)[0], timed(apply)[0]


def _diagonal(like: PETSc.Mat, values: Any) -> PETSc.Mat:
    rows = np.arange(len(values) + 1, dtype=PETSc.IntType)
    csr = rows, rows[:-1] + like.getOwnershipRange()[0], values
    return PETSc.Mat().createAIJ(like.getSizes(), csr=csr, comm=like.comm)


def fits(domain: Domain) -> Iterator[Row]:
    """Fits of s and one more value, with tangents and with differences alone."""
    points = np.random.default_rng(0).uniform(0.05, 0.95, (50, 2))
    x, k = ufl.SpatialCoordinate(domain.mesh), fem.Constant(domain.mesh, 1.0)
    plume = ufl.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2))
    problems: dict[str, tuple[Any, dict[str, Any]]] = {
        "the source's strength": (k * plume, {}),
        "the diffusion": (plume, {"diffusion": k}),
        "a growth rate": (30 * plume, {"nonlinear": lambda u: k * u * (u - 1)}),
    }
    for name, (source, options) in problems.items():
        k.value, row = 2, {"s and": name}
        truth = FractionalLaplacian(domain, 0.75, **options)
        clean = truth.probe(truth.solve(source), Sensors(points))
        noise = 0.01 * clean.max() * np.random.default_rng(1).standard_normal(len(points))
        sensors, ranges = Sensors(points, clean + noise), {"s": (0.05, 1), "k": (k, 0.01, 100)}
        seconds = _medians(partial(_both_ways, domain, options, source, sensors, ranges), REPEATS)
        yield row | seconds | {"ratio": seconds["tangents"] / seconds["differences"]}


def _both_ways(
    domain: Domain, options: dict[str, Any], source: Any, sensors: Sensors, ranges: dict[str, Any]
) -> dict[str, float]:
    seconds = {}
    for way in ("tangents", "differences"):
        ranges["k"][0].value = 1
        rational_rule.cache_clear()  # a fit meets each order for the first time
        fit = FractionalLaplacian(domain, 0.5, **options).fit
        with mock.patch.object(Fit, "_has_tangents", way == "tangents"):
            seconds[way] = timed(partial(fit, source, sensors, ranges, estimate=False))[0]
    return seconds


def derivatives(domain: Domain) -> Iterator[Row]:
    """In applications of the operator that is set up already, for a diffusion on each cell."""
    diffusion = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: 1 + x[0] * x[1])

    def rounds() -> dict[str, float]:
        operator = FractionalLaplacian(domain, 0.5, diffusion=diffusion)
        state(operator)
        seconds = {"application": timed(state, operator)[0]}
        seconds["state"], linear = timed(operator.linearize, 1.0)
        functional = ufl.derivative(linear.state**2 * ufl.dx, linear.state)
        seconds["gradient in the diffusion"] = timed(linear.gradient, functional, diffusion)[0]
        seconds["a second one"] = timed(linear.gradient, functional, diffusion)[0]
        seconds["tangent in the diffusion"] = timed(linear.tangent, {diffusion: diffusion})[0]
        seconds["tangent in s"] = timed(linear.tangent, {"s": 1})[0]
        return seconds

    seconds = _medians(rounds)
    for work, each in seconds.items():
        yield {"work": work, "seconds": each, "applications": each / seconds["application"]}
