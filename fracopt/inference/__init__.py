"""What readings say of a state whose source is partly white noise."""
