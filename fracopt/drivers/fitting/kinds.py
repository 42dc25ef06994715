"""Which kind of fit a model gets."""

from fracopt.drivers.fitting.least_squares import Fit
from fracopt.drivers.fitting.likelihood.fit import LikelihoodFit
from fracopt.drivers.model import Model

AnyFit = Fit | LikelihoodFit


def kind_of_fit(model: Model) -> type[AnyFit]:
    return LikelihoodFit if model.prior else Fit
