"""The default shifted solver: Chebyshev iteration for large shifts, and multigrid for the rest."""
