"""Quadrature on facets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.base.errors import InputError
from fracopt.base.parallel import smallest
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.feature_rule import exceeds_nodal_range
from fracopt.fem.quadrature.subdivision import Subrule
from fracopt.fem.walls.rough_facets import create_facet_rule
from fracopt.mesh.cells import Cells, interior_rule, measure

_FACET_BY_CORNERS = {2: "interval", 3: "triangle", 4: "quadrilateral"}
_NEGATIVE = "{} must be 0 or more, but reaches {:g}."


@dataclass(frozen=True)
class FacetRule:
    """A rule on the same facet of some cells. `weights` has a row for each of them.

    `corners` are that facet's in the reference cell, and the weights include the `coefficient`.
    """

    cells: Indices
    reference: Floats
    basis: Floats
    weights: Floats
    corners: Floats
    coefficient: Field | None = None
    is_non_negative: bool = False

    def times(self, coefficient: Field) -> FacetRule:
        """Return the rule with a coefficient, 0 or more, in its weights. Collective."""
        values = coefficient.values(self.cells, self.reference)
        if (lowest := smallest(coefficient.cells.comm, values)) < 0:
            raise InputError(_NEGATIVE.format(coefficient.name, lowest))
        return replace(
            self, weights=self.weights * values, coefficient=coefficient, is_non_negative=True
        )

    def moments(self, field: Field) -> Floats:
        """Return ∫ field·φᵢ for each cell. Collective."""
        moments = field.values(self.cells, self.reference) * self.weights @ self.basis
        fields = [field, *filter(None, [self.coefficient])]
        rule = create_facet_rule(fields, self.cells, self.corners)
        moments[np.searchsorted(self.cells, rule.cells)] = rule.integrate(
            lambda subrule, *values: subrule.compute_moments(np.prod(values, axis=0)),
            moments.shape[1:],
        )
        return moments

    def matrices(self) -> Floats:
        """Return ∫ φᵢ·φⱼ for each cell, with the coefficient. Collective."""
        matrices = self.basis.T * self.weights[:, None] @ self.basis
        if coefficient := self.coefficient:

            def integrand(subrule: Subrule, values: Floats) -> Floats:
                if self.is_non_negative and (lowest := values.min()) < 0:
                    raise InputError(_NEGATIVE.format(coefficient.name, lowest))
                return subrule.compute_mass_matrices(values)

            rule = create_facet_rule([coefficient], self.cells, self.corners)
            rows = np.searchsorted(self.cells, rule.cells)
            matrices[rows] = rule.integrate(integrand, matrices.shape[1:])
        return matrices


def compute_hidden_means(field: Field, cells: Indices, facet: int, node_values: Floats) -> Floats:
    """Return the mean of `field` less its interpolant, on the `facet` of each cell. Collective.

    It is 0 unless the field has a feature between the nodes, at which it has `node_values`.
    """
    mesh_cells, means = field.cells, np.zeros(len(cells))
    rule = create_facet_rule([field], cells, mesh_cells.corners[mesh_cells.facets[facet]])
    if rule.is_empty:
        return means

    def integrand(subrule: Subrule, _: Floats) -> Floats:
        moments = subrule.compute_moments(np.ones(subrule.weights.shape))
        return moments[:, mesh_cells.element.facets[facet]]

    rows, statistics = np.searchsorted(cells, rule.cells), rule.compute_statistics()
    weights = rule.integrate(integrand, node_values.shape[1:])
    interpolant_means = (weights * node_values[rows]).sum(axis=1) / weights.sum(axis=1)
    is_hidden = exceeds_nodal_range(statistics, node_values[rows])
    means[rows] = (statistics.mean - interpolant_means) * is_hidden
    return means


def facet_rules(cells: Cells, facets: Mask) -> Iterator[FacetRule]:
    """Yield a rule for each facet of the reference cell, on the cells in which it is flagged."""
    dimension = cells.dimension - 1
    points, weights = np.zeros((1, 0)), np.ones(1)
    if dimension:
        facet_type = _FACET_BY_CORNERS[cells.facets.shape[1]]
        points, weights = interior_rule(facet_type, 2 * cells.degree + 4)
    for on_facet, corners in zip(facets.T, cells.corners[cells.facets], strict=True):
        chosen, axes = cells.owned[on_facet], corners[1 : dimension + 1] - corners[0]
        reference, areas = corners[0] + points @ axes, np.ones((len(chosen), 1))
        if dimension:
            areas = measure(np.tensordot(axes, cells.tangents(chosen, reference), 1))
        yield FacetRule(chosen, reference, cells.basis(reference), areas * weights, corners)
