"""Measures what packets get on the wire, at a cost that does not grow with the network."""
