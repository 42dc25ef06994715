"""The nonlinear term g(u) of the state equation."""
