"""The state equation of a control problem, stationary or in time."""
