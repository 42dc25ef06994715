"""Forward problems: the state equation without a control."""
