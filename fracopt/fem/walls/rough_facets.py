"""Quadrature on the facets on which a formula jumps or has a narrow peak, by dividing them."""

from collections.abc import Sequence
from functools import partial, reduce

import numpy as np

from fracopt.base.arrays import Floats, Indices, Mask
from fracopt.fem.fields.field import Field
from fracopt.fem.quadrature.by_formula import FormulaInspector
from fracopt.fem.quadrature.feature_rule import SubdividedRule, find_formulas
from fracopt.fem.quadrature.features import Boxes, Features, get_features
from fracopt.fem.quadrature.pieces import FacetCharts, probes
from fracopt.fem.quadrature.subdivision import generate_subrules

# A facet is divided no further once so many of its subfacets ask for it.
_MAX_SUBFACETS = 2**9


def create_facet_rule(
    fields: Sequence[Field], selected: Indices, corners: Floats
) -> SubdividedRule:
    """For the facet with these reference `corners`, of the `selected` cells. Collective."""
    cells, parts = fields[0].cells, []
    create_charts = partial(FacetCharts, corners=corners)
    formulas = find_formulas(fields, selected) if len(corners) > 1 else ()
    for subset, leaves, formula, s_and_t in formulas:
        features = get_features(formula)
        generate = partial(
            generate_subrules,
            cells,
            inspect=FormulaInspector(features, *s_and_t),
            max_subcells=_MAX_SUBFACETS,
            create_charts=create_charts,
        )
        is_rough = _find_rough_facets(create_charts(cells, subset), features, s_and_t)
        parts.append((subset[is_rough], leaves, generate))
    return SubdividedRule(cells, parts)


def _find_rough_facets(
    charts: FacetCharts, features: Features, s_and_t: tuple[float, float]
) -> Mask:
    """Return which of the facets may contain a feature. Not collective."""
    simplices, rows = charts.simplices, np.arange(len(charts.chosen))
    reference = np.concatenate(probes(simplices.shape[1] - 1) @ simplices)
    x = charts.points(rows, np.tile(reference, (len(rows), 1, 1)))
    marks = features.on(Boxes(x.min(axis=2), x.max(axis=2), *s_and_t)).marks
    return reduce(np.logical_or, marks.values(), np.zeros(len(rows), bool))
