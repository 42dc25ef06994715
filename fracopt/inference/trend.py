"""The trend's covariates, evaluated at the nodes, the sensors and the probes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fracopt.base.arrays import Floats, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import anywhere, largest, shared_errors
from fracopt.equations.prior import Column
from fracopt.equations.stationary import StationaryEquation
from fracopt.fem.fields.field import Field, interpolant
from fracopt.fem.observation import Observation
from fracopt.fem.sensors import Sensors, origin
from fracopt.mesh.cells import chunks
from fracopt.mesh.grouped import GroupedMesh
from fracopt.mesh.polynomials import HIGHEST_DEGREE, lagrange

# The least singular value that counts, of the design matrix with its columns scaled to 1.
_RANK_TOLERANCE = 1e-11
# The points in the cube around a ball, of which those in the ball sample a covariate.
_CUBE_SAMPLE_COUNT = 128


class Trend:
    """Design matrices, with a column for each covariate. All methods are collective.

    Attributes:
        at_nodes: A row for each owned node. A `Column` has its mean over the sensors there.
        at_sensors: A row for each measurement.
    """

    def __init__(self, observation: Observation, s: float, covariates: Sequence[Any]) -> None:
        self._domain = domain = observation.domain
        self._covariates = [
            covariate if isinstance(covariate, Column) else Field(domain, covariate, "trend", s)
            for covariate in covariates
        ]
        self.at_nodes = np.empty((domain.nodes.count, len(covariates)))
        for values, covariate in zip(self.at_nodes.T, self._covariates, strict=True):
            if isinstance(covariate, Column):
                values[:] = parse_column(observation.sensors, covariate, "sensors").mean()
            else:
                values[:] = interpolant(domain, covariate)
        self.at_sensors = self.evaluate(observation, "sensors")
        self._validate_rank()

    def evaluate(self, observation: Observation, name: str, skipped: Mask | None = None) -> Floats:
        """Return a row for each of the sensors or probes. `skipped` ones need no `Column` value."""
        design = np.empty((len(observation.rows), len(self._covariates)))
        for values, covariate, nodal in zip(
            design.T, self._covariates, self.at_nodes.T, strict=True
        ):
            if isinstance(covariate, Column):
                values[:] = parse_column(observation.sensors, covariate, name, skipped)
            elif observation.sensors.radius:
                values[:] = _average_over_balls(observation, covariate, nodal)
            else:
                values[:] = _evaluate_field(observation, covariate)
        return design

    def validate_dirichlet_values(self, equation: StationaryEquation) -> None:
        discretization, comm = equation.discretization, equation.comm
        fixed = np.delete(np.arange(len(self.at_nodes)), discretization.free)
        fixed = fixed[discretization.boundary_values[fixed] != 0]
        for number, values in enumerate(self.at_nodes.T, 1):
            if anywhere(comm, np.abs(values[fixed]) > 1e-9 * largest(comm, np.abs(values))):
                raise InputError(
                    f"Field {number} of prior.trend is not 0 on a Dirichlet boundary with nonzero "
                    "values, so it would change those values. Remove it from the trend, multiply "
                    "it by a field that is 0 there, or make that boundary neumann."
                )

    def _validate_rank(self) -> None:
        design = self.at_sensors
        scaled = design / np.maximum(np.abs(design).max(axis=0), np.finfo(float).tiny)
        for count in range(1, design.shape[1] + 1):
            rank = np.linalg.matrix_rank(scaled[:, :count], _RANK_TOLERANCE * len(design) ** 0.5)
            if anywhere(self._domain.comm, rank < count):
                raise InputError(
                    f"At the sensors, field {count} of the trend is 0 or a combination of those "
                    "before it, so its coefficient is undetermined. Remove it. In a polynomial, "
                    "measure large coordinates from the centre of the site."
                )


def parse_column(
    sensors: Sensors, column: Column, name: str, skipped: Mask | None = None
) -> Floats:
    """Return the numbers in a column of labels, and 0 for the `skipped` rows."""
    if column.name not in sensors.labels:
        raise InputError(
            f"prior.trend has the column {column.name!r}, which the {name} lack. Their labels are "
            f"{[*sensors.labels]}."
        )
    values, texts = np.zeros(len(sensors.points)), sensors.labels[column.name]
    for row in range(len(values)) if skipped is None else np.flatnonzero(~skipped).tolist():
        try:
            values[row] = float(texts[row])
        except ValueError:
            values[row] = np.nan
        if not np.isfinite(values[row]):
            raise InputError(
                f"prior.trend needs a number in the column {column.name!r} of the {name}, but "
                f"{origin(sensors, row)} has {texts[row]!r}."
            )
    return values


def _evaluate_field(observation: Observation, field: Field) -> Floats:
    """UFL has values only at fixed reference points, so it is interpolated to a high degree."""
    domain, cells = observation.domain, observation.domain.cells
    values = np.zeros(len(observation.points))
    points, hosts, reference = observation.locate(np.arange(len(values)))
    x = cells.map_at(hosts, reference)[0]
    # The given coordinates are exact, unless they lie beside the mesh.
    is_inside = np.abs(x - observation.points[points].T).max(axis=0) < 1e-9 * cells.extent
    x[:, is_inside] = observation.points[points[is_inside]].T
    element = lagrange(cells.name, HIGHEST_DEGREE)
    for selected, leaf in field.leaves(cells.owned):
        rows = np.flatnonzero(np.isin(hosts, selected))
        evaluate = None if leaf.has_point_values else leaf.bind(element.points)
        with shared_errors(domain.comm):
            for chunk in chunks(rows):
                values[points[chunk]] = (
                    np.vecdot(evaluate(hosts[chunk]), element.basis(reference[chunk]))
                    if evaluate
                    else leaf.at_points(hosts[chunk], x[:, chunk])
                )
    return domain.comm.allreduce(values)[observation.rows]


def _average_over_balls(observation: Observation, field: Field, nodal: Floats) -> Floats:
    """Integrate the interpolant `nodal` as the sensors do, and its error by quasi-Monte Carlo."""
    if field.constant is not None:
        return np.full(len(observation.rows), field.constant)
    offsets = observation.sensors.radius * _sample_unit_ball(observation.domain)
    points = (observation.points[:, None] + offsets).reshape(-1, 3)
    samples = Observation(observation.domain, Sensors(points))
    errors = (_evaluate_field(samples, field) - samples.read(nodal)).reshape(-1, len(offsets))
    return observation.read(nodal) + errors.mean(axis=1)[observation.rows]


def _sample_unit_ball(domain: GroupedMesh) -> Floats:
    """Return symmetric points, along the axes in which the mesh extends."""
    from scipy.stats import qmc  # its import takes 0.3 s

    axes = np.eye(3)[np.subtract(*domain.cells.box[::-1]) > 1e-9 * domain.cells.extent]
    cube = 2 * qmc.Sobol(len(axes), rng=0).random(_CUBE_SAMPLE_COUNT // 2) - 1
    ball = cube[np.linalg.norm(cube, axis=1) <= 1] @ axes
    return np.vstack([ball, -ball])
