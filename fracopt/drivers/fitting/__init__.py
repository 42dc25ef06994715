"""Values that the readings choose: parameters of the equation, and μ."""
