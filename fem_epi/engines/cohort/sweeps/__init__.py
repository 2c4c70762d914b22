"""Sweeps along the characteristics from birth to the greatest age, and the generation map that they make."""
