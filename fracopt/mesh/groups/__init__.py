"""Physical groups, and the regions that users name with them."""
