"""Cases: the tables of a case file, and running them."""
