"""Whether a stored run in time may go on as a given problem."""

import math
from typing import Any

import numpy as np

from fracopt.control.forward.transient import EvolutionProblem
from fracopt.drivers.model import Model
from fracopt.drivers.runs.identity import changed, identity_of, sample_times
from fracopt.output.checkpoints.evolution import StoredRun

_MAY_CHANGE = "Only the end, the solvers, and readings that are still to come may change."


def about(model: Model, problem: EvolutionProblem) -> dict[str, Any]:
    """Return what a checkpoint says of its problem."""
    times = sample_times(problem.time.end, problem.breaks)
    data = identity_of(model, problem.equation.domain, times)
    return _settings(model, problem) | {"data": data, "sampled_at": times, "breaks": problem.breaks}


def obstacle(stored: StoredRun, model: Model, problem: EvolutionProblem, digest: str) -> str | None:
    """Return why the run cannot go on. `digest` is what the first checkpoints kept of a case."""
    old, time, progress = stored.about, problem.time, stored.progress
    settings = _settings(model, problem)
    names = [name for name in ("s", "order", "save_every") if old[name] != settings[name]]
    if "data" in old:
        data = identity_of(model, problem.equation.domain, old["sampled_at"])
        names += changed(old["data"], data)
        past = problem.breaks[problem.breaks < progress.moment.t * (1 - 1e-9)]
        if not names and not np.isclose(past[:, None], old["breaks"], 1e-9, 0).any(axis=1).all():
            names.append("when the source or a Dirichlet value switches")
    elif old["digest"] != digest:
        names.append("one of [parameters], [equation], [[boundary]] and [sensors]")
    elif not _has_initial_value(stored, problem):
        names.append("time.initial")
    if None not in (old.get("radius"), settings["radius"]) and old["radius"] != settings["radius"]:
        names.append("sensors.radius")
    if old.get("mass", settings["mass"]) != settings["mass"]:
        names.append("solver.mass")
    if names:
        return f"its run solved another problem: {', '.join(names)} changed. {_MAY_CHANGE}"
    if not stored.is_intact:
        return "it is damaged (its values are not those that were written)."

    if old["tolerance"] is None and time.tolerance is not None:
        return "its steps are equal, and time.tolerance cannot hold for them."
    if old["tolerance"] is not None and (time.tolerance or 0) < old["tolerance"]:
        return f"its steps were chosen for time.tolerance = {old['tolerance']:g}. Keep that."
    length = time.end / (time.steps or 1)
    if not progress.grid.is_chosen and not math.isclose(progress.grid.unit, length, rel_tol=1e-9):
        return "its steps have another length. Keep end/steps as it was."
    if progress.moment.t > time.end * (1 + 1e-9):
        return f"its run is at t = {progress.moment.t:g}, beyond the end."
    if reading := problem.unknown_reading(progress, stored.series):
        return (
            f"the sensors changed: its run, which is at t = {progress.moment.t:g}, did not take "
            f"the earlier reading of {reading}. {_MAY_CHANGE}"
        )
    return None


def _settings(model: Model, problem: EvolutionProblem) -> dict[str, Any]:
    of_time = {name: getattr(problem.time, name) for name in ("order", "save_every", "tolerance")}
    radius = model.sensors.radius if model.sensors else None
    return of_time | {"s": model.s, "radius": radius, "mass": model.solver.mass}


def _has_initial_value(stored: StoredRun, problem: EvolutionProblem) -> bool:
    norm, initial = problem.equation.discretization.norm, stored.progress.moment.initial
    return norm(problem.first_moment().initial - initial) <= 1e-6 * norm(initial)
