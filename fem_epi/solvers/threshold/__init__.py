"""The reproduction number, the growth rate and the adjoint of any linearisation at a disease-free state."""
