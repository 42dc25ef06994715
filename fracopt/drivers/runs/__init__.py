"""For each kind of problem, how its run starts, restarts and is stored."""
