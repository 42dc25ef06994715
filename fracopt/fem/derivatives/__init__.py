"""How the assembled equation depends on the Functions, the Constants and the s in its data."""
