"""The mesh of an adaptive solve: the bisected one, with boundary layers and fitted interfaces."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from fracopt.base.arrays import Floats
from fracopt.base.parallel import anywhere, total, unwarned
from fracopt.control.start import Observer, Record, Start
from fracopt.drivers.accuracy.degree_choice import order_of
from fracopt.drivers.accuracy.interfaces import fit_to_interfaces
from fracopt.drivers.model import Model
from fracopt.fem.walls.boundary import Boundary
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.refinement.descent import Descent
from fracopt.mesh.refinement.grading import DISTANCE, set_walls, wall_distances
from fracopt.mesh.refinement.layers import Layers
from fracopt.mesh.refinement.profile import profile_of
from fracopt.mesh.refinement.ridges import at_ridges

# About the error that the first mesh's layers leave, and their part in the error that is aimed at.
_FIRST_ERROR, _SHARE = 0.01, 0.5
# A slice may have so many times the squared error that the wall's profile gives it.
_UNEVEN = 100
# Thinner layers are also more numerous, so they must be thinner by this power than one alone.
_MORE = 1.15


class Layering:
    """Only simplices above degree 1 get layers. Without those or interfaces, `mesh` is `base`.

    `thinnest` is the first layer, as a share of the largest distance from a wall.
    """

    def __init__(self, model: Model, base: GroupedMesh, thinnest: float | None) -> None:
        self.base, self.thinnest, self._layers = base, 0.0, None
        degree = order_of(base.cells.degree, model.control) - 1
        with unwarned():
            conditions = model.resolved_on(base).coefficients.boundary
            set_walls(base, Boundary(base, conditions, model.s, model.coefficients.transient).walls)
        is_sliced = degree > 1 and base.cells.simplices and DISTANCE in base.cargo
        # If all vertices lie on walls, bisection must first make others.
        if is_sliced and anywhere(base.comm, wall_distances(base)):
            self._profile = profile_of(model.s, degree)
            self.thinnest = thinnest or _FIRST_ERROR ** (1 / self._profile.rate)
            self._layers = Layers(base, self._profile.levels(self.thinnest))
        self._cuts = fit_to_interfaces(model, self._layers.fine if self._layers else base)
        self._steps: list[Descent] = [*filter(None, [self._layers]), *self._cuts]
        self.mesh = self._steps[-1].fine if self._steps else base

    def towards(self, squares: Floats, goal: float, is_on_course: bool) -> tuple[float, Floats]:
        """Return the first layer for a goal, and the squared errors that it leaves on the base.

        Unless the run `is_on_course`, the wall's profile has been blamed for too much. Then only
        the first layer's own error counts as the profile's.
        """
        for cut in reversed(self._cuts):
            squares = cut.sums_by_parent(squares)
        if not self._layers:
            return self.thinnest, squares
        across = self._across(self._layers, squares)
        if not is_on_course:
            across *= self._layers.distances.min(axis=1) == 0
        excess = max(total(self.base.comm, across) ** 0.5 / (_SHARE * goal), 1)
        left = self._layers.sums_by_parent(squares - across + across / excess**2)
        # The layers also get more numerous.
        return self.thinnest * excess ** (-_MORE / self._profile.rate), left

    def _across(self, layers: Layers, squares: Floats) -> Floats:
        """Return the part of each cell's squared error that the wall's profile explains.

        In the slices at a wall, away from its ridges, that is all of it. They give its amplitude.
        """
        comm, low, high = self.base.comm, layers.distances.min(axis=1), layers.distances.max(axis=1)
        is_plain = ~layers.transfer(at_ridges(self.base)[:, None])[:, 0] & (high > low)
        areas = np.divide(layers.fine.cells.volumes, high - low, 0 * high, where=is_plain)
        expected, at_walls = areas * self._profile.misses(low, high) ** 2, is_plain & (low == 0)
        lowest = squares[at_walls]
        amplitude = total(comm, lowest**2 / expected[at_walls]) / (total(comm, lowest) or 1)
        return np.minimum(squares, _UNEVEN * amplitude * expected)

    def start_on_mesh(self, start: Start) -> Start:
        return _moved(start, self.base, self.mesh, [step.transfer for step in self._steps])

    def start_on_base(self, start: Start) -> Start:
        return _moved(start, self.mesh, self.base, [step.fitted for step in reversed(self._steps)])

    def watched_by(self, observer: Observer) -> Observer:
        """The `observer` takes starts on the base."""

        def on_mesh(record: Record, snapshot: Callable[[], Start]) -> None:
            observer(record, lambda: self.start_on_base(snapshot()))

        return on_mesh


def _moved(
    start: Start, old: GroupedMesh, new: GroupedMesh, transfers: list[Callable[[Floats], Floats]]
) -> Start:
    def transfer(values: Floats) -> Floats:
        return reduce(lambda result, function: function(result), transfers, values)

    if start.state is None or not transfers:
        return start
    state = new.nodes.mean_at(new.nodes.of_cells, transfer(old.nodes.on_cells(start.state)))
    return Start(None if start.control is None else transfer(start.control[:, None])[:, 0], state)
