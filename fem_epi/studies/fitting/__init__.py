"""Fits the constants of any model to observations."""
