"""The points at which the posterior is reported: a rank's owned nodes, and then the probes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fracopt.base.arrays import Floats, Indices
from fracopt.equations.prior import Prior
from fracopt.fem.observation import Observation
from fracopt.fem.probes import Probes
from fracopt.inference.subgrid import Stencils, SubgridCovariance
from fracopt.inference.trend import Trend


class Outputs:
    """Every rank has all probes. Those with equal locations and covariates share an output.

    Attributes:
        probe_matrix: Reads the distinct probes from the owned nodes.
        probe_rows: Each probe's row in `probe_matrix`.
        trend: The design matrix.
        between_sensors: The subgrid covariance between the sensors' distinct locations.
        sensor_covariance: That between the outputs and those locations.
    """

    def __init__(
        self,
        sensors: SubgridCovariance,
        trend: Trend,
        probes: Probes | None,
        s: float,
        prior: Prior,
    ) -> None:
        self._subgrid = subgrid = sensors.subgrid
        self.nodes, self._comm = subgrid.domain.nodes, subgrid.domain.comm
        self._parameters = s, prior
        self.trend, self._stencils = trend.at_nodes, [subgrid.build_node_stencils()]
        self.probe_matrix = sparse.csr_array((0, self.nodes.count))
        self.probe_rows: Indices = np.zeros(0, int)
        if probes:
            observation = Observation(subgrid.domain, probes.sensors)
            design = trend.evaluate(observation, "probes", probes.outside)
            keys = np.column_stack([observation.rows, design])
            _, distinct, self.probe_rows = np.unique(keys, True, True, axis=0)
            rows = observation.rows[distinct]
            self.probe_matrix = observation.by_own_nodes()[rows]
            self.trend = np.vstack([self.trend, design[distinct]])
            self._stencils.append(subgrid.build_sensor_stencils(observation, rows))
        self.between_sensors = sensors.assemble(s, prior)
        self.sensor_covariance = self._assemble_covariance(sensors.left)

    def extend(self, fields: Floats) -> Floats:
        """Return nodal `fields` with their values at the probes below them. Collective."""
        if not len(self.probe_rows):
            return fields
        return np.concatenate([fields, self._comm.allreduce(self.probe_matrix @ fields)])

    def compute_loads(self, weights: Floats) -> Floats:
        """Apply the transpose of `extend`."""
        return weights[: self.nodes.count] + self.probe_matrix.T @ weights[self.nodes.count :]

    def contract(self, left: Floats | sparse.csr_array, right: Floats) -> Floats:
        """Return leftᵀ·right, summed over the outputs of all ranks. Collective."""
        count = self.nodes.count
        return self._comm.allreduce(left[:count].T @ right[:count]) + left[count:].T @ right[count:]

    @cached_property
    def subgrid_variances(self) -> Floats:
        blocks = (SubgridCovariance(self._subgrid, stencils) for stencils in self._stencils)
        return np.concatenate([block.assemble(*self._parameters).diagonal() for block in blocks])

    def apply_probe_covariance(self, weights: Floats) -> Floats:
        """Apply the subgrid covariance of all pairs of outputs that include a probe. Collective."""
        matrix, count = self._probe_covariance, self.nodes.count
        return np.concatenate([matrix[:count] @ weights[count:], self.contract(matrix, weights)])

    @cached_property
    def _probe_covariance(self) -> sparse.csr_array:
        return self._assemble_covariance(self._stencils[-1])

    def _assemble_covariance(self, columns: Stencils) -> sparse.csr_array:
        blocks = (SubgridCovariance(self._subgrid, rows, columns) for rows in self._stencils)
        return sparse.vstack([block.assemble(*self._parameters) for block in blocks], "csr")
