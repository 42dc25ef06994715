"""The equation in time: its steps, its data on a step, and its readings."""
