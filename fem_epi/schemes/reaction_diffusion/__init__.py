"""Reaction-diffusion systems, by Strang splitting."""
