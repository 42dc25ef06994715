"""The degree that reaches a tolerance soonest, and the order at which errors then fall."""

from fracopt.control.settings import ControlSettings

# Each further degree pays below one of these tolerances, as the benchmark's part `degrees` shows.
_PAYS_BELOW = (3e-3, 3e-4, 1e-5, 3e-6)


def chosen_degree(given: int | str, tolerance: float, control: ControlSettings | None) -> int:
    if given != "auto":
        return int(given)
    return 1 if _is_of_low_order(control) else 1 + sum(tolerance < each for each in _PAYS_BELOW)


def order_of(degree: int, control: ControlSettings | None) -> int:
    """Return the power of the cells' size that the state's error has, where all is smooth."""
    return 2 if _is_of_low_order(control) else degree + 1


def _is_of_low_order(control: ControlSettings | None) -> bool:
    """A control that is constant on each cell holds the state back."""
    return control is not None and control.has_cell_values
