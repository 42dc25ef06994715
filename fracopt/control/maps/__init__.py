"""Solution maps: from the control's load to the state, and back for the adjoint."""
