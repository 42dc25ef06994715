"""Rules: rational approximations λ^(−s) ≈ c + Σ w/(λ + shift). NumPy and SciPy only."""
