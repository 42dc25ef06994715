"""Where a likelihood's search starts, and the range of a noise that nobody has stated."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fracopt.base.errors import ConvergenceError, InputError
from fracopt.base.parallel import unwarned, warn_once
from fracopt.drivers.fitting.likelihood.surface import Surface
from fracopt.drivers.fitting.unknowns import Unknown, require_starts, statistical_names
from fracopt.drivers.model import Model

# The least ν that is tried. At 0 the variance is infinite.
_ROUGHEST = 0.02
# A noise that nobody has stated is sought between these multiples of the readings' spread.
_NOISE_RANGE = 1e-3, 10
# From a size that is so far off the readings' spread, the search may lose its way.
_FAR_OFF = 30


def completed(
    unknowns: Mapping[str, Unknown], model: Model, surface: Surface
) -> dict[str, Unknown]:
    """Fill in the starts, add sigma if the sensors lack it, and keep s where it has a range."""
    assert model.prior and model.sensors
    found, sigma, comm = dict(unknowns), model.sensors.sigma, surface.evidence.comm
    for name in found.keys() & set(statistical_names(model.prior)) - {"sigma"}:
        found[name] = replace(found[name], start=getattr(model.prior, name))
    least = (surface.dimension / 2 + _ROUGHEST) / 2
    if "s" in found and found["s"].low < least < found["s"].high:
        warn_once(comm, f"A prior needs 2s > dimension/2, so s is sought from {least:g} on.")
        found["s"] = replace(found["s"], low=least)
    if sigma is not None and "sigma" in found:
        if np.ptp(sigma) > 1e-9 * sigma.max():
            raise InputError(
                "A fit finds one sigma for all readings, and these have different ones. Take "
                "sigma out of the fit, or give the sensors one number."
            )
        found["sigma"] = replace(found["sigma"], start=float(sigma[0]))
    require_starts({name: each for name, each in found.items() if not math.isnan(each.start)})
    with unwarned():
        return comm.bcast(
            _at_the_readings_scale(found, with_a_sigma(model), surface, sigma is None)
        )


def with_a_sigma(model: Model) -> Model:
    assert model.sensors
    has_one = model.sensors.sigma is not None
    return model if has_one else replace(model, sensors=replace(model.sensors, sigma=1))


def _at_the_readings_scale(
    found: dict[str, Unknown], model: Model, surface: Surface, lacks_sigma: bool
) -> dict[str, Unknown]:
    assert model.prior
    try:
        spread = surface.unexplained(model)
        size = surface.prior_spread(model) if "mu" in found else model.prior.sd
    except ConvergenceError:  # the search will report it
        spread, size = float(np.std(surface.evidence.values)), None
    spread = spread or 1.0
    if lacks_sigma:
        low, high = (spread * each for each in _NOISE_RANGE)
        found["sigma"] = _from(found.get("sigma", Unknown(math.nan, low, high)), spread / 3)
    elif "sigma" in found and not 1 / _FAR_OFF < found["sigma"].start / spread < _FAR_OFF:
        found["sigma"] = _from(found["sigma"], spread / 3)
    if size and not 1 / _FAR_OFF < size / spread < _FAR_OFF:
        for name, power in (("sd", 1), ("mu", -2)):
            if name in found and name in statistical_names(model.prior):
                found[name] = _from(found[name], found[name].start * (spread / size) ** power)
    return found


def _from(unknown: Unknown, start: float) -> Unknown:
    return replace(unknown, start=min(max(start, unknown.low), unknown.high))
