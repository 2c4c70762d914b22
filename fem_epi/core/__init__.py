"""What every layer shares: errors, limits, observers and the plain result of a solver."""
