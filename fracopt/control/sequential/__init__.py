"""A nonlinear equation, or bounds on the state, as a sequence of linear-quadratic problems."""
