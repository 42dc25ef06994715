"""Which way of acting a problem's data asks for."""

from fracopt.control.actuation.actuators import Actuators
from fracopt.control.actuation.distributed import Distributed
from fracopt.control.actuation.interface import Actuation
from fracopt.control.data import ControlData
from fracopt.equations.transient.grid import TimeGrid


def actuation_of(data: ControlData, grid: TimeGrid | None = None) -> Actuation:
    return (Distributed if data.settings.actuators is None else Actuators)(data, grid)
