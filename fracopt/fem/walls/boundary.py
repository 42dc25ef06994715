"""The boundary conditions on a mesh: the fixed nodes, the Robin matrices and the walls' data."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, warn_once
from fracopt.fem.fields.field import Field, FieldLike
from fracopt.fem.quadrature.feature_rule import find_formulas
from fracopt.fem.walls.conditions import Condition, Dirichlet, Neumann, Robin
from fracopt.fem.walls.dolfinx_conditions import is_dolfinx_condition, nodes_and_values
from fracopt.fem.walls.facets import FacetRule, compute_hidden_means, facet_rules
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.groups.regions import Part, select_part


class Boundary:
    """The conditions, resolved on a mesh. Where they overlap, the later one holds.

    Attributes:
        fixed: Whether each own node has a Dirichlet value.
        values: Those values at t = 0, and 0 at the other nodes.
        load: That of the fluxes and of the Robin values, at t = 0.
        inflow: The load of the `inflows` at t = 0. It is a source, and is not lifted.
        robin: Cells with a Robin facet, each with that facet's matrix.
        held: The Dirichlet parts, each with its value and the condition as it was given.
        loaded: The fluxes and the Robin values, each with its part and the rules of its load.
        inflows: The sources on the boundary, in the same form.
        exchanging: Each Robin coefficient, with the plain rules of its part, and any value.
        walls: Whether each facet of each own cell is Dirichlet.
        all_dirichlet: Whether the whole boundary is Dirichlet.
    """

    def __init__(
        self, domain: GroupedMesh, conditions: Sequence[Condition], s: float, timed: bool = False
    ) -> None:
        self._domain, self._nodes, self._cells = domain, domain.nodes, domain.cells
        self.robin: list[tuple[Indices, Floats]] = []
        self.held: list[tuple[Part, Field, Any]] = []
        self.exchanging: list[tuple[Field, list[FacetRule], Field | None]] = []
        self.loaded: list[tuple[Part, Field, list[FacetRule]]] = []
        self.inflows: list[tuple[Part, Field, list[FacetRule]]] = []
        self._unconfirmed_fluxes: list[str] = []
        is_open = any(isinstance(each, Neumann | Robin) for each in conditions)
        self.all_dirichlet = not (is_open or domain.seams)
        self.fields: list[Field] = []

        covered, claims = np.zeros_like(domain.exterior), []
        for number, given in reversed(list(enumerate(conditions, 1))):
            name = f"boundary[{number}]"
            condition, part = self._resolve(given, name, s)
            own = part.facets & ~covered
            if anywhere(domain.comm, part.facets) and not anywhere(domain.comm, own):
                raise InputError(
                    f"{name} has no effect, because later entries cover all of it. "
                    "Put general entries first and specific ones last."
                )
            claims.append((name, given, condition, Part(own, part.nodes)))
            covered |= part.facets

        rest = domain.boundary & ~covered
        if any(map(is_dolfinx_condition, conditions)) and anywhere(domain.comm, rest):
            warn_once(
                domain.comm,
                "The boundary that no condition covers is held at 0, where DOLFINx would insulate "
                "it. Put fracopt.Neumann('all') first, or fracopt.Dirichlet('all') to keep this.",
            )
        self.fixed = self._nodes.sum_at(self._nodes.of_facets(rest)) > 0
        self.walls = rest

        def field(given: FieldLike, name: str, **options: bool) -> Field:
            self.fields.append(Field(domain, given, name, s, **options))
            return self.fields[-1]

        for name, stated, condition, part in reversed(claims):
            if isinstance(condition, Dirichlet):
                self.walls = self.walls | part.facets
                value = field(condition.value, f"{name}.value", timed=timed)
                self.held.append((part, value, stated))
                continue
            rules = plain = [*facet_rules(self._cells, part.facets)]
            key = "value" if isinstance(condition, Robin) else "flux"
            given = getattr(condition, key)
            data = None if given is None else field(given, f"{name}.{key}", timed=timed)
            if isinstance(condition, Robin):
                coefficient = field(condition.coefficient, f"{name}.coefficient", non_negative=True)
                rules = [rule.times(coefficient) for rule in plain]
                self.robin += [(rule.cells, rule.matrices()) for rule in rules]
                self.exchanging.append((coefficient, plain, data))
            if data is not None:
                self.loaded.append((part, data, rules))
            if isinstance(condition, Neumann):
                if data is not None and data.constant != 0 and not condition.lifting:
                    self._unconfirmed_fluxes.append(data.name)
                if condition.inflow is not None:
                    inflow = field(condition.inflow, f"{name}.inflow", timed=timed)
                    self.inflows.append((part, inflow, rules))
        self.values, self.load = self.values_at(0.0), self.load_at(0.0)
        self.inflow = self.assemble_inflow(0.0)

    @property
    def has_data(self) -> bool:
        """Whether any value, flux or inflow is nonzero at t = 0. Collective."""
        vectors = self.values, self.load, self.inflow
        return anywhere(self._domain.comm, any(vector.any() for vector in vectors))

    def validate_transient_flux(self, s: float) -> None:
        """Refuse a `flux` in time with s != 1, unless its condition has `lifting = true`."""
        if s != 1 and self._unconfirmed_fluxes:
            raise InputError(
                f"{self._unconfirmed_fluxes[0]} sets the normal derivative. In time with "
                f"s = {s:g}, the mass that enters is not its integral. Use inflow, which conserves "
                "mass for every s, or set lifting = true to keep the normal derivative."
            )

    def values_at(self, t: float) -> Floats:
        values = np.zeros(self._nodes.count)
        for part, field, _ in self.held:
            touched, means = self.on_nodes(part, field.at(t))
            values[touched] = means[touched]
            self.fixed |= touched
        return values

    def load_at(self, t: float) -> Floats:
        loads = (self.load_of(field.at(t), rules) for _, field, rules in self.loaded)
        return sum(loads, np.zeros(self._nodes.count))

    def assemble_inflow(self, t: float) -> Floats:
        loads = (self.load_of(field.at(t), rules) for _, field, rules in self.inflows)
        return sum(loads, np.zeros(self._nodes.count))

    def load_of(self, field: Field, rules: list[FacetRule]) -> Floats:
        nodes, moments = self._nodes, np.vstack([rule.moments(field) for rule in rules])
        return nodes.sum_at(nodes.of_cells[np.hstack([rule.cells for rule in rules])], moments)

    def data_at_nodes(self) -> Iterator[tuple[Field, Indices, Floats]]:
        """Yield each value, flux and inflow, with the cells and the points of its nodes."""
        cells, element = self._cells, self._cells.element
        for part, field, _ in (*self.held, *self.loaded, *self.inflows):
            is_used, (cell, facet) = part.nodes.copy(), np.nonzero(part.facets)
            is_used[cell[:, None], element.facets[facet]] = True
            touching = cells.owned[is_used.any(axis=1)]
            x = cells.points(touching, element.points)[:, is_used[touching]]
            yield field, np.nonzero(is_used)[0], x

    def _resolve(self, condition: Any, name: str, s: float) -> tuple[Condition, Part]:
        domain = self._domain
        if is_dolfinx_condition(condition):
            part, values = nodes_and_values(domain, condition, name)
            return Dirichlet((), values), part
        part = select_part(domain, condition.where, f"{name}.where", s)
        if isinstance(condition, Dirichlet):
            return condition, part
        walls = Part(part.facets & domain.boundary, np.zeros_like(part.nodes))
        is_given = anywhere(domain.comm, part.facets.any() or part.nodes.any())
        if is_given and not anywhere(domain.comm, walls.facets):
            raise InputError(
                f"{name}.where contains no part of the boundary. Only a Dirichlet part may lie "
                "within the mesh or on a periodic seam, or be a point."
            )
        if anywhere(domain.comm, part.facets & ~domain.boundary):
            warn_once(
                domain.comm,
                f"{name}.where has facets within the mesh, on which only a Dirichlet condition "
                "acts.",
            )
        return condition, walls

    def on_nodes(self, part: Part, value: Field) -> tuple[Mask, Floats]:
        """Return a Dirichlet part's nodes, and the mean of what their cells see of a value.

        A feature between the nodes of a facet adds its mean over that facet to them.
        """
        places = self.places_of(part)
        nodes = np.concatenate([each.ravel() for _, _, each in places])
        blocks = [value.values(cells, points) for cells, points, _ in places]
        if any(find_formulas([value], self._cells.owned)):
            for facet in range(len(self._cells.facets)):
                blocks[facet] += compute_hidden_means(
                    value, places[facet][0], facet, blocks[facet]
                )[:, None]
        values = np.concatenate([block.ravel() for block in blocks])
        return self._nodes.sum_at(nodes) > 0, self._nodes.mean_at(nodes, values)

    def places_of(self, part: Part) -> list[tuple[Indices, Floats, Indices]]:
        """Return cells, reference points in them, and the local nodes there, for a part."""
        cells = self._cells
        sides = list(zip(part.facets.T, cells.element.facets, strict=True))
        if anywhere(cells.comm, part.nodes):
            sides += zip(part.nodes.T, np.arange(cells.element.size)[:, None], strict=True)
        return [
            (cells.owned[flagged], cells.element.points[own], self._nodes.of_cells[flagged][:, own])
            for flagged, own in sides
        ]
