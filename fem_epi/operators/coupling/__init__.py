"""Infection at a distance: what any coupling offers, and dispersal kernels as one kind."""
