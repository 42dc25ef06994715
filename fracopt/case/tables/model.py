"""The model that a case's tables state."""

from collections.abc import Mapping
from typing import Any

from fracopt.base.errors import InputError
from fracopt.base.settings import keys_of
from fracopt.control.settings import ControlSettings, OptimizerSettings
from fracopt.drivers.accuracy.degree_choice import chosen_degree
from fracopt.drivers.model import Model
from fracopt.equations.prior import Prior
from fracopt.equations.settings import Coefficients, SolverSettings
from fracopt.equations.timing import Time
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.fem.walls.conditions import Dirichlet, Neumann, Robin
from fracopt.linalg.petsc.options import Options

CONDITIONS = {"dirichlet": Dirichlet, "neumann": Neumann, "robin": Robin}


def build_model(
    tables: dict[str, Any],
    sensors: Sensors | None = None,
    probes: Probes | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> Model:
    """To be solved, `tables` must have their files read, and numbers for their parameters."""
    given, solver = tables["equation"], tables["solver"]
    conditions = [
        CONDITIONS[entry["type"]](**{key: value for key, value in entry.items() if key != "type"})
        for entry in tables["boundary"]
    ]
    prior = Prior(**tables["prior"]) if "prior" in tables else None
    besides = {"boundary": conditions, "transient": "time" in tables, "prior": prior}
    return Model(
        given["s"],
        SolverSettings.picked_from(solver),
        Options(given=dict(petsc_options or {})),
        Coefficients.picked_from(given | besides),
        given["source"],
        ControlSettings.picked_from(tables["control"]) if "control" in tables else None,
        OptimizerSettings.picked_from(solver),
        sensors,
        Time(**{key: tables["time"][key] for key in keys_of(Time)}) if "time" in tables else None,
        probes=probes,
    )


def degree_of(tables: dict[str, Any]) -> int:
    given = tables["solver"].get("degree", 1)
    if given == "auto" and "adapt" not in tables:
        raise InputError(
            'solver.degree = "auto" follows the tolerance of [adapt], and there is none.'
        )
    control = ControlSettings.picked_from(tables["control"]) if "control" in tables else None
    return chosen_degree(given, tables.get("adapt", {}).get("tolerance"), control)


def refuse_conflicts(tables: dict[str, Any], *others: str) -> None:
    has = {"adapt": "adapt" in tables, "no estimate": tables["solver"]["estimate"] is False}
    build_model(tables).refuse_conflicts(*others, *filter(has.get, has))
