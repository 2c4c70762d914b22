"""Diffusion, with barriers and a host density: its matrices and its steps."""
