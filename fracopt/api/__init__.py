"""The public operator and control problem."""
