"""The state equation, and the operator that users hold."""
