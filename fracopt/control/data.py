"""A control problem's regions and fields, resolved on the mesh but not yet integrated."""

from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from fracopt.base import checks
from fracopt.base.arrays import Indices, Mask, digest
from fracopt.base.settings import CELLS, roles_of
from fracopt.control.settings import ControlSettings
from fracopt.control.spaces.constraints import Constraints
from fracopt.equations.stationary import StationaryEquation
from fracopt.equations.timing import Time
from fracopt.equations.transient.grid import TimeGrid
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.probes import Probes
from fracopt.fem.sensors import Sensors
from fracopt.mesh.groups.regions import select_cells

_UNBOUNDED = {"lower": -np.inf, "upper": np.inf, "state_lower": -np.inf, "state_upper": np.inf}


class ControlData:
    """`observed` is None if the misfit counts everywhere. `grid` holds the steps in time fixed.

    `fields` has each field by its name, and `lists` those that are given for each actuator.
    """

    def __init__(
        self,
        equation: StationaryEquation,
        settings: ControlSettings,
        source: FieldLike,
        sensors: Sensors | None,
        probes: Probes | None,
        time: Time | None,
        grid: TimeGrid | None,
    ) -> None:
        self.equation, self.settings, self.sensors, self.time = equation, settings, sensors, time
        self.nodes, domain, timed = equation.domain.nodes, equation.domain, time is not None
        self.grid, self.probes = grid, probes
        settings.refuse_mismatch(sensors is not None, timed)
        given = {"source": source, "initial": time.initial if time else 0.0} | vars(settings)
        roles = {name: role for name, role in roles_of(settings).items() if given[name] is not None}
        self._regions = {
            name: select_cells(domain, given[name], name, equation.s)
            for name, role in roles.items()
            if role == CELLS
        }
        self._needed_in = {name: role.needed_in for name, role in roles.items() if role != CELLS}
        self.fields: dict[str, Field] = {}
        self.lists: dict[str, list[Any]] = {}
        for name in ("source", "initial", *self._needed_in):
            is_listed = isinstance(given.get(name), list | tuple) or (
                bool(given["actuators"]) and isinstance(given.get(name), np.ndarray)
            )
            if name in ("actuators", "lower", "upper") and is_listed:
                entries = enumerate(given[name], 1)
                self.lists[name] = [self._add(name, each, f"[{n}]") for n, each in entries]
            else:
                self._add(name, given[name])
        fields = self.fields
        self.region = self._regions.get("region", np.ones(len(domain.cells.owned), bool))
        self.observed: Mask | None = self._regions.get("observe")
        self.observed_cells = self._cells_in("observe")
        self.source, self.initial = fields["source"], fields["initial"]
        self.lower, self.upper, self.target = map(fields.get, ("lower", "upper", "target"))
        self.final_target = fields.get("final_target") or equation.field(0.0, "final_target")
        self.opaque = any(field.opaque for field in fields.values())

    def _add(self, key: str, given: FieldLike, suffix: str = "") -> Field | None:
        """An infinite bound is none."""
        if checks.is_number(given) and given == _UNBOUNDED.get(key):
            return None
        timed = self.time is not None and key != "actuators"
        return self.fields.setdefault(key + suffix, self.equation.field(given, key + suffix, timed))

    @cached_property
    def observed_mass(self) -> PETSc.Mat:
        discretization, observed = self.equation.discretization, self.observed
        return discretization.mass if observed is None else discretization.mass_matrix(observed)

    def constraints(self, lower: Field | None, upper: Field | None) -> Constraints:
        return Constraints(self.nodes, self.region, lower, upper, self.settings.sparsity)

    def fingerprint(self) -> list[Any]:
        """Return what changes, on this rank, if anything but μ and the order s does."""
        plain = vars(self.settings).keys() - roles_of(self.settings).keys() - {"mu"}
        return [
            self.equation.discretization,
            {name: len(entries) for name, entries in self.lists.items()},
            self.sensors,
            self.probes and self.probes.given,
            {name: getattr(self.settings, name) for name in plain},
            self.time and vars(self.time) | {"initial": None},
            {name: digest(cells) for name, cells in self._regions.items()},
            {
                name: field.fingerprint(self._cells_in(self._needed_in.get(name.split("[")[0])))
                for name, field in self.fields.items()
            },
        ]

    def _cells_in(self, region: str | None) -> Indices:
        return self.nodes.cells.owned[self._regions.get(region or "", slice(None))]
