"""Tables of measured points and of sensors."""
