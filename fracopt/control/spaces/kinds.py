"""The table of control spaces, by the names that `discretization` takes."""

from fracopt.control.spaces.piecewise_constant import PiecewiseConstant
from fracopt.control.spaces.variational import Variational

# Each is built from `Constraints`, and is a `ControlSpace`.
SPACES: dict[str, type] = {"p0": PiecewiseConstant, "variational": Variational}
