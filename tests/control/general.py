"""One control problem, stationary or in time, with its dense program."""

import numpy as np
from in_time import SpaceTime
from oracles import Dense
from programs import Equation, Program
from support import domain_of, jittered, values_at

from fracopt import ControlProblem, Dirichlet, FractionalLaplacian, Time

MESH, S, END, STEPS, LEVEL = jittered(4), 0.6, 0.7, 3, 0.1
DENSE = Dense(*MESH)
SHAPES = [lambda x: x[0] ** 2, lambda x: 2.0 * (x[0] < 0.5), lambda x: x[1] * (1 - x[0])]
ACTUATORS = ["x^2", {"all": 0, "x < 0.5": 2}, SHAPES[2]]


def target(x, *time):
    return 3 * x[0] * x[1]


def posed(mu, order=None, nonlinear=False, actuators=False, sparsity=0, **others):
    """Return the problem and its program. Without an `order` it is stationary."""
    operator = FractionalLaplacian(
        domain_of(*MESH),
        S,
        boundary=Dirichlet("all", LEVEL),
        nonlinear="4*u^3 - u" * nonlinear or None,
    )
    term = (lambda u, x, t: 4 * u**3 - u) if nonlinear else None
    if order:
        scheme = SpaceTime(DENSE, S, END, STEPS, order)
        level = lambda x, t=None: LEVEL + 0 * x[0]  # noqa: E731
        data = {"initial": level, "walls": level, "source": lambda x, t: x[1]}
        equation, misfit = Equation.in_time(scheme, term, **data), scheme.misfit(target)
    else:
        linear = LEVEL + DENSE.solve(S, lambda x: x[1])
        equation, misfit = Equation.stationary(DENSE, S, linear, term), DENSE.misfit(target)
    problem = ControlProblem(
        operator,
        target,
        mu,
        source="y",
        sparsity=sparsity,
        time=order and Time(END, STEPS, LEVEL, order),
        actuators=ACTUATORS if actuators else None,
        **others,
    )
    return problem, Program(equation, misfit, mu, sparsity, actuators=actuators and SHAPES)


def on_steps(result, name, points):
    frames = result.series[1:] if result.series else [{name: getattr(result, name)}]
    return np.array([values_at(frame[name], points) for frame in frames])


def unknowns_of(result):
    amplitudes = result.amplitudes
    return np.ravel(
        on_steps(result, "control", DENSE.midpoints) if amplitudes is None else amplitudes
    )
