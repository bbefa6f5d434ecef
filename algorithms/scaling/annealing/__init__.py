"""Simulated annealing of where instances run and which chains they serve, on plain arrays."""
