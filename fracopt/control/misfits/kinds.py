"""The table of the objective's terms. Those that extend the state come last."""

from fracopt.control.misfits.probes import ProbeTerm
from fracopt.control.misfits.sensors import SensorTerm
from fracopt.control.misfits.state_bounds import StateBounds
from fracopt.control.misfits.state_norm import StateNorm
from fracopt.control.misfits.target import FinalTarget, Target
from fracopt.control.misfits.term import Term

MISFITS: list[type[Term]] = [Target, FinalTarget, StateBounds, StateNorm, ProbeTerm, SensorTerm]
