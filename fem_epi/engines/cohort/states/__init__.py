"""Thresholds, steady and periodic states, their stability, and the adjoints."""
