"""`evolve` with host age: its start, its series and its front."""
