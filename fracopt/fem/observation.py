"""Sensors on a mesh: a sparse matrix from nodal values to readings."""

from functools import reduce
from operator import add
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices, digest
from fracopt.base.errors import InputError
from fracopt.fem.sensors import Sensors, origin
from fracopt.mesh.cells import Cells, describe
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.periodic.seams import images_of
from fracopt.mesh.search.balls import ball_integrals
from fracopt.mesh.search.chords import chord_heights
from fracopt.mesh.search.curved import nearest_in_curved
from fracopt.mesh.search.locator import Locator
from fracopt.mesh.serial import SerialMesh

# Written coordinates are rounded, by up to this share of the mesh's size.
_ROUNDED = 2e-6


class Observation:
    """Each sensor reads at the nearest point of the mesh. Readings are whole on every rank.

    Attributes:
        points: The sensors' distinct locations, with three coordinates each.
        rows: Each sensor's index in `points`.
    """

    def __init__(self, domain: GroupedMesh, sensors: Sensors) -> None:
        self.sensors, self._nodes, self._comm = sensors, domain.nodes, domain.comm
        cells, nodes = domain.cells, domain.nodes
        # The readings of one place at many times share a row.
        x, self.rows, (own, cell, linear, _) = _located(domain, sensors)
        self.domain, self.points, self._hosts = domain, x, (own, cell, linear)
        basis = linear if cells.degree == 1 else cells.basis(linear @ cells.corners)
        places = np.repeat(own, basis.shape[1]), nodes.of_cells[cell].ravel()
        self._matrix = sparse.csr_array((basis.ravel(), places), (len(x), nodes.with_ghosts_count))
        if sensors.radius:
            balls = (ball_integrals(nodes, each, sensors.radius) for each in images_of(domain, x))
            integrals = reduce(add, balls)
            volumes = self._comm.allreduce(integrals.sum(axis=1))
            # Beside a curved wall, a tiny ball may miss the mesh.
            shares = np.divide(1, volumes, np.zeros(len(x)), where=volumes > 0)
            at_points = self._matrix * (volumes == 0)[:, None]
            self._matrix = sparse.csr_array(integrals * shares[:, None] + at_points)

    def locate(self, rows: Indices) -> tuple[Indices, Indices, Floats]:
        """Of these `rows` of `points`, select those in this rank's cells.

        Return their indices in `rows`, their cells and their reference coordinates.
        """
        owned_rows, cells, hats = self._hosts
        indices = np.flatnonzero(np.isin(rows, owned_rows))
        hosts = np.searchsorted(owned_rows, rows[indices])
        return indices, cells[hosts], hats[hosts] @ self.domain.cells.corners

    def read(self, state: Floats) -> Floats:
        return self.at_places(state)[self.rows]

    def at_places(self, state: Floats) -> Floats:
        """Return a value for each distinct place. `rows` has each sensor's."""
        return self._comm.allreduce(self._matrix @ self._nodes.with_ghosts(state))

    def by_own_nodes(self) -> sparse.csr_array:
        """Return this rank's columns of the matrix of `at_places`, with no ghosts. Collective."""
        nodes, entries = self._nodes, self._matrix.tocoo()
        numbering = nodes.space.dofmap.index_map
        columns = numbering.local_to_global(entries.col.astype(np.int32))
        pieces = self._comm.allgather((entries.data, entries.row, columns))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        whole = sparse.csr_array((values, (rows, columns)), (entries.shape[0], nodes.global_count))
        return whole[:, slice(*numbering.local_range)]

    def load(self, weights: Floats, rows: Indices | None = None) -> Floats:
        """The transpose of `read`, or of picking these rows of `at_places`."""
        by_place = np.bincount(self.rows if rows is None else rows, weights, self._matrix.shape[0])
        return self._nodes.accumulate(by_place @ self._matrix)


def require_fitting(domain: GroupedMesh, sensors: Sensors, end: float | None = None) -> None:
    """Refuse sensors outside the mesh, or outside the time up to `end`, if there is one."""
    if (gaps := gaps_to_mesh(domain, sensors, "sensors")).any():
        raise InputError(outside_the_mesh(sensors, gaps))
    require_times(sensors, end)


def gaps_to_mesh(domain: GroupedMesh, sensors: Sensors, name: str) -> Floats:
    """Return each sensor's distance from the mesh, or 0 if rounding or a curve explains it."""
    if not isinstance(sensors, Sensors):
        raise InputError(f"{name} must be fracopt.Sensors, not {type(sensors).__name__}.")
    cells, comm = domain.cells, domain.comm
    arrays = (sensors.points, sensors.values, sensors.sigma, sensors.times, sensors.radius)
    if len({*comm.allgather(tuple(each is None or digest(each) for each in arrays))}) > 1:
        raise InputError(f"The ranks have different {name}. Give every rank all of them.")
    x, rows, (own, cell, _, distances) = _located(domain, sensors)
    excess = np.zeros(len(x))
    allowed = chord_heights(domain)[cell] + _ROUNDED * cells.extent
    excess[own] = np.where(distances > allowed, distances, 0)
    return comm.allreduce(excess)[rows]


def outside_the_mesh(sensors: Sensors, gaps: Floats) -> str:
    first, *others = np.flatnonzero(gaps)
    more = f" So do {len(others)} more." * bool(others)
    return (
        f"The point {describe(sensors.points[first])} of {origin(sensors, first)} lies "
        f"{gaps[first]:.3g} outside the mesh.{more} Check that both have the same units."
    )


def require_times(sensors: Sensors, end: float | None) -> None:
    times = sensors.times
    if end is None:
        timed = sensors.points if times is None else np.column_stack([sensors.points, times])
        if len(np.unique(timed, axis=0)) > len(np.unique(sensors.points, axis=0)):
            raise InputError(
                "The sensors have readings of one place at several times, and the problem is "
                "stationary. Select those of one time, or pose a problem in time."
            )
    elif times is None:
        if sensors.values is not None:
            raise InputError(
                "In a problem in time each reading needs its time: a column t, or times=. Dates "
                "need time.start and time.unit."
            )
    elif (late := (times < 0) | (times > end * (1 + 1e-9))).any():
        raise InputError(
            f"The time {times[late][0]:g} of {origin(sensors, late.argmax())} is not between 0 and "
            f"the end, {end:g}. Move the end, or select the rows within that span."
        )


def _located(domain: GroupedMesh, sensors: Sensors) -> tuple[Floats, Indices, Any]:
    """Return the distinct places, each reading's, and their `_nearest`."""
    if (key := digest(x := _in_space(domain.cells, sensors))) not in domain.located:
        x, rows = np.unique(x, axis=0, return_inverse=True)
        latest = dict([*domain.located.items()][-1:])
        domain.located = latest | {key: (x, rows.ravel(), _nearest(domain.cells, x))}
    return domain.located[key]


def _in_space(cells: Cells, sensors: Sensors) -> Floats:
    """Return three coordinates each. Those that are left out must be constant on the mesh."""
    (low, high), given = cells.box, sensors.points.shape[1]
    if (high - low)[given:].max(initial=0) > 1e-9 * cells.extent:
        raise InputError(f"The sensors have {given} coordinate(s) each, and the mesh needs more.")
    return np.hstack([sensors.points, np.tile(low[given:], (len(sensors.points), 1))])


def _nearest(cells: Cells, x: Floats) -> tuple[Indices, Indices, Floats, Floats]:
    """Return the points that fall to this rank, as the nearest: their cells, linear basis, gaps."""
    comm, size = cells.comm, len(cells.corners)
    cell, basis = np.zeros(len(x), int), np.zeros((len(x), size))
    distances = np.full(len(x), np.inf)
    if len(cells.owned):
        corners = cells.mesh.geometry.dofmaps[0][cells.owned, :size]
        own = SerialMesh(cells.name, cells.mesh.geometry.x, corners)
        cell, basis, _ = Locator(own).locate(x.T)
        gaps = np.einsum("pi,pix->px", basis, own.points[own.cells[cell]] - x[:, None])
        distances = np.linalg.norm(gaps, axis=1)
        if cells.curved:
            cell, reference, distances = nearest_in_curved(cells, x, cell, basis @ cells.corners)
            basis = cells.linear.basis(reference)
    least = distances.copy()
    comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
    owners = np.where(distances == least, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
    mine = np.flatnonzero(owners == comm.rank)
    return mine, cell[mine], basis[mine], distances[mine]
