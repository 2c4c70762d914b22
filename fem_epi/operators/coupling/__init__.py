"""Infection at a distance, by dispersal kernels."""
