"""A plain Brian2 script that rebuilds a network."""
