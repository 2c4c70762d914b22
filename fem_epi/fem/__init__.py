"""The space with its matrices, movement on it, and dispersal kernels."""
