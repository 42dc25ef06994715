"""Control spaces: what the control may be."""
