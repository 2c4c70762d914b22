"""Minimal speeds, wave profiles, and following a front in 1D and 2D. Nothing here knows a model."""
