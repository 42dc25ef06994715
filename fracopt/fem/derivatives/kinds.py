"""Lists the sites of an assembled operator."""

from fracopt.fem.derivatives.sites import DiffusionTerm, Reaction, Site
from fracopt.fem.derivatives.walls import HeldValue, RobinCoefficient, WallLoad
from fracopt.fem.discretization import Discretization

# The kinds of site that change the stiffness matrix.
IN_MATRIX = (Reaction, DiffusionTerm, RobinCoefficient)


def operator_sites(discretization: Discretization) -> list[Site]:
    boundary, terms = discretization.boundary, discretization.diffusion.terms
    return [
        Reaction(discretization, discretization.absorption),
        *(DiffusionTerm(discretization, field, own, entry) for own, field, entry in terms),
        *(HeldValue(discretization, each[1], number) for number, each in enumerate(boundary.held)),
        *(WallLoad(discretization, field, rules) for _, field, rules in boundary.loaded),
        *(WallLoad(discretization, field, rules, "load") for _, field, rules in boundary.inflows),
        *(RobinCoefficient(discretization, *each) for each in boundary.exchanging),
    ]
