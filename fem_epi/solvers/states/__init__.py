"""Steady and periodic states: the problems that engines offer, their solvers, the search, and stability."""
