"""Problems whose state is known at every time, for chosen steps. Run it for the manual's table."""

from functools import cache

import numpy as np
from in_time import exact_in_time
from oracles import Dense
from support import domain_of, jittered, values_at

from fracopt import FractionalLaplacian, Sensors, Time

MESH, S = jittered(40, 1), 0.7
WELLS = np.array([[0.21], [0.55]])


@cache
def oracle():
    return Dense(*MESH)


def left_half(x):
    return 1.0 * (x[0] < 0.5)


# The source, its switches as (time, height), and the initial value.
PROBLEMS = {
    "slug": ("300*(t > 0.3137)*(t < 0.3151)*(x < 0.5)", [(0.3137, 300), (0.3151, -300)], 0),
    "jump": ("where(t < 0.437, 1, -2)*(x < 0.5)", [(0, 1), (0.437, -3)], 0),
    "stiff start": (0, [], 1),
}


def exact(name, order, t):
    _, switches, initial = PROBLEMS[name]
    load = oracle().load(left_half)
    parts = [
        height * exact_in_time(oracle(), S, order, t - at, 0 * load, load)
        for at, height in switches
        if at < t
    ]
    return sum(parts, exact_in_time(oracle(), S, order, t, initial * load))


def evolved(name, order, tolerance, times=None, folder=None, **keywords):
    source, _, initial = PROBLEMS[name]
    time = Time(
        1, initial=left_half if initial else 0, order=order, tolerance=tolerance, **keywords
    )
    sensors = None
    if times is not None:
        sensors = Sensors(np.tile(WELLS, (len(times), 1)), times=np.repeat(times, len(WELLS)))
    return FractionalLaplacian(domain_of(*MESH), S).evolve(source, time, folder, sensors=sensors)


def state_error(name, order, t, state):
    expected = exact(name, order, t)
    return oracle().norm(values_at(state, MESH[0]) - expected) / (oracle().norm(expected) or 1)


def readings_error(name, order, times, result):
    expected = np.array([oracle().reader(WELLS) @ exact(name, order, t) for t in times])
    errors = np.reshape(result.sensors["model"], expected.shape) - expected
    return (np.abs(errors).max(axis=0) / np.abs(expected).max(axis=0)).max()


def steps_of(result):
    return len(result.summary["time_history"]) - 1


if __name__ == "__main__":
    for name in PROBLEMS:
        for order in (0.3, 0.5, 0.8, 1):
            results = {10.0**-k: evolved(name, order, 10.0**-k) for k in range(2, 7)}
            figures = (
                f"{state_error(name, order, 1, each.state) / tolerance:.2f} ({steps_of(each)})"
                for tolerance, each in results.items()
            )
            print(f"{name}, order {order}: error over tolerance (steps):", *figures, flush=True)
    decades = np.geomspace(1e-4, 1, 25)
    for order in (0.3, 0.5, 0.8, 1):
        result = evolved("stiff start", order, 1e-4, decades)
        error = readings_error("stiff start", order, decades, result)
        print(f"Readings over four decades, order {order}: {error:.1e} in {steps_of(result)} steps")
