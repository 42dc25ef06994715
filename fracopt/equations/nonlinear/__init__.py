"""Newton's method for (Lˢ + shift) u + g(u) = f, which serves a stationary state and each stage."""
