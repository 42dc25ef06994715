"""The sensors on one mesh, and the most economical covariance that resolves their readings."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fracopt.base.arrays import ROUNDOFF, Floats
from fracopt.base.errors import InputError
from fracopt.base.machine.memory import free_bytes
from fracopt.base.parallel import anywhere
from fracopt.equations.prior import Prior, get_columns
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors, replicate_numbers, require_values
from fracopt.inference.covariance import Covariance
from fracopt.inference.covariance_choice import ACCEPTED
from fracopt.inference.kriging import Kriging, Moments, batches_of
from fracopt.inference.subgrid import Subgrid, SubgridCovariance
from fracopt.inference.trend import parse_column
from fracopt.mesh.grouped import GroupedMesh


class Unresolved(InputError):
    """No covariance is accurate enough for so small a noise."""


class Weighed(NamedTuple):
    """`number` is the covariance's place among the candidates."""

    covariance: Covariance
    moments: Moments
    kriging: Kriging
    number: int


class Evidence:
    """`matrix` reads the own nodes at each distinct place, and `places` has each reading's."""

    def __init__(self, domain: GroupedMesh, sensors: Sensors, prior: Prior) -> None:
        self.comm = domain.comm
        self.values = require_values(sensors, "A prior")
        if sensors.sigma is None:
            raise InputError(
                "With a prior the sensors need sigma, the standard deviation of their noise. A fit "
                "can find it."
            )
        self.observation = observation = Observation(domain, sensors)
        # In the readings' order, which spares their matrix a permutation.
        self._rows = np.argsort(np.unique(observation.rows, return_index=True)[1])
        self.matrix = observation.by_own_nodes()[self._rows]
        self.places = np.argsort(self._rows)[observation.rows]
        columns = [parse_column(sensors, column, "sensors") for column in get_columns(prior.trend)]
        properties = np.column_stack([sensors.sigma, *columns])
        self.batches = batches_of(replicate_numbers(sensors), self.places, properties)

    def require_memory(self, copies: float) -> None:
        """Refuse unless each rank has room for so many `copies` of the readings' matrices."""
        entries = sum(len(batch.readings) ** 2.0 for batch in self.batches)
        needed = 8 * (self.matrix.shape[0] ** 2.0 + copies * entries)
        if needed > (room := free_bytes(self.comm) / self.comm.size):
            raise InputError(
                f"The covariance of {len(self.values):,} readings needs {needed / 2**30:.1f} GiB "
                f"on each rank, and {room / 2**30:.1f} are free. Use fewer readings or ranks. "
                "[control] without bounds approximates the posterior mean, for any number."
            )

    def read(self, fields: Floats) -> Floats:
        return self.comm.allreduce(self.matrix @ fields)[self.places]

    def build_subgrid_covariance(self, equation: StationaryEquation) -> SubgridCovariance:
        """Return the subgrid covariance between the sensors' distinct locations."""
        subgrid = Subgrid(equation)
        stencils = subgrid.build_sensor_stencils(self.observation, self._rows)
        return SubgridCovariance(subgrid, stencils, stencils)

    def compute_moments(
        self, covariance: Covariance, subgrid: sparse.csr_array, *vectors: Floats
    ) -> Moments:
        """`vectors` are sigma, the known part and the trend, at the readings."""
        matrix, entries = covariance.between(self.matrix), subgrid.tocoo()
        matrix[entries.coords] += entries.data
        return Moments(matrix, self.places, *vectors)

    def weigh(
        self, candidates: Iterable[Covariance], subgrid: sparse.csr_array, *vectors: Floats
    ) -> Weighed:
        """The arguments after `candidates` are those of `compute_moments`."""
        for number, covariance in enumerate(candidates):
            moments = self.compute_moments(covariance, subgrid, *vectors)
            try:
                kriging = Kriging(moments, self.values, self.batches)
                # Rounding may let the factorisation of a singular matrix pass.
                error = max(covariance.error(kriging.least_share), ROUNDOFF / kriging.least_share)
            except np.linalg.LinAlgError:
                error = np.inf
            if not anywhere(self.comm, not error <= ACCEPTED):
                return Weighed(covariance, moments, kriging, number)
        raise Unresolved(
            f"sigma is {moments.sigma.min():.3g} where the prior's standard deviation is "
            f"{moments.covariance.diagonal().max() ** 0.5:.3g}, and some readings determine others "
            "to within rounding. Give a larger sigma, or merge readings that lie close together."
        )
