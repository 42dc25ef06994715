"""The figures of summary.json."""

from typing import Any

from fracopt.base.arrays import Floats
from fracopt.base.parallel import dot, largest
from fracopt.control.optimizers.reduced import Iterate
from fracopt.equations.stationary import StationaryEquation


def state_figures(equation: StationaryEquation, state: Floats) -> dict[str, Any]:
    nodes = equation.domain.nodes
    return {
        "converged": True,
        "nodes": nodes.global_count,
        "cells": nodes.cells.global_count,
        "degree": nodes.cells.degree,
        "ranks": nodes.comm.size,
        "h": nodes.cells.h,
        "state_l2": equation.discretization.norm(state),
        "state_max": largest(nodes.comm, state),
        "error_estimate": None,
        **equation.statistics,
        "optimizer": None,
        "iterations": 0,
        "history": [],
    }


def time_history_entry(equation: StationaryEquation, t: Any, state: Floats) -> dict[str, float]:
    discretization = equation.discretization
    return {
        "t": float(t),
        "state_l2": discretization.norm(state),
        "state_max": largest(equation.comm, state),
        "mass": dot(equation.comm, discretization.integrals, state),
    }


def control_figures(iterate: Iterate, mu: float) -> dict[str, Any]:
    control, sampling = iterate.control, iterate.control.sampling
    return {
        "objective": iterate.objective,
        "mu": mu,
        "control_l2": control.norm,
        "active_fraction": control.integral(lambda piece: piece.at_bound() != 0) / sampling.volume,
        "zero_fraction": control.integral(lambda piece: piece.values == 0) / sampling.volume,
        "optimality": iterate.optimality,
        "control_error_bound": iterate.bound,
    }
