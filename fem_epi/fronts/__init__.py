"""Travelling fronts: minimal speeds, evolution in 1D and 2D, and wave profiles."""
