"""Connected components without a Dirichlet node, where the operator is singular or nearly so."""

from collections.abc import Callable

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import STILL_USEFUL, InputError
from fracopt.base.parallel import warn_once
from fracopt.base.parts import Parts
from fracopt.mesh.cells import describe
from fracopt.mesh.connectivity import connected_parts
from fracopt.mesh.nodes import Nodes

_SHELL = " The mesh is a surface. If a solid was meant, save its volume too."
# An imbalance of up to this share of a load is what quadrature leaves.
_UNNOTICED = 1e-5


def floating_parts(nodes: Nodes, fixed: Mask) -> Parts:
    parts = connected_parts(nodes)
    return parts.only(parts.sums(fixed) == 0)


class NullSpace:
    """The connected parts without a Dirichlet node or `absorption`. There may be none.

    `absorption` is the row sums of reaction and Robin terms, and `integrals` the load of 1.

    Attributes:
        constants: 1 at their nodes, and 0 elsewhere.
    """

    def __init__(
        self, nodes: Nodes, floating: Parts, absorption: Floats, integrals: Floats
    ) -> None:
        self._nodes, self._integrals = nodes, integrals
        self._parts = floating.only(floating.sums(absorption) <= 0)
        self.constants, self.count = (
            self._parts.spread(np.ones(self._parts.count)),
            self._parts.count,
        )
        self._volumes = self._parts.sums(integrals)

    def singularity(self) -> str | None:
        if not self.count:
            return None
        cells = self._nodes.cells
        return (
            f"The operator is singular: the part of the mesh around {self._place(0)} has no "
            "Dirichlet or Robin boundary and no reaction, so it maps constants to zero. "
            "Give that part such a boundary, or set a reaction greater than 0, or fix its constant "
            "with mean. A problem in time needs none of these: [time], or transient=True in Python."
            + (_SHELL if cells.mesh.geometry.dim > cells.dimension == 2 else "")
        )

    def net(self, load: Floats) -> Floats:
        """Return the load of the load's mean on each part."""
        return self._parts.spread(self._parts.sums(load) / self._volumes) * self._integrals

    def mean(self, values: Floats) -> Floats:
        """Return a nodal function's mean on each part. This is the transpose of `net`."""
        return self._parts.spread(self._parts.sums(values * self._integrals) / self._volumes)

    def require_balanced(self, name: str, reason: str, *loads: Floats) -> None:
        """Refuse loads whose sum has an integral over a part. What quadrature leaves may pass."""
        integrals = self._parts.sums(np.sum(loads, axis=0))
        sizes = self._parts.sums(np.abs(loads).sum(axis=0))
        shares = np.abs(integrals) / np.where(sizes > 0, sizes, 1)
        if not shares.max(initial=0) > _UNNOTICED:
            return
        worst = int(shares.argmax())
        if shares[worst] > STILL_USEFUL:
            part = f"the part of the mesh around {self._place(worst)}"
            raise InputError(
                f"{name} does not balance: its integral for {part} is {integrals[worst]:.6g}, or "
                f"{integrals[worst] / self._volumes[worst]:.6g} per volume, and must be 0. {reason}"
            )
        warn_once(
            self._nodes.comm,
            f"{name} is out of balance by about {shares[worst]:.0e} of its size, as a coarse mesh "
            "or rounded data may leave it. That much is taken out.",
        )

    def _place(self, part: int) -> str:
        nodes, cells = self._nodes, self._nodes.cells
        inside = nodes.on_cells((self._parts.labels == part) * 1.0)[:, 0] > 0
        centres = cells.points(cells.owned[inside][:1], cells.centre)[:, :, 0]
        return describe(np.hstack(nodes.comm.allgather(centres))[:, 0])


def ramp_quotients(
    nodes: Nodes, parts: Parts, integrals: Floats, stiffness_times: Callable[[Floats], Floats]
) -> Floats:
    """Return each part's least Rayleigh quotient of a coordinate: about its second eigenvalue.

    A coordinate jumps at a periodic seam, so its distance from its mean is tried too.
    """
    cells, volumes = nodes.cells, parts.sums(integrals)
    energies, squares = [], []

    def mean(values: Floats) -> Floats:
        return parts.spread(parts.sums(integrals * values) / volumes)

    for coordinate in cells.points(cells.owned, cells.element.points):
        ramp = nodes.mean_at(nodes.of_cells, coordinate)
        tent = nodes.mean_at(nodes.of_cells, np.abs(coordinate - nodes.on_cells(mean(ramp))))
        for trial in (ramp - mean(ramp), tent - mean(tent)):
            energies.append(parts.sums(trial * stiffness_times(trial)))
            squares.append(parts.sums(integrals * trial**2))
    # Across a flat part a coordinate is constant, but for rounding.
    varies = squares > 1e-12 * np.max(squares, axis=0)
    quotients = np.divide(energies, squares, np.full(varies.shape, np.inf), where=varies)
    return np.where(varies.any(axis=0), quotients.min(axis=0), 0.0)
