"""The discretisation error: its estimate, adapting to a tolerance, and convergence studies."""
